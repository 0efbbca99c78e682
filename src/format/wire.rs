//! What devices say to each other. A stream carries one request and its answer.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::head::Head;
use super::ids::{Digest, HeadId, OwnerId, PackId};
use super::invitation::Secret;
use super::manifest::FragmentLabel;
use super::membership::{Certificate, RosterRecord};
use super::record::{Record, Signed};

pub const PROTOCOL: &str = "/kithfs/1";
/// The longest request taken from a device that has not shown that it is a member.
pub const MAX_STRANGER_BYTES: usize = 64 << 10;
pub const MAX_HEADS: usize = 256;
pub const MAX_INVENTORY_PAGE: usize = 16 << 10;

/// Not `Debug`: an invitation's secret must not reach a log.
#[derive(Clone, Serialize, Deserialize)]
pub enum Request {
    /// Open to anyone. Answered by `Roster`.
    Join {
        secret: Secret,
        certificate: Signed<Certificate>,
    },
    /// Open to anyone: proves membership, for this connection, to a device whose roster lacks the sender.
    Introduce {
        certificate: Signed<Certificate>,
        chain: Vec<RosterRecord>,
    },
    Ping,
    /// The sender's roster or heads have changed to this digest; the receiver pulls if its own differs.
    Changed(Digest),
    /// Answered by `Roster`, or by `Done` if the digest is the receiver's too.
    Roster(Digest),
    /// Answered by `Tips`.
    Tips,
    /// These heads and their ancestors, short of `known`. Answered by `Heads`.
    Heads {
        wanted: Vec<HeadId>,
        known: Vec<HeadId>,
    },
    /// Answered by `Done` once all of it is on disk.
    Publish {
        records: Vec<RosterRecord>,
        heads: Vec<Signed<Head>>,
    },
    /// The fragments held for the sender's owner, unless their digest is `known`.
    Inventory {
        known: Digest,
        after: Option<PackId>,
    },
    /// Answered by `Done`. Then the fragment's bytes follow, and a second `Done` once they are on disk.
    Put(FragmentLabel),
    /// Answered by `Fragment`, and that many bytes: the range, or its proof.
    Get {
        fragment: FragmentName,
        range: Range<u32>,
        proven: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FragmentName {
    pub owner: OwnerId,
    pub pack: PackId,
    pub index: u8,
}

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Response {
    Refused(Refusal),
    Done,
    Roster {
        circle: OwnerId,
        records: Vec<RosterRecord>,
    },
    /// The heads of all owners that no other head supersedes.
    Tips(Vec<HeadId>),
    Heads(Vec<Signed<Head>>),
    /// `fragments` is none if nothing changed. A full page means that more may follow.
    Inventory {
        free_bytes: u64,
        fragments: Option<Vec<(PackId, u8)>>,
    },
    Fragment {
        label: Option<FragmentLabel>,
        length: u32,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    #[error("it does not know this device as a member of its circle")]
    Stranger,
    #[error("this device was removed from the circle")]
    Removed,
    #[error("it did not issue this invitation")]
    UnknownInvitation,
    #[error("the invitation was already used")]
    UsedInvitation,
    #[error("the invitation has expired")]
    ExpiredInvitation,
    #[error("the request is not valid")]
    Invalid,
    #[error("its store is full")]
    Full,
    #[error("its store is not available")]
    NoStore,
    #[error("it does not have the fragment")]
    Missing,
    #[error("the fragment is damaged")]
    Damaged,
    #[error("its disk failed")]
    Disk,
}

impl Record for Request {
    const KIND: &'static str = "request";
    const MAX_BYTES: usize = 1 << 20;
}

impl Record for Response {
    const KIND: &'static str = "response";
    const MAX_BYTES: usize = 16 << 20;
}

/// The digest of an inventory is that of the set of these.
pub fn inventory_item(pack: PackId, index: u8) -> Vec<u8> {
    [&pack.0[..], &[index]].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_keep_their_bytes() {
        assert_eq!(Request::Ping.encode(), [1, 2]);
        let fragment = FragmentName { owner: OwnerId([7; 32]), pack: PackId([8; 32]), index: 200 };
        let get = Request::Get { fragment, range: 1..300, proven: true };
        assert_eq!(get.encode(), [&[1, 10][..], &[7; 32], &[8; 32], &[200, 1, 0xac, 2, 1]].concat());
        assert_eq!(Response::Refused(Refusal::Full).encode(), [1, 0, 6]);
        assert_eq!(Response::Fragment { label: None, length: 128 }.encode(), [1, 6, 0, 0x80, 1]);
    }
}
