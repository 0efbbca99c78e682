//! Asks for the recovery phrase.

use std::io::{self, IsTerminal, Read};
use std::path::PathBuf;

use anyhow::{Context, Result};
use zeroize::Zeroizing;

use super::output::note;
use crate::disk::files::{read_at_most, shown};
use crate::format::kit;
use crate::format::phrase::{Phrase, PhraseError, WORDS};

#[derive(clap::Args)]
pub struct Kit {
    /// Read the phrase from this recovery kit, not from a prompt or stdin
    #[arg(long, value_name = "FILE")]
    kit: Option<PathBuf>,
}

impl Kit {
    pub fn phrase(&self) -> Result<Phrase> {
        if let Some(path) = &self.kit {
            let bytes = Zeroizing::new(read_at_most(path, kit::MAX_BYTES).context("the recovery kit cannot be read")?);
            return kit::read(&bytes).with_context(|| shown(path));
        }
        if !io::stdin().is_terminal() {
            let mut bytes = Zeroizing::new(Vec::new());
            io::stdin().take(kit::MAX_BYTES).read_to_end(&mut bytes)?;
            return kit::read(&bytes).context("the phrase on stdin");
        }
        note("Type the 24 words of the recovery phrase, on one line or on several:");
        let mut text = Zeroizing::new(String::new());
        loop {
            let before = text.len();
            let is_end = io::stdin().read_line(&mut text)? == 0;
            match Phrase::parse(&text) {
                Err(PhraseError::Count(words)) if words < WORDS && !is_end => {}
                Err(error @ PhraseError::UnknownWord { .. }) if !is_end => {
                    note(format_args!("{error}. Type that line again:"));
                    text.truncate(before);
                }
                parsed => return Ok(parsed?),
            }
        }
    }
}
