//! `pause` and `resume`.

use std::time::Duration;

use anyhow::Result;

use super::client::Client;
use super::output::say;
use super::setup::expect;
use super::{Exit, Misuse};
use crate::daemon::protocol::Request;
use crate::daemon::status::Status;
use crate::disk::home::Home;
use crate::format::text::duration;
use crate::net::lanes::Hold;
use crate::settings::value;

#[derive(clap::Args)]
pub struct Pause {
    /// For how long, such as 2h [default: until `kithfs resume`]
    #[arg(value_name = "DURATION")]
    words: Vec<String>,
}

impl Pause {
    pub fn run(self, home: &Home) -> Result<Exit> {
        let text = self.words.join(" ");
        let length = (!text.is_empty()).then(|| expect(value::positive_duration(&text))).transpose();
        let length = length.map_err(|error| Misuse(format!("{text:?} will not do: {error}")))?;
        Client::connect(home)?.ask::<()>(&Request::Pause(length.unwrap_or(Duration::MAX)))?;
        let end = length.map_or_else(|| "until `kithfs resume`".into(), |it| format!("for {}", duration(it.as_secs())));
        say(format_args!("Backup and repair are paused {end}. The folder works as before."))?;
        Ok(Exit::Done)
    }
}

pub fn resume(home: &Home) -> Result<Exit> {
    let client = Client::connect(home)?;
    client.ask::<()>(&Request::Pause(Duration::ZERO))?;
    match client.ask::<Status>(&Request::Status)?.network.paused {
        true => say(format_args!("The pause is over, but {}.", Hold::Metered)),
        false => say("Backup and repair go on."),
    }?;
    Ok(Exit::Done)
}
