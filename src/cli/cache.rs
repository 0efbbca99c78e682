//! `pin`, `unpin` and `evict`.

use std::path::PathBuf;

use anyhow::Result;

use super::Exit;
use super::client::Client;
use super::output::say;
use super::paths::in_volume;
use crate::backup::fetcher::Eviction;
use crate::daemon::protocol::Request;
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
        let fetched_bytes: u64 = Client::connect(home)?.ask(&Request::Pin(path.clone()))?;
        say(format_args!("{path} stays on this machine; {} was fetched.", size(fetched_bytes)))?;
        Ok(Exit::Done)
    }

    pub fn unpin(self, home: &Home) -> Result<Exit> {
        let path = in_volume(home, &self.path)?;
        let is_still_pinned: bool = Client::connect(home)?.ask(&Request::Unpin(path.clone()))?;
        anyhow::ensure!(!is_still_pinned, "{path} still stays on this machine, because a directory above it is pinned");
        say(format_args!("{path} is not pinned now."))?;
        Ok(Exit::Done)
    }

    pub fn evict(self, home: &Home) -> Result<Exit> {
        let done: Eviction = Client::connect(home)?.ask(&Request::Evict(in_volume(home, &self.path)?))?;
        let kept = [
            (done.unsafe_bytes, "is not safe on holders yet, or too few of them can prove that they have it now"),
            (done.staying_bytes, "is pinned or ignored"),
        ];
        let kept = kept
            .iter()
            .filter(|(bytes, _)| *bytes > 0)
            .map(|(bytes, why)| format!(" {} stays, because it {why}.", size(*bytes)));
        say(format_args!("Evicted {}.{}", size(done.evicted_bytes), kept.collect::<String>()))?;
        Ok(Exit::Done)
    }
}
