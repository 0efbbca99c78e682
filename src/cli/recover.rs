//! `recover`: makes an empty home a new device of an existing owner.

use std::fs;
use std::path::PathBuf;

use anyhow::{Result, bail, ensure};

use super::Exit;
use super::output::{Bar, note, say};
use super::phrase::Kit;
use super::setup::{Setup, SetupLock, expect};
use crate::backup::Progress;
use crate::backup::history::local;
use crate::cluster::enrol;
use crate::daemon::node::{Node, STATE_FILE};
use crate::disk::files::{TEMPORARY_PREFIX, create_private_directory, if_found, shown, sync_directory};
use crate::disk::home::Home;
use crate::format::keys::{Identity, Keys, OwnerKeys};
use crate::format::text::{count, size};
use crate::net::address::PeerAddress;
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
}

impl Recover {
    pub fn run(self, home: &Home) -> Result<Exit> {
        ensure!(
            !self.peer.is_empty(),
            "the address of a member is needed. Ask a friend for one that `kithfs status` shows, and pass it as --peer ADDRESS"
        );
        if let Some(store) = self.store.as_ref().filter(|store| !is_store(store)) {
            bail!("{} is not a kithfs store; is its disk mounted?", shown(store));
        }
        let (config, settings) = self.setup.configure(home, self.store.as_deref())?;
        let phrase = self.kit.phrase()?;
        let (keys, owner) = (Keys::new(Identity::new(&phrase, &self.setup.name))?, OwnerKeys::new(&phrase));
        let _lock = SetupLock::new(home)?;

        // Everything is learned in a scratch home, so that a failure changes nothing.
        let scratch_root = home.state.join(format!("{TEMPORARY_PREFIX}recover"));
        if_found(fs::remove_dir_all(&scratch_root))?;
        let scratch = Home::new(Some(&scratch_root))?;
        create_private_directory(&scratch.state)?;
        let mut bar = Bar::new();
        bar.show(Progress { doing: "asking the circle".into(), ..Progress::default() });
        let settings = Settings { store_path: settings.store_path.filter(|store| is_store(store)), ..settings };
        let recovered = super::runtime()?.block_on(async {
            let node = Node::start(&scratch, keys.clone(), settings, false)?;
            let recovery = enrol::recover(&node.remote, &owner, &self.peer, self.replaces.as_deref()).await?;
            node.remote.ledger.db.together(|| fs::copy(scratch.state.join(STATE_FILE), home.state.join(STATE_FILE)))?;
            anyhow::Ok(recovery)
        });
        drop(bar);
        _ = fs::remove_dir_all(&scratch_root);
        let recovery = recovered?;
        fs::File::open(home.state.join(STATE_FILE))?.sync_all()?;
        sync_directory(&home.state)?;
        config.save()?;
        home.write_keys(&keys)?;

        say(format_args!("{} is now in a circle of {}.", keys.name, count(recovery.members, "machine")))?;
        self.replaces
            .iter()
            .try_for_each(|name| say(format_args!("It replaces {name}, which is out of the circle.")))?;
        match &recovery.snapshot {
            Some(it) => {
                let (files, time) = (count(it.files(), "file"), local(it.time).strftime("%Y-%m-%d %H:%M").to_string());
                say(format_args!(
                    "The newest snapshot has {files}, {}; {} made it at {time}.",
                    size(it.bytes()),
                    it.device_name
                ))?;
                if it.is_checkpoint {
                    note(
                        "warning: it was made during a long upload; the files that were not finished are missing, or older",
                    );
                }
            }
            None => say("This owner has no snapshot yet.")?,
        }
        if !recovery.silent.is_empty() {
            note(format_args!(
                "warning: no answer from {}, so this may not be the newest snapshot. The daemon takes in a newer one when it appears",
                recovery.silent.join(", ")
            ));
        }
        recovery.gap.iter().for_each(|gap| note(format_args!("warning: part of the index cannot be read yet: {gap}")));
        say(format_args!(
            "Next, run {} to see the files in the folder, or {}.",
            home.command("service install"),
            home.command("restore --to DIR")
        ))?;
        Ok(Exit::Done)
    }
}
