//! `invite` and `join`.

use std::io::IsTerminal;
use std::time::Duration;

use anyhow::Result;

use super::doctor::UNREACHABLE;
use super::exit::Exit;
use super::output::{note, say};
use super::setup::expect;
use crate::control::{Client, requests};
use crate::disk::home::Home;
use crate::format::invitation::Invitation;
use crate::format::text::count;
use crate::format::text::duration;
use crate::settings::value;

#[derive(clap::Args)]
pub struct Invite {
    /// How long the token works
    #[arg(long, value_name = "DURATION", default_value = "7d", value_parser = |text: &str| expect(value::positive_duration(text)))]
    expires: Duration,
}

#[derive(clap::Args)]
pub struct Join {
    /// What the friend's `kithfs invite` printed
    #[arg(required = true, num_args = 1..)]
    token: Vec<String>,
}

impl Invite {
    pub fn run(self, home: &Home) -> Result<Exit> {
        let client = Client::connect(home)?;
        let token = client.ask(requests::Invite { lifetime: self.expires })?;
        say(token)?;
        if !client.ask(requests::Status {})?.network.reachable {
            note(format_args!("note: {UNREACHABLE}"));
        }
        if std::io::stderr().is_terminal() {
            note(format_args!(
                "Send the token to one friend, privately, for `kithfs join`. It works once, within {}, while this daemon runs.",
                duration(self.expires.as_secs())
            ));
        }
        Ok(Exit::Done)
    }
}

impl Join {
    pub fn run(self, home: &Home) -> Result<Exit> {
        // Mail breaks a long token into lines, and the shell makes words of them.
        let token = Invitation::from_token(&self.token.concat())?.to_token();
        let (inviter, members) = Client::connect(home)?.ask(requests::Join { token })?;
        say(format_args!("Joined the circle of {inviter}, which now has {}.", count(members, "machine")))?;
        Ok(Exit::Done)
    }
}
