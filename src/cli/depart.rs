//! `leave`, `remove`, `expel` and `revoke`.

use anyhow::{Context, Result, ensure};

use super::asking::ask_with_bar;
use super::exit::Exit;
use super::output::{note, say};
use super::phrase::Kit;
use crate::cluster::membership::{IfNeeded, Revoked};
use crate::control::Client;
use crate::control::requests::{self, Expulsion};
use crate::disk::home::Home;
use crate::format::text::{count, size};
use crate::settings::file::ConfigFile;

#[derive(clap::Args)]
pub struct Leave {
    /// Leave even if fragments cannot be handed over, or this machine's own files are not all here
    #[arg(long)]
    force: bool,
}

#[derive(clap::Args)]
pub struct Remove {
    /// Its name, or its id as `peers` shows it
    name: String,
    #[command(flatten)]
    force: Force,
}

#[derive(clap::Args)]
struct Force {
    /// Go on at once, even if the machine is online and has the only copy of part of a backup
    #[arg(long)]
    force: bool,
}

impl Force {
    fn if_needed(&self) -> IfNeeded {
        if self.force { IfNeeded::Force } else { IfNeeded::Refuse }
    }
}

#[derive(clap::Args)]
pub struct Expel {
    /// Any machine of that owner: its name, or its id as `peers` shows it
    name: String,
    /// Let the owner in again
    #[arg(long)]
    undo: bool,
    #[command(flatten)]
    force: Force,
}

#[derive(clap::Args)]
pub struct Revoke {
    /// The machine that was stolen: its name, or its id as `peers` shows it
    name: String,
    #[command(flatten)]
    kit: Kit,
}

impl Leave {
    pub fn run(self, home: &Home) -> Result<Exit> {
        let client = Client::connect(home)?;
        ensure!(
            self.force || !client.ask(requests::LacksContent {})?,
            "some of this folder's content is only on the circle's machines, and could not be read after leaving. Run `kithfs pin /` first"
        );
        let mut config = ConfigFile::read(&home.config)?;
        super::setup::set(&mut config, "store.offer", "0")?;
        config.save()?;
        client.ask(requests::Reload {})?;
        let if_needed = if self.force { IfNeeded::Force } else { IfNeeded::Refuse };
        let left = ask_with_bar(&client, requests::Leave { if_needed })
            .map_err(|error| anyhow::anyhow!("{error}. store.offer is now 0"))?;
        say("This machine has left the circle. Its folder still works, but is no longer backed up.")?;
        if left > 0 {
            say(format_args!("{} of fragments could not be handed over, and stays in its store.", size(left)))?;
        }
        Ok(if left > 0 { Exit::Flawed } else { Exit::Done })
    }
}

impl Remove {
    pub fn run(self, home: &Home) -> Result<Exit> {
        let request = requests::Remove { name: self.name, if_needed: self.force.if_needed() };
        let (name, lost_bytes) = ask_with_bar(&Client::connect(home)?, request)?;
        let repair = if lost_bytes == 0 { ", and what it held is being replaced" } else { "" };
        say(format_args!("{name} is out of the circle{repair}. Its owner's backup stays."))?;
        if lost_bytes > 0 {
            note(format_args!(
                "warning: it had the only copy of {} of your backup. What is on this machine is uploaded again. If its \
                 disk still works, its owner brings back the rest with `kithfs --home NEW recover --name NAME --store DIR`",
                size(lost_bytes)
            ));
        }
        Ok(Exit::Done)
    }
}

impl Expel {
    pub fn run(self, home: &Home) -> Result<Exit> {
        let expulsion = if self.undo { Expulsion::Undo } else { Expulsion::Impose };
        let request = requests::Expel { name: self.name, expulsion, if_needed: self.force.if_needed() };
        let names = ask_with_bar(&Client::connect(home)?, request)?.join(", ");
        say(if self.undo {
            format!("The owner of {names} is a member again.")
        } else {
            format!(
                "The owner of {names} is expelled. They can still read their backup until each holder's grace has \
                 passed; then it is deleted. Until then, --undo takes this back."
            )
        })?;
        Ok(Exit::Done)
    }
}

impl Revoke {
    pub fn run(self, home: &Home) -> Result<Exit> {
        let client = Client::connect(home)?;
        let words = self.kit.phrase()?.words().collect::<Vec<_>>().join(" ");
        let Revoked { device, name, witnesses, keyless } = client.ask(requests::Revoke { name: self.name, words })?;
        say(format_args!("{name} is out of the circle, and cannot read what is backed up from now on."))?;
        for other in keyless {
            note(format_args!("warning: {other} could not be given the new key; run this command there too"));
        }
        ensure!(witnesses > 0, "no other member is online to hear of it yet. Run this again when one is");
        let remembered = client.ask(requests::Overrule { device }).context(
            "its deletions are void, but the snapshots that it forgot are not listed again yet; run this again",
        )?;
        say(format_args!("Its deletions are void: {} that it forgot came back.", count(remembered.len(), "snapshot")))?;
        if client.ask(requests::Peers {})?.iter().any(|peer| !peer.online && peer.offer_bytes > 0) {
            note("warning: some holders are offline and may have more of them; run this again when they are back");
        }
        Ok(Exit::Done)
    }
}
