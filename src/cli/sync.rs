//! `sync`: waits until what was written is safe.

use std::time::Duration;

use anyhow::{Result, bail};

use super::asking::ask_with_bar;
use super::exit::Exit;
use super::output::{note, say};
use super::setup::expect;
use crate::control::answers::Synced;
use crate::control::{Client, requests};
use crate::disk::home::Home;
use crate::policy::verdict::State;
use crate::settings::value;

#[derive(clap::Args)]
pub struct Sync {
    /// Give up after this long; the daemon goes on regardless
    #[arg(long, value_name = "DURATION", default_value = "10m", value_parser = |text: &str| expect(value::positive_duration(text)))]
    timeout: Duration,
}

impl Sync {
    pub fn run(self, home: &Home) -> Result<Exit> {
        let (synced, status) = ask_with_bar(&Client::connect(home)?, requests::Sync { limit: self.timeout })?;
        let (exit, state, plain) = match synced {
            Synced::NotBackedUp(cause) => bail!("not backed up: {cause}"),
            Synced::Safe => {
                (Exit::Done, State::Safe, "Safe. Everything that was written before this command is backed up.")
            }
            Synced::Degraded => (
                Exit::Flawed,
                State::Degraded,
                "Degraded. Everything that was written before this command can be restored, with less redundancy than it should have.",
            ),
        };
        // The status is already about later writes, if there were any.
        say(if status.state == state { &status.summary } else { plain })?;
        if exit == Exit::Flawed {
            for warning in &status.warnings {
                note(format_args!("warning: {warning}"));
            }
            if let Some(step) = &status.next_step {
                note(step);
            }
            note(format_args!(
                "{} of {} machines are online. The daemon adds the rest as soon as holders can take it.",
                status.online, status.cluster_size
            ));
        }
        Ok(exit)
    }
}
