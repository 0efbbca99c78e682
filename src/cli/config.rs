//! `config`: the settings, with or without a daemon.

use std::io::{ErrorKind, IsTerminal};

use anyhow::{Error, Result};

use super::asking::ask_with_bar;
use super::exit::Exit;
use super::output::{note, say, say_table};
use crate::control::{Client, requests};
use crate::disk::home::Home;
use crate::format::text::size;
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
                let rows = KEYS.iter().map(|key| Ok([key.name.into(), file.get(key)?]));
                say_table(["KEY", "VALUE"], rows.collect::<Result<Vec<_>>>()?)?;
            }
            Self::Set { key, value } => {
                let key = Key::named(&key).map_err(Error::msg)?;
                file.set(key, &value.join(" "))?;
                file.save()?;
                if let Some(client) = Client::try_connect(home)? {
                    tell_daemon(&client, key)?;
                }
            }
        }
        Ok(Exit::Done)
    }
}

fn tell_daemon(client: &Client, key: &Key) -> Result<()> {
    match key.effect {
        Effect::AtRestart => note("note: this takes effect when the daemon is restarted"),
        Effect::AtOnce => match client.ask(requests::Reload {}) {
            // The setting is saved, and a daemon of another release reads the file by itself within seconds.
            Err(error) if error.kind() == ErrorKind::Unsupported => note(format_args!("note: {error}")),
            Err(error) => return Err(error.into()),
            Ok(()) if key.name.starts_with("store.") => follow_moves(client)?,
            Ok(()) => {}
        },
    }
    Ok(())
}

/// A lower offer moves fragments away. Only a person is kept waiting for that.
fn follow_moves(client: &Client) -> Result<()> {
    let mut left = client.ask(requests::Status {})?.leaving_bytes;
    if left > 0 && std::io::stderr().is_terminal() {
        note("Moving fragments to other holders. Ctrl-C stops the waiting, not the moving.");
        left = ask_with_bar(client, requests::Shed {})?;
    }
    if left > 0 {
        note(format_args!(
            "note: {} stays here until other holders have taken it; `kithfs status` shows the rest",
            size(left)
        ));
    }
    Ok(())
}
