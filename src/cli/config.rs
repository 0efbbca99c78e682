//! `config`: the settings, with or without a daemon.

use anyhow::{Error, Result};

use super::Exit;
use super::client::Client;
use super::output::{note, say, say_table};
use crate::daemon::protocol::Request;
use crate::disk::home::Home;
use crate::settings::file::ConfigFile;
use crate::settings::{Effect, KEYS, Key};

#[derive(clap::Subcommand)]
pub enum Config {
    /// Print a setting
    Get { key: String },
    /// Change a setting, keeping the file's comments
    Set {
        key: String,
        #[arg(required = true, num_args = 1..)]
        value: Vec<String>,
    },
    /// Print every setting
    List,
}

impl Config {
    pub fn run(self, home: &Home) -> Result<Exit> {
        let mut file = ConfigFile::read(&home.config)?;
        match self {
            Self::Get { key } => say(file.get(Key::named(&key).map_err(Error::msg)?)?)?,
            Self::List => {
                let rows = KEYS
                    .iter()
                    .filter(|key| key.effect != Effect::Reserved)
                    .map(|key| Ok([key.name.into(), file.get(key)?]));
                say_table(["KEY", "VALUE"], rows.collect::<Result<Vec<_>>>()?)?;
            }
            Self::Set { key, value } => {
                let key = Key::named(&key).map_err(Error::msg)?;
                file.set(key, &value.join(" "))?;
                file.save()?;
                match (key.effect, Client::try_connect(home)?) {
                    (Effect::Reserved, _) => {
                        note(format_args!("note: {} is kept, but has no effect in this release", key.name))
                    }
                    (Effect::AtRestart, Some(_)) => note("note: this takes effect when the daemon is restarted"),
                    (Effect::AtOnce, Some(client)) => client.ask(&Request::Reload)?,
                    (_, None) => {}
                }
            }
        }
        Ok(Exit::Done)
    }
}
