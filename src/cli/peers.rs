//! `peers`: the other machines of this cluster.

use anyhow::Result;

use super::exit::Exit;
use super::output::{Json, say, say_json, say_table};
use crate::control::status::Peer;
use crate::control::{Client, requests};
use crate::disk::home::Home;
use crate::format::text::size;

pub fn run(home: &Home, format: Json) -> Result<Exit> {
    let peers = Client::connect(home)?.ask(requests::Peers {})?;
    if format.json {
        say_json(&peers)?;
    } else if peers.is_empty() {
        say("This circle has no other machine yet. Run `kithfs invite`, and give the token to a friend.")?;
    } else {
        let heading = ["NAME", "ID", "VERSION", "OFFER", "HOLDS FOR YOU", "YOU HOLD", "AVAILABLE", "NOW"];
        say_table(heading, peers.iter().map(row))?;
    }
    Ok(Exit::Done)
}

fn row(peer: &Peer) -> [String; 8] {
    [
        peer.name.clone(),
        peer.id.clone(),
        peer.version.clone().unwrap_or_else(|| "unknown".into()),
        size(peer.offer_bytes),
        size(peer.holds_bytes),
        size(peer.held_bytes),
        format!("{:.0}%", peer.availability * 100.0),
        if peer.online { connection(peer) } else { peer.absence() },
    ]
}

fn connection(peer: &Peer) -> String {
    let way = peer.transport.as_ref().map_or_else(|| "relayed".into(), |transport| format!("direct over {transport}"));
    let router =
        peer.nat_timeout_s.map(|timeout| format!(", the router forgets after {timeout} s")).unwrap_or_default();
    format!("online, {way}, probed every {} s{router}", peer.keepalive_s)
}
