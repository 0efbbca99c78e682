//! `recover`: makes an empty home a new device of an existing owner.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use serde::Serialize;

use super::exit::Exit;
use super::output::{Bar, Json, note, say, say_json};
use super::phrase::Kit;
use super::setup::{Setup, SetupLock, expect};
use super::threads::run_async;
use crate::cluster::membership::{Approach, Recovery};
use crate::daemon::node::{Node, STATE_FILE};
use crate::disk::files::{TEMPORARY_PREFIX, create_private_directory, if_found, shown, sync_directory};
use crate::disk::home::Home;
use crate::disk::salvage::Essentials;
use crate::disk::system::sync_all;
use crate::format::keys::{Identity, Keys, OwnerKeys};
use crate::format::phrase::Phrase;
use crate::format::text::{count, names, size};
use crate::net::address::PeerAddress;
use crate::net::{Role, p2p};
use crate::repository::history::naming::local;
use crate::runtime::Progress;
use crate::settings::Settings;
use crate::store::site::is_store;

#[derive(clap::Args)]
pub struct Recover {
    #[command(flatten)]
    setup: Setup,
    #[command(flatten)]
    kit: Kit,
    /// The address of any member, as its `kithfs status` shows it
    #[arg(long, value_name = "ADDRESS", value_parser = |text: &str| expect(PeerAddress::parse(text)))]
    peer: Vec<PeerAddress>,
    /// Take over a store that survived, with the fragments that it holds for others
    #[arg(long, value_name = "DIR")]
    store: Option<PathBuf>,
    /// Remove the machine that this one replaces from the circle
    #[arg(long, value_name = "NAME")]
    replaces: Option<String>,
    /// Set this machine up even if the backup can only be on machines that do not answer
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    format: Json,
}

#[derive(Serialize)]
struct Report {
    snapshot: Option<String>,
    newest: &'static str,
}

/// Everything is learned in a home of its own, so that a failure sets nothing up and the next try goes on from it.
pub fn scratch_of(home: &Home) -> PathBuf {
    home.state.join(format!("{TEMPORARY_PREFIX}recover"))
}

/// Returns the keys of an earlier try under the same name and phrase, or else begins again with new ones.
fn open_scratch(root: &Path, phrase: &Phrase, name: &str) -> Result<(Home, Arc<Keys>)> {
    let scratch = Home::new(Some(root))?;
    let owner = OwnerKeys::new(phrase).owner();
    if let Some(keys) = scratch.read_keys().ok().filter(|keys| keys.owner == owner && keys.name == name) {
        return Ok((scratch, keys));
    }
    if_found(fs::remove_dir_all(root))?;
    create_private_directory(&scratch.state)?;
    let keys = Keys::new(Identity::new(phrase, name))?;
    scratch.write_keys(&keys)?;
    Ok((scratch, keys))
}

impl Recover {
    pub fn run(self, home: &Home) -> Result<Exit> {
        ensure!(
            !self.peer.is_empty() || self.store.is_some(),
            "the address of a member is needed. Ask a friend for one that `kithfs status` shows, and pass it as --peer ADDRESS"
        );
        if let Some(store) = self.store.as_ref().filter(|store| !is_store(store)) {
            bail!("{} is not a kithfs store; is its disk mounted?", shown(store));
        }
        let (config, settings) = self.setup.configure(home, self.store.as_deref())?;
        let phrase = self.kit.phrase()?;
        let _lock = SetupLock::new(home)?;
        let scratch_root = scratch_of(home);
        let (scratch, keys) = open_scratch(&scratch_root, &phrase, &self.setup.name)?;

        let mut bar = Bar::new();
        bar.show(Progress { doing: "asking the circle".into(), ..Progress::default() });
        let settings = Settings { store_path: settings.store_path.filter(|store| is_store(store)), ..settings };
        let approach = Approach {
            peers: &self.peer,
            replaces: self.replaces.as_deref(),
            has_store: self.store.is_some(),
            is_forced: self.force,
        };
        let (node, recovered) = run_async(async |runtime| {
            let node = Node::start(&scratch, keys.clone(), settings, Role::Command, runtime, p2p::start)?;
            let recovered = node.cluster.membership.recoverer.recover(&OwnerKeys::new(&phrase), &approach).await;
            Ok((node, recovered))
        })?;
        drop(bar);
        let db = &node.base.db;
        // A member that asks what this machine holds must not bring the scratch home back once it is deleted.
        let delete_scratch = || {
            node.base.store.close();
            fs::remove_dir_all(&scratch_root)
        };
        let recovery = match recovered {
            Ok(recovery) => recovery,
            Err(error) => {
                if node.repository.history.tips()?.is_empty() || db.commit().is_err() {
                    delete_scratch()?;
                }
                return Err(error);
            }
        };
        db.together(|| fs::copy(scratch.state.join(STATE_FILE), home.state.join(STATE_FILE)))?;
        sync_all(&fs::File::open(home.state.join(STATE_FILE))?)?;
        sync_directory(&home.state)?;
        config.save()?;
        home.write_keys(&keys)?;
        // Without this copy, a database that is damaged before the daemon has saved would take the circle with it.
        if let Err(error) = Essentials::new(&home.state).save(db) {
            note(format_args!("note: the second copy of the list of members is left to the daemon: {error}"));
        }
        if let Err(error) = delete_scratch() {
            note(format_args!("note: {} can be deleted, but deleting it failed: {error}", shown(&scratch_root)));
        }

        self.report(home, &recovery)?;
        let may_have_missed_all = recovery.snapshot.is_none() && !recovery.silent.is_empty();
        Ok(if recovery.shortfall.is_some() || may_have_missed_all { Exit::Flawed } else { Exit::Done })
    }

    fn report(&self, home: &Home, recovery: &Recovery) -> Result<()> {
        let tell = |line: String| if self.format.json { Ok(()) } else { say(line) };
        tell(format!("{} is now in a circle of {}.", self.setup.name, count(recovery.members, "machine")))?;
        if let Some(name) = &self.replaces {
            tell(format!("It replaces {name}, which is out of the circle."))?;
        }
        match (&recovery.snapshot, &recovery.shortfall) {
            (Some((_, snapshot)), shortfall) => {
                let which =
                    if shortfall.is_some() { "The newest snapshot that can be read" } else { "The newest snapshot" };
                let files = count(snapshot.files(), "file");
                let time = local(snapshot.time).strftime("%Y-%m-%d %H:%M").to_string();
                tell(format!(
                    "{which} has {files}, {}; {} made it at {time}.",
                    size(snapshot.bytes()),
                    snapshot.device_name
                ))?;
                if snapshot.is_checkpoint {
                    note(
                        "warning: it was made during a long upload; the files that were not finished are missing, or older",
                    );
                }
            }
            (None, Some(_)) => tell("Nothing of the backup can be read at the moment.".into())?,
            (None, None) if recovery.silent.is_empty() => tell("This owner has no snapshot yet.".into())?,
            (None, None) => tell("The machines that answered have nothing of this owner's backup.".into())?,
        }
        if let Some(shortfall) = &recovery.shortfall {
            note(format_args!("warning: {shortfall}. The daemon takes in what is missing if it appears"));
        } else if recovery.snapshot.is_none() && !recovery.silent.is_empty() {
            note(format_args!(
                "warning: it may be on {}; ask for that to be switched on. The daemon takes it in when it appears",
                names(&recovery.silent)
            ));
        } else if !recovery.silent.is_empty() {
            note(format_args!(
                "warning: no answer from {}, so this may not be the newest snapshot. The daemon takes in a newer one when it appears",
                recovery.silent.join(", ")
            ));
        }
        if let Some(gap) = &recovery.gap {
            note(format_args!("warning: part of the index cannot be read yet: {gap}"));
        }
        let install = home.command("service install");
        let restore = home.command("restore --to DIR");
        tell(format!("Next, run {install} to see the files in the folder, or {restore}."))?;
        if self.format.json {
            let is_proved = recovery.silent.is_empty() && recovery.shortfall.is_none();
            say_json(&Report {
                snapshot: recovery.snapshot.as_ref().map(|(id, _)| id.to_string()),
                newest: if is_proved { "proved" } else { "unknown" },
            })?;
        }
        Ok(())
    }
}
