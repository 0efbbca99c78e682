//! Asks the daemon on a person's behalf, with progress bars and warnings, and stands in for one that is not running.

use std::io;

use anyhow::Result;

use super::output::{Bar, note};
use super::threads::run_async;
use crate::control::answers::{History, Newest};
use crate::control::requests::{self, Request};
use crate::control::{Client, Contact};
use crate::daemon::node::Node;
use crate::disk::home::Home;
use crate::net::{Role, p2p};
use crate::repository::history::naming::by_id;
use crate::settings::file::ConfigFile;

/// Without a daemon, this process stands in for one, as far as reading backups goes.
pub fn connect_or_stand_in(home: &Home) -> Result<Client> {
    let lock = match Client::connect_or_lock(home)? {
        Contact::Daemon(client) => return Ok(*client),
        Contact::Vacant(lock) => lock,
    };
    let keys = home.read_keys()?;
    let settings = ConfigFile::read(&home.config)?.settings()?;
    run_async(async |runtime| {
        let node = Node::start(home, keys, settings, Role::Command, runtime, p2p::start)?;
        Ok(Client::standing_in(node.parts(None), Some(lock))?)
    })
}

pub fn ask_with_bar<R: Request>(client: &Client, request: R) -> io::Result<R::Answer> {
    let mut bar = Bar::new();
    client.ask_with_progress(request, |progress| bar.show(progress))
}

/// Warns if the list may be incomplete.
pub fn history(client: &Client) -> Result<History> {
    let history = client.ask(requests::History {})?;
    warn_of_doubts(history.gap.as_deref(), history.is_confirmed);
    Ok(history)
}

/// As `history`, but with the released snapshots if one of `ids` names no other.
pub fn history_with(client: &Client, ids: &[String]) -> Result<History> {
    let mut history = history(client)?;
    if ids.iter().any(|id| by_id(&history.snapshots, id).is_err()) {
        history.released = client.ask(requests::Released {})?;
    }
    Ok(history)
}

/// Warns if there may be a newer one.
pub fn newest(client: &mut Client) -> Result<Newest> {
    let newest = client.newest()?;
    warn_of_doubts(newest.gap.as_deref(), newest.is_confirmed);
    Ok(newest)
}

fn warn_of_doubts(gap: Option<&str>, is_confirmed: bool) {
    if let Some(gap) = gap {
        note(format_args!("warning: part of the index cannot be read, so snapshots may be missing: {gap}"));
    }
    if !is_confirmed {
        note("warning: no other member answers, so there may be newer snapshots");
    }
}
