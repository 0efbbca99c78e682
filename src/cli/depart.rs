//! `leave` and `remove`.

use anyhow::{Result, ensure};

use super::Exit;
use super::client::Client;
use super::output::say;
use crate::daemon::protocol::Request;
use crate::disk::home::Home;
use crate::format::text::size;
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
}

impl Leave {
    pub fn run(self, home: &Home) -> Result<Exit> {
        let client = Client::connect(home)?;
        ensure!(
            self.force || !client.ask::<bool>(&Request::LacksContent)?,
            "some of this folder's content is only on the circle's machines, and could not be read after leaving. Run `kithfs pin /` first"
        );
        let mut config = ConfigFile::read(&home.config)?;
        super::setup::set(&mut config, "store.offer", "0")?;
        config.save()?;
        client.ask::<()>(&Request::Reload)?;
        let left: u64 = client
            .ask(&Request::Leave { insists: self.force })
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
        let name: String = Client::connect(home)?.ask(&Request::Remove(self.name))?;
        say(format_args!(
            "{name} is out of the circle, and what it held is being replaced. Its owner's backup stays."
        ))?;
        Ok(Exit::Done)
    }
}
