//! `pin`, `unpin` and `evict`.

use std::path::PathBuf;

use anyhow::Result;

use super::asking::ask_with_bar;
use super::exit::Exit;
use super::output::say;
use super::paths::in_volume;
use crate::control::{Client, requests};
use crate::disk::home::Home;
use crate::format::text::size;

#[derive(clap::Args)]
pub struct Target {
    /// A file or a directory in the volume
    path: PathBuf,
}

impl Target {
    pub fn pin(self, home: &Home) -> Result<Exit> {
        let path = in_volume(home, &self.path)?;
        let fetched_bytes = ask_with_bar(&Client::connect(home)?, requests::Pin { path: path.clone() })?;
        say(format_args!("{path} stays on this machine; {} was fetched.", size(fetched_bytes)))?;
        Ok(Exit::Done)
    }

    pub fn unpin(self, home: &Home) -> Result<Exit> {
        let path = in_volume(home, &self.path)?;
        let is_still_pinned = Client::connect(home)?.ask(requests::Unpin { path: path.clone() })?;
        anyhow::ensure!(!is_still_pinned, "{path} still stays on this machine, because a directory above it is pinned");
        say(format_args!("{path} is not pinned now."))?;
        Ok(Exit::Done)
    }

    pub fn evict(self, home: &Home) -> Result<Exit> {
        let path = in_volume(home, &self.path)?;
        let done = Client::connect(home)?.ask(requests::Evict { path })?;
        let kept = [
            (done.unsafe_bytes, "is not safe on holders yet, or too few of them can prove that they have it now"),
            (done.staying_bytes, "is pinned or ignored"),
        ];
        let mut line = format!("Evicted {}.", size(done.evicted_bytes));
        for (bytes, why) in kept {
            if bytes > 0 {
                line += &format!(" {} stays, because it {why}.", size(bytes));
            }
        }
        say(line)?;
        Ok(Exit::Done)
    }
}
