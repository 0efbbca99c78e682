//! `verify`: what the holders can prove.

use anyhow::Result;

use super::Exit;
use super::client::Client;
use super::output::say;
use crate::backup::verify::Verdict;
use crate::daemon::protocol::Request;
use crate::disk::home::Home;
use crate::format::text::count;

#[derive(clap::Args)]
pub struct Verify {
    /// Download every fragment, and decrypt everything
    #[arg(long)]
    full: bool,
}

impl Verify {
    pub fn run(self, home: &Home) -> Result<Exit> {
        let verdict: Verdict = Client::connect_or_stand_in(home)?.ask(&Request::Verify { is_full: self.full })?;
        let (packs, fragments) = (count(verdict.packs, "pack"), count(verdict.good_fragments, "good fragment"));
        let (exit, sentence) = match () {
            () if verdict.lost_path_count > 0 => (
                Exit::Failed,
                format!(
                    "Loss. {} in the newest snapshot cannot be read from the holders now.",
                    count(verdict.lost_path_count, "path")
                ),
            ),
            () if !verdict.incomplete_snapshots.is_empty() => {
                let older = count(verdict.incomplete_snapshots.len(), "older snapshot");
                (Exit::Flawed, format!("The newest snapshot can be restored, but {older} cannot, or not in full."))
            }
            () if verdict.unreadable_packs > 0 => (
                Exit::Flawed,
                format!(
                    "{} of {packs} cannot be read now, but no listed snapshot needs them.",
                    verdict.unreadable_packs
                ),
            ),
            () if verdict.short_packs > 0 => (
                Exit::Flawed,
                format!(
                    "Everything can be read, but {} of {packs} proved fewer fragments than their target.",
                    verdict.short_packs
                ),
            ),
            () if !verdict.damaged.is_empty() => {
                (Exit::Flawed, format!("Damage was found, but all {packs} have their target number of fragments."))
            }
            () if verdict.packs == 0 => (Exit::Done, "Nothing is backed up yet.".into()),
            () => (
                Exit::Done,
                format!(
                    "Intact. The holders proved {fragments} of {packs}{}.",
                    if self.full { ", and all of it decrypts" } else { "" }
                ),
            ),
        };
        say(sentence)?;
        verdict.damaged.iter().try_for_each(|(name, damaged)| {
            say(format_args!("corrupt: {name} had {}", count(*damaged, "damaged or missing fragment")))
        })?;
        verdict.silent.iter().try_for_each(|name| say(format_args!("no answer: {name}")))?;
        verdict.lost_paths.iter().try_for_each(|path| say(format_args!("affected: {path}")))?;
        verdict.incomplete_snapshots.iter().try_for_each(|id| say(format_args!("incomplete: snapshot {id}")))?;
        let unlisted = verdict.lost_path_count - verdict.lost_paths.len() as u64;
        (unlisted > 0).then(|| say(format_args!("and {}", count(unlisted, "more path")))).transpose()?;
        Ok(exit)
    }
}
