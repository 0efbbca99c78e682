//! `recover`: makes an empty home a new device of an existing owner.

use std::fs;
use std::io::{self, IsTerminal, Read};
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use zeroize::Zeroizing;

use super::Exit;
use super::output::{Bar, note, say};
use super::setup::{Claim, Setup, expect};
use crate::backup::Progress;
use crate::backup::history::local;
use crate::cluster::enrol;
use crate::daemon::node::{Node, STATE_FILE};
use crate::disk::files::{TEMPORARY_PREFIX, create_private_directory, if_found, read_at_most, shown, sync_directory};
use crate::disk::home::Home;
use crate::format::keys::{Identity, Keys};
use crate::format::kit;
use crate::format::phrase::{Phrase, PhraseError, WORDS};
use crate::format::text::{count, size};
use crate::net::address::PeerAddress;
use crate::settings::Settings;
use crate::store::site::is_store;

#[derive(clap::Args)]
pub struct Recover {
    #[command(flatten)]
    setup: Setup,
    /// Read the phrase from this recovery kit, not from a prompt or stdin
    #[arg(long, value_name = "FILE")]
    kit: Option<PathBuf>,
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
        let keys = Keys::new(Identity::new(&self.phrase()?, &self.setup.name))?;
        let _claim = Claim::new(home)?;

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
            let recovery = enrol::recover(&node.remote, &self.peer, self.replaces.as_deref()).await?;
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
                "warning: no answer from {}; a newer snapshot that only they have would be missed",
                recovery.silent.join(", ")
            ));
        }
        recovery.gap.iter().for_each(|gap| note(format_args!("warning: part of the index cannot be read yet: {gap}")));
        say(format_args!(
            "Next, start {} to see the files in the folder, or run {}.",
            home.command("daemon"),
            home.command("restore --to DIR")
        ))?;
        Ok(Exit::Done)
    }

    fn phrase(&self) -> Result<Phrase> {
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
