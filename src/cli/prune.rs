//! `forget`, `unforget` and `prune`.

use anyhow::{Context, Result, ensure};

use super::asking::{self, ask_with_bar};
use super::exit::Exit;
use super::output::{note, say};
use crate::control::{Client, requests};
use crate::disk::home::Home;
use crate::folder::deleting::Mode;
use crate::format::ids::SnapshotId;
use crate::format::text::{count, size};
use crate::repository::history::naming::{by_id, local};
use crate::repository::index::Listed;

#[derive(clap::Args)]
pub struct Prune {
    /// Say what would be done, and do nothing
    #[arg(long)]
    dry_run: bool,
}

#[derive(clap::Args)]
pub struct Forget {
    /// A snapshot's id, or its start
    #[arg(required = true, value_name = "ID")]
    ids: Vec<String>,
    #[command(flatten)]
    options: Prune,
}

impl Prune {
    fn mode(&self) -> Mode {
        if self.dry_run { Mode::DryRun } else { Mode::Apply }
    }

    pub fn run(self, home: &Home) -> Result<Exit> {
        let client = Client::connect(home)?;
        let done = ask_with_bar(&client, requests::Prune { mode: self.mode() }).context("nothing was pruned")?;
        let forgotten = count(done.forgotten.len(), "snapshot");
        let released = count(done.released_packs, "pack");
        let repacked = done.repacked_packs;
        let freed = size(done.freed_bytes);
        if done.forgotten.is_empty() && done.released_packs == 0 {
            say("There is nothing to prune.")?;
        } else if self.dry_run {
            for (id, snapshot) in &done.forgotten {
                let time = local(snapshot.time).strftime("%Y-%m-%d %H:%M:%S").to_string();
                say(format_args!("{id}  {time}  {}", snapshot.device_name))?;
            }
            say(format_args!(
                "Would forget {forgotten} and release {released}, {repacked} of them after repacking: {freed} less."
            ))?;
        } else {
            say(format_args!(
                "Forgot {forgotten} and released {released}, {repacked} of them after repacking: {freed} less. \
                 Each holder frees the space after its grace."
            ))?;
        }
        if !done.incomplete.is_empty() {
            let older = count(done.incomplete.len(), "snapshot");
            note(format_args!(
                "note: the holders have lost part of {older}; the rest stays, and `kithfs verify` lists them"
            ));
        }
        for name in done.abandoned {
            note(format_args!("warning: the last snapshot of {name} is on no machine of the circle, and was given up"));
        }
        for name in done.lagging {
            note(format_args!(
                "note: the snapshot that {name} last saw stays until it catches up, or `kithfs remove` declares it gone"
            ));
        }
        Ok(Exit::Done)
    }
}

impl Forget {
    /// Returns those of the named snapshots that are among `wanted`, which are some of `all`.
    fn chosen(&self, all: &[Listed], wanted: &[Listed], otherwise: &str) -> Result<Vec<SnapshotId>> {
        let mut ids = Vec::new();
        for text in &self.ids {
            let (id, _) = by_id(all, text)?;
            if wanted.iter().all(|(other, _)| other != id) {
                note(format_args!("note: snapshot {id} {otherwise}"));
            } else if !ids.contains(id) {
                ids.push(*id);
            }
        }
        Ok(ids)
    }

    pub fn forget(self, home: &Home) -> Result<Exit> {
        let client = Client::connect(home)?;
        let history = asking::history_with(&client, &self.ids)?;
        let ids = self.chosen(&history.all(), &history.snapshots, "is forgotten already")?;
        let done = client.ask(requests::Forget { ids: ids.clone(), mode: self.options.mode() })?;
        for id in ids.iter().filter(|id| !done.contains(id)) {
            ensure!(!done.is_empty(), "snapshot {id} is the newest, which cannot be forgotten");
            note(format_args!("note: snapshot {id} is the newest, and stays"));
        }
        let snapshots = count(done.len(), "snapshot");
        say(if self.options.dry_run {
            format!("Would forget {snapshots}.")
        } else {
            format!("Forgot {snapshots}. `kithfs prune` releases the space; `kithfs unforget` takes this back.")
        })?;
        Ok(Exit::Done)
    }

    pub fn unforget(self, home: &Home) -> Result<Exit> {
        let client = Client::connect(home)?;
        let mut history = asking::history(&client)?;
        history.released = client.ask(requests::Released {})?;
        let ids = self.chosen(&history.all(), &history.released, "is not forgotten")?;
        let done = client.ask(requests::Unforget { ids: ids.clone(), mode: self.options.mode() })?;
        let verb = if self.options.dry_run { "Would bring" } else { "Brought" };
        let snapshots = count(done.len(), "snapshot");
        say(format_args!("{verb} back {snapshots}, to stay until `kithfs forget` drops it again."))?;
        ensure!(
            done.len() == ids.len(),
            "{} cannot be read in full any more",
            count(ids.len() - done.len(), "snapshot")
        );
        Ok(Exit::Done)
    }
}
