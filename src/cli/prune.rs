//! `forget`, `unforget` and `prune`.

use anyhow::{Context, Error, Result, ensure};

use super::Exit;
use super::client::Client;
use super::output::{note, say};
use crate::backup::history::{Listed, by_id, local};
use crate::backup::prune::Pruned;
use crate::daemon::protocol::Request;
use crate::disk::home::Home;
use crate::format::ids::SnapshotId;
use crate::format::text::{count, size};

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
    mode: Prune,
}

impl Prune {
    pub fn run(self, home: &Home) -> Result<Exit> {
        let done: Pruned =
            Client::connect(home)?.ask(&Request::Prune { is_dry: self.dry_run }).context("nothing was pruned")?;
        let (forgotten, released) = (count(done.forgotten.len(), "snapshot"), count(done.released_packs, "pack"));
        let (repacked, freed) = (done.repacked_packs, size(done.freed_bytes));
        for (id, snapshot) in done.forgotten.iter().filter(|_| self.dry_run) {
            say(format_args!(
                "{id}  {}  {}",
                local(snapshot.time).strftime("%Y-%m-%d %H:%M:%S"),
                snapshot.device_name
            ))?;
        }
        say(match () {
            () if done.forgotten.is_empty() && done.released_packs == 0 => "There is nothing to prune.".into(),
            () if self.dry_run => {
                format!(
                    "Would forget {forgotten} and release {released}, {repacked} of them after repacking: {freed} less."
                )
            }
            () => format!(
                "Forgot {forgotten} and released {released}, {repacked} of them after repacking: {freed} less. \
                 Each holder frees the space after its grace."
            ),
        })?;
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
    /// Those of the named ones that are among `wanted`, which are some of `all`.
    fn chosen(&self, all: &[Listed], wanted: &[Listed], otherwise: &str) -> Result<Vec<SnapshotId>> {
        let mut ids = Vec::new();
        for text in &self.ids {
            let (id, _) = by_id(all, text).map_err(Error::msg)?;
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
        let history = client.history()?.reaching(&client, &self.ids)?;
        let ids = self.chosen(&history.all(), &history.snapshots, "is forgotten already")?;
        let done: Vec<SnapshotId> = client.ask(&Request::Forget { ids: ids.clone(), is_dry: self.mode.dry_run })?;
        for id in ids.iter().filter(|id| !done.contains(id)) {
            ensure!(!done.is_empty(), "snapshot {id} is the newest, which cannot be forgotten");
            note(format_args!("note: snapshot {id} is the newest, and stays"));
        }
        let snapshots = count(done.len(), "snapshot");
        say(if self.mode.dry_run {
            format!("Would forget {snapshots}.")
        } else {
            format!("Forgot {snapshots}. `kithfs prune` releases the space; `kithfs unforget` takes this back.")
        })?;
        Ok(Exit::Done)
    }

    pub fn unforget(self, home: &Home) -> Result<Exit> {
        let client = Client::connect(home)?;
        let history = client.history()?.with_released(&client)?;
        let ids = self.chosen(&history.all(), &history.released, "is not forgotten")?;
        let done: Vec<SnapshotId> = client.ask(&Request::Unforget { ids: ids.clone(), is_dry: self.mode.dry_run })?;
        let (verb, snapshots) =
            (if self.mode.dry_run { "Would bring" } else { "Brought" }, count(done.len(), "snapshot"));
        say(format_args!("{verb} back {snapshots}, to stay until `kithfs forget` drops it again."))?;
        ensure!(
            done.len() == ids.len(),
            "{} cannot be read in full any more",
            count(ids.len() - done.len(), "snapshot")
        );
        Ok(Exit::Done)
    }
}
