//! `peers`: the other machines of this cluster.

use anyhow::Result;

use super::Exit;
use super::client::Client;
use super::output::{Json, say, say_json, say_table};
use crate::daemon::protocol::Request;
use crate::daemon::status::Peer;
use crate::disk::home::Home;
use crate::format::text::{duration, size};

pub fn absence(peer: &Peer) -> String {
    match peer.away_s {
        0 => "away".into(),
        away => format!("away for {} ({:.0}% likely gone)", duration(away), peer.gone_probability * 100.0),
    }
}

pub fn run(home: &Home, format: Json) -> Result<Exit> {
    let peers: Vec<Peer> = Client::connect(home)?.ask(&Request::Peers)?;
    let row = |peer: &Peer| {
        let way =
            peer.transport.as_ref().map_or_else(|| "relayed".into(), |transport| format!("direct over {transport}"));
        let router =
            peer.nat_timeout_s.map(|timeout| format!(", the router forgets after {timeout} s")).unwrap_or_default();
        let state = if peer.online {
            format!("online, {way}, probed every {} s{router}", peer.keepalive_s)
        } else {
            absence(peer)
        };
        [
            peer.name.clone(),
            peer.id.clone(),
            peer.version.clone().unwrap_or_else(|| "unknown".into()),
            size(peer.offer_bytes),
            size(peer.holds_bytes),
            size(peer.held_bytes),
            format!("{:.0}%", peer.availability * 100.0),
            state,
        ]
    };
    match () {
        () if format.json => say_json(&peers)?,
        () if peers.is_empty() => {
            say("This circle has no other machine yet. Run `kithfs invite`, and give the token to a friend.")?
        }
        () => say_table(
            ["NAME", "ID", "VERSION", "OFFER", "HOLDS FOR YOU", "YOU HOLD", "AVAILABLE", "NOW"],
            peers.iter().map(row),
        )?,
    }
    Ok(Exit::Done)
}
