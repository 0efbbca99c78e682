//! `pause` and `resume`.

use std::time::Duration;

use anyhow::Result;

use super::exit::{Exit, Misuse};
use super::output::say;
use super::setup::expect;
use crate::control::{Client, requests};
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
        let mut length = Duration::MAX;
        let mut end = "until `kithfs resume`".to_owned();
        if !text.is_empty() {
            length = expect(value::positive_duration(&text))
                .map_err(|error| Misuse(format!("{text:?} will not do: {error}")))?;
            end = format!("for {}", duration(length.as_secs()));
        }
        Client::connect(home)?.ask(requests::Pause { length })?;
        say(format_args!("Backup and repair are paused {end}. The folder works as before."))?;
        Ok(Exit::Done)
    }
}

pub fn resume(home: &Home) -> Result<Exit> {
    let client = Client::connect(home)?;
    client.ask(requests::Pause { length: Duration::ZERO })?;
    if client.ask(requests::Status {})?.network.paused {
        say(format_args!("The pause is over, but {}.", Hold::Metered))?;
    } else {
        say("Backup and repair go on.")?;
    }
    Ok(Exit::Done)
}
