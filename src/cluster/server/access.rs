//! Who may ask what. A stranger can only ask to join, or show that it is a member.

use crate::circle::Circle;
use crate::format::ids::OwnerId;
use crate::format::membership::RosterRecord;
use crate::format::wire::{Refusal, Request, Scope};
use crate::net::connection::Connection;

/// The owner of the other side, if that has introduced itself and has not been removed.
pub fn member(circle: &Circle, connection: &Connection) -> Result<OwnerId, Refusal> {
    let owner = connection.owner.get().copied().ok_or(Refusal::Stranger)?;
    if circle.roster().is_removed(connection.device) { Err(Refusal::Removed) } else { Ok(owner) }
}

/// The sender's owner, if it may make a request that is for members.
pub fn authorise(circle: &Circle, connection: &Connection, request: &Request) -> Result<OwnerId, Refusal> {
    let owner = member(circle, connection)?;
    if circle.welcomes(owner) || only_reads(request, owner) { Ok(owner) } else { Err(Refusal::Expelled) }
}

/// What an expelled owner may still ask: all that it takes to recover and to restore.
fn only_reads(request: &Request, sender: OwnerId) -> bool {
    let shuts_out = |record: &RosterRecord| matches!(record, RosterRecord::Removal(_) | RosterRecord::Expulsion(_));
    match request {
        Request::Get { fragment, .. } => fragment.owner == sender,
        Request::Survey { scope, .. } | Request::List { scope, .. } => *scope == Scope::Mine,
        Request::Publish { records, heads, .. } => heads.is_empty() && !records.iter().any(shuts_out),
        Request::Changed(_) | Request::Roster(_) | Request::Records(_) => true,
        Request::Tips | Request::OwnTips | Request::Heads { .. } | Request::Claims(_) => true,
        Request::Release | Request::Envelopes { .. } => true,
        _ => false,
    }
}

/// A request that fails on the local database is refused, and the cause stays in this device's log.
pub fn disk_failed(error: std::io::Error) -> Refusal {
    tracing::warn!("a request failed on the local database: {error}");
    Refusal::Disk
}
