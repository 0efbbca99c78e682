//! `verify`: what the holders can prove.

use anyhow::Result;

use super::asking::{ask_with_bar, connect_or_stand_in};
use super::exit::Exit;
use super::output::say;
use crate::control::requests;
use crate::disk::home::Home;
use crate::format::text::count;
use crate::repository::check::{Depth, Verified};

#[derive(clap::Args)]
pub struct Verify {
    /// Download every fragment, and decrypt everything
    #[arg(long)]
    full: bool,
}

impl Verify {
    pub fn run(self, home: &Home) -> Result<Exit> {
        let depth = if self.full { Depth::Full } else { Depth::Sample };
        let verdict = ask_with_bar(&connect_or_stand_in(home)?, requests::Verify { depth })?;
        let (exit, sentence) = self.conclusion(&verdict);
        say(sentence)?;
        for (name, damaged) in &verdict.damaged {
            say(format_args!("corrupt: {name} had {}", count(*damaged, "damaged or missing fragment")))?;
        }
        for name in &verdict.silent {
            say(format_args!("no answer: {name}"))?;
        }
        for path in &verdict.lost_paths {
            say(format_args!("affected: {path}"))?;
        }
        for id in &verdict.incomplete_snapshots {
            say(format_args!("incomplete: snapshot {id}"))?;
        }
        let unlisted = verdict.lost_path_count - verdict.lost_paths.len() as u64;
        if unlisted > 0 {
            say(format_args!("and {}", count(unlisted, "more path")))?;
        }
        Ok(exit)
    }

    /// Returns the worst that was found, in a sentence.
    fn conclusion(&self, verdict: &Verified) -> (Exit, String) {
        let packs = count(verdict.packs, "pack");
        if verdict.lost_path_count > 0 {
            let paths = count(verdict.lost_path_count, "path");
            (Exit::Failed, format!("Loss. {paths} in the newest snapshot cannot be read from the holders now."))
        } else if !verdict.incomplete_snapshots.is_empty() {
            let older = count(verdict.incomplete_snapshots.len(), "older snapshot");
            (Exit::Flawed, format!("The newest snapshot can be restored, but {older} cannot, or not in full."))
        } else if verdict.unreadable_packs > 0 {
            let unreadable = verdict.unreadable_packs;
            (Exit::Flawed, format!("{unreadable} of {packs} cannot be read now, but no listed snapshot needs them."))
        } else if verdict.short_packs > 0 {
            let short = verdict.short_packs;
            (
                Exit::Flawed,
                format!("Everything can be read, but {short} of {packs} proved fewer fragments than their target."),
            )
        } else if !verdict.damaged.is_empty() {
            (Exit::Flawed, format!("Damage was found, but all {packs} have their target number of fragments."))
        } else if verdict.packs == 0 {
            (Exit::Done, "Nothing is backed up yet.".into())
        } else {
            let fragments = count(verdict.good_fragments, "good fragment");
            let decrypts = if self.full { ", and all of it decrypts" } else { "" };
            (Exit::Done, format!("Intact. The holders proved {fragments} of {packs}{decrypts}."))
        }
    }
}
