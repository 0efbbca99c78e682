//! `init`: a new owner and device, in a circle of one.

use std::io::IsTerminal;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

use super::exit::Exit;
use super::output::{ask, is_attended, say};
use super::setup::{Setup, SetupLock};
use crate::daemon::node::STATE_FILE;
use crate::disk::files::{Existing, if_found, shown, write_durably};
use crate::disk::home::Home;
use crate::disk::salvage::ESSENTIALS_FILE;
use crate::format::keys::{Identity, Keys};
use crate::format::kit;
use crate::format::phrase::{Phrase, WORDS};
use crate::format::text::size;
use crate::repository::history::naming::local;
use crate::runtime::{Clock, Random};

const CONFIRMED_WORDS: usize = 3;

#[derive(clap::Args)]
pub struct Init {
    #[command(flatten)]
    setup: Setup,
    /// Write the recovery kit, a page to print, to FILE
    #[arg(long, value_name = "FILE")]
    kit: Option<PathBuf>,
}

impl Init {
    pub fn run(self, home: &Home) -> Result<Exit> {
        let (config, settings) = self.setup.configure(home, None)?;
        let _lock = SetupLock::new(home)?;
        let phrase = Phrase::generate();
        let name = &self.setup.name;
        if let Some(path) = &self.kit {
            ensure!(
                !path.exists(),
                "{} exists, and may be the only copy of another phrase; give --kit a new name",
                shown(path)
            );
            let is_in_folder = settings
                .mount_path
                .iter()
                .any(|mount| std::path::absolute(path).is_ok_and(|kit| kit.starts_with(mount)));
            ensure!(!is_in_folder, "the kit cannot go in the folder that it is the key to");
        }
        // This comes before anything is written, so that whoever stops here has no backup without a key.
        let is_guided = is_attended() && std::io::stdout().is_terminal();
        if is_guided {
            confirm(&phrase)?;
        }
        if let Some(path) = &self.kit {
            let today = local(Clock::System.time()).date();
            let page = kit::render(&phrase, name, &today.to_string());
            write_durably(path, &[page.as_bytes()], Existing::Refuse).context("the recovery kit cannot be written")?;
        }
        // An interrupted `recover` can leave this behind.
        for name in [STATE_FILE, ESSENTIALS_FILE] {
            if_found(std::fs::remove_file(home.state.join(name)))?;
        }
        if_found(std::fs::remove_dir_all(super::recover::scratch_of(home)))?;
        config.save()?;
        home.write_keys(&*Keys::new(Identity::new(&phrase, name))?)?;

        say(format_args!("{name} is set up, and offers {} to its circle.", size(settings.offer_bytes)))?;
        if !is_guided {
            show(&phrase)?;
        }
        if let Some(path) = &self.kit {
            say(format_args!("The phrase is also in {}: print that, then delete it.", shown(path)))?;
        }
        say(format_args!("\nNext:\n  1. {} starts kithfs, now and at every login.", home.command("service install")))?;
        say("  2. `kithfs invite` makes a token for a friend. If a friend sent you one, run `kithfs join TOKEN`.")?;
        if let Some(folder) = &settings.mount_path {
            say(format_args!("  3. Save files in {}. `kithfs status` says whether they are safe.", shown(folder)))?;
        }
        Ok(Exit::Done)
    }
}

fn show(phrase: &Phrase) -> std::io::Result<()> {
    say("\nThis is your recovery phrase:\n")?;
    say(&*kit::word_table(phrase))?;
    say(
        "Write it down and keep it away from this machine. It is the only way back to your files,\nand it cannot be shown again.",
    )
}

/// Shows the phrase, hides it, and asks for some of its words, until they are right.
fn confirm(phrase: &Phrase) -> Result<()> {
    'again: loop {
        show(phrase)?;
        ask("\nPress Enter when it is on paper.")?;
        say("\x1b[H\x1b[2J\x1b[3JNow from the paper:")?;
        let mut places = rand::seq::index::sample(&mut Random::system().generator(), WORDS, CONFIRMED_WORDS).into_vec();
        places.sort_unstable();
        for place in places {
            let answer = ask(format_args!("What is word {}?", place + 1))?;
            if !phrase.words().nth(place).is_some_and(|word| word.eq_ignore_ascii_case(&answer)) {
                say("That is not it. Compare the paper with this once more.")?;
                continue 'again;
            }
        }
        return Ok(());
    }
}
