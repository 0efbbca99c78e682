//! What devices say to each other. A stream carries one request and its answer.

use std::net::IpAddr;
use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::claim::Claim;
use super::envelope::{Envelope, Slot};
use super::head::Head;
use super::ids::{DeviceId, Digest, HeadId, OwnerId, PackId};
use super::inventory::{FragmentName, Item, Rank};
use super::invitation::{Pass, Secret};
use super::manifest::{FragmentLabel, PackRef};
use super::membership::{Certificate, Consent, RosterRecord};
use super::record::{Record, Signed};
use super::release::{Feature, Release};
use crate::policy::Probability;
use crate::policy::presence::Presence;

/// The longest request taken from a device that has not shown that it is a member.
pub const MAX_STRANGER_BYTES: usize = 64 << 10;
pub const MAX_HEADS: usize = 256;
/// An answer with heads or claims ends once it is this long.
pub const FULL_PAGE_BYTES: usize = 4 << 20;
pub const MAX_LISTED_BUCKETS: usize = 8;
pub const MAX_LISTED_SHELVES: usize = 32;
/// One request names at most this many sources, takers, indexes or packs.
pub const MAX_NAMED: usize = 256;
pub const MAX_FAILED_AUDITS: usize = 16 << 10;

/// A request is not `Debug`, because an invitation's secret must not reach a log.
#[derive(Clone, Serialize, Deserialize)]
pub enum Request {
    /// Anyone may ask to join. The answer is `Done`.
    Join { secret: Secret, consent: Signed<Consent> },
    /// Anyone may send this. It proves membership, for this connection, to a device whose roster lacks the sender.
    /// The answer is `Met`.
    Introduce {
        certificate: Signed<Certificate>,
        chain: Vec<RosterRecord>,
        /// This number changes when the sender starts, wakes or moves, and so may have left its older connections dead.
        incarnation: u64,
    },
    /// This has no answer. The stream stays open, and every byte on it is sent back.
    Probe,
    /// The sender's roster or heads have changed to this digest; the receiver pulls if its own differs.
    Changed(Digest),
    /// The answer is `Shelves`, or `Done` if the digest is the receiver's too.
    Roster(Digest),
    /// The answer is `Tips`.
    Tips,
    /// Asks for these heads and their ancestors, short of `known`. The answer is `Heads`.
    Heads { wanted: Vec<HeadId>, known: Vec<HeadId> },
    /// The answer is `Done` once all of it is on disk.
    Publish { records: Vec<RosterRecord>, heads: Vec<Signed<Head>>, claim: Option<Signed<Claim>> },
    /// The answer is `Summary`. `known` is the root of the digests that the sender has.
    Survey { scope: Scope, known: u64 },
    /// The answer is `Done`. Then the fragment's bytes follow, and a second `Done` once they are on disk.
    Put(Offer),
    /// The answer is `Fragment`, and that many bytes: the range, or its proof.
    Get { fragment: FragmentName, range: Range<u32>, evidence: Evidence, purpose: Purpose },
    /// The answer is `Items`.
    List { scope: Scope, buckets: Vec<u8> },
    /// The sender is there, and its store may have changed, perhaps in what it holds for the receiver's owner.
    Heartbeat { is_yours: bool },
    /// Asks what the receiver has of a pack. The answer is `Held`.
    Ask { owner: OwnerId, pack: PackId },
    /// Makes a spare fragment core.
    Promote(FragmentName),
    /// Asks the holder to see for itself whether `target` others make its fragment spare.
    Demote { fragment: FragmentName, target: u8 },
    /// Asks the holder to see for itself whether its fragment is damaged.
    Doubt { fragment: FragmentName, others: Vec<FragmentSource> },
    /// The answer is `Repaired`.
    Repair(Job),
    /// The answer is `Briefing`.
    Brief,
    /// A device that has the map answers with `Ratings`.
    Rate(Vec<(OwnerId, PackId)>),
    /// Lists the claims that the sender has. The answer is `Claims`, with later ones.
    Claims(Vec<(DeviceId, Edition)>),
    /// A device has not answered the sender's probe.
    Silent(DeviceId),
    /// This has no answer, and a connection to itself. Each 4 bytes on the stream are a number of seconds, after which
    /// the receiver sends one byte.
    Trials,
    /// Anyone may send this. It asks to be relayed, in order to join.
    Knock(Signed<Pass>),
    /// Asks for these shelves of the roster. The answer is `Records`.
    Records(Vec<u8>),
    /// This exists only in version 2 of the protocol. The answer is `Release`.
    Release,
    /// The answer is `Envelopes`: the next page of those that both keep, or none if the digest is the receiver's too.
    Envelopes { digest: Digest, after: Option<Slot> },
    /// The answer is `Heads`: the tips of the sender's owner, without their ancestors.
    OwnTips,
    /// This is a `Put` of a small fragment that records a deletion. A full holder takes it into its reserve.
    PutInReserve(Offer),
}

/// Orders the claims of one device: by counter, and by the start of their hash if a clone has used it too.
pub type Edition = (u64, u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Scope {
    /// What the receiver holds for the sender's owner.
    Mine,
    /// What it holds for the owners that the sender holds for too.
    All,
    /// What the receiver's map says that another device holds.
    Copy(DeviceId),
}

/// Why a fragment is moved. The variants are in order of priority.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Purpose {
    Restore,
    Backup,
    Repair,
    Audit,
    /// Such a transfer is paced: the receiver asks for each piece.
    Proactive,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Evidence {
    None,
    Label,
    /// The holder sends the label, and a proof in place of the bytes. That costs it a hash of the whole fragment.
    Proof,
}

/// Where a fragment of some pack is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct FragmentSource {
    pub device: DeviceId,
    pub index: u8,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Offer {
    pub label: FragmentLabel,
    /// A proactive fragment is spare; any other is core.
    pub purpose: Purpose,
    /// Other fragments, against which the receiver checks one that the manifest does not list.
    pub witnesses: Vec<FragmentSource>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Job {
    pub owner: OwnerId,
    pub pack: PackRef,
    pub purpose: Purpose,
    /// The first `needed` sources are tried first.
    pub sources: Vec<FragmentSource>,
    /// The fragments to mint.
    pub indexes: Vec<u8>,
    /// The best taker comes first. There may be more takers than indexes.
    pub takers: Vec<DeviceId>,
}

/// How much more a holder takes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Room {
    pub free_bytes: u64,
    /// This much is free if the holder evicts every spare fragment.
    pub core_bytes: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Summary {
    /// The version grows whenever the holder's inventory changes.
    pub version: u64,
    pub room: Room,
    /// The holder's budget for proactive repair, in bytes a second.
    pub budget: u64,
    /// The digests are left out if their root is the known one.
    pub digests: Option<Vec<(u8, u64)>>,
    /// The devices that offered it wrong fragments.
    pub accused: Vec<DeviceId>,
}

/// What a master or a successor knows, for the others to copy.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Briefing {
    /// How long it has been watching without a break.
    pub watched: Duration,
    pub presences: Vec<(DeviceId, Presence)>,
    /// The version of each inventory in its map.
    pub versions: Vec<(DeviceId, u64)>,
    pub failed_audits: Vec<(DeviceId, FragmentName)>,
}

/// A pack's availability as it is, and without the asker's fragment.
pub type Rating = (Probability, Probability);

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum Response {
    Refused(Refusal),
    Done,
    /// The digest of each shelf of the roster that is not empty.
    Shelves {
        circle: OwnerId,
        digests: Vec<(u8, u64)>,
    },
    /// The heads that no other head supersedes, of the owners that both hold for.
    Tips(Vec<HeadId>),
    Heads(Vec<Signed<Head>>),
    Summary(Summary),
    Fragment {
        label: Option<FragmentLabel>,
        length: u32,
    },
    Items(Vec<Item>),
    /// The answer is still to come. It may precede any other.
    Working,
    /// `is_staying` is false on a holder that is giving fragments away.
    Held {
        fragment: Option<(u8, Rank)>,
        room: Room,
        is_staying: bool,
    },
    /// The fragments that were placed, and the sources that were wrong.
    Repaired {
        placed: Vec<FragmentSource>,
        wrong: Vec<FragmentSource>,
    },
    Briefing(Briefing),
    Ratings(Vec<Rating>),
    Claims(Vec<Signed<Claim>>),
    /// Where the sender's packets come from, unless they are relayed.
    Met(Option<IpAddr>),
    Records(Vec<RosterRecord>),
    Release(Release),
    Envelopes(Vec<Signed<Envelope>>),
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
    #[error("it has another fragment of the pack")]
    Occupied,
    #[error("too few other fragments could be read to check or rebuild it")]
    TooFew,
    #[error("it has no budget or no time for that now")]
    Busy,
    #[error("its owner released the pack, and the grace has passed")]
    Ended,
    #[error("this owner was expelled from the circle")]
    Expelled,
    #[error("its bulk traffic is paused")]
    Paused,
}

impl Request {
    pub fn publish(records: Vec<RosterRecord>) -> Self {
        Self::Publish { records, heads: Vec::new(), claim: None }
    }

    /// What its receiver must have in order to parse it.
    pub fn feature(&self) -> Option<Feature> {
        match self {
            Self::Envelopes { .. } => Some(Feature::Envelopes),
            Self::OwnTips => Some(Feature::OwnTips),
            Self::PutInReserve(_) => Some(Feature::Reserve),
            // The version of the protocol covers these. A new request needs a feature, or older peers would get it.
            Self::Join { .. }
            | Self::Introduce { .. }
            | Self::Probe
            | Self::Changed(_)
            | Self::Roster(_)
            | Self::Tips
            | Self::Heads { .. }
            | Self::Publish { .. }
            | Self::Survey { .. }
            | Self::Put(_)
            | Self::Get { .. }
            | Self::List { .. }
            | Self::Heartbeat { .. }
            | Self::Ask { .. }
            | Self::Promote(_)
            | Self::Demote { .. }
            | Self::Doubt { .. }
            | Self::Repair(_)
            | Self::Brief
            | Self::Rate(_)
            | Self::Claims(_)
            | Self::Silent(_)
            | Self::Trials
            | Self::Knock(_)
            | Self::Records(_)
            | Self::Release => None,
        }
    }
}

impl Purpose {
    pub fn rank(self) -> Rank {
        if self == Self::Proactive { Rank::Spare } else { Rank::Core }
    }
}

impl Record for Request {
    const KIND: &'static str = "request";
    const MAX_BYTES: usize = 1 << 20;

    /// A list that has no limit here is limited by `MAX_BYTES` alone.
    fn is_valid(&self) -> bool {
        match self {
            Self::Put(Offer { witnesses: others, .. }) | Self::Doubt { others, .. } => others.len() <= MAX_NAMED,
            Self::PutInReserve(offer) => offer.witnesses.len() <= MAX_NAMED,
            Self::List { buckets, .. } => buckets.len() <= MAX_LISTED_BUCKETS,
            Self::Repair(job) => {
                job.pack.is_valid() && job.sources.len().max(job.indexes.len()).max(job.takers.len()) <= MAX_NAMED
            }
            Self::Records(shelves) => shelves.len() <= MAX_LISTED_SHELVES,
            Self::Rate(packs) => packs.len() <= MAX_NAMED,
            Self::Introduce { .. }
            | Self::Heads { .. }
            | Self::Publish { .. }
            | Self::Claims(_)
            | Self::Join { .. }
            | Self::Probe
            | Self::Changed(_)
            | Self::Roster(_)
            | Self::Tips
            | Self::Survey { .. }
            | Self::Get { .. }
            | Self::Heartbeat { .. }
            | Self::Ask { .. }
            | Self::Promote(_)
            | Self::Demote { .. }
            | Self::Brief
            | Self::Silent(_)
            | Self::Trials
            | Self::Knock(_)
            | Self::Release
            | Self::Envelopes { .. }
            | Self::OwnTips => true,
        }
    }
}

impl Record for Response {
    const KIND: &'static str = "response";
    const MAX_BYTES: usize = 16 << 20;

    /// A list that has no limit here is limited by `MAX_BYTES` alone.
    fn is_valid(&self) -> bool {
        match self {
            Self::Items(items) => {
                items.iter().all(|item| item.pack.is_none_or(|pack| pack.is_valid() && pack.id == item.name.pack))
            }
            Self::Release(release) => release.is_valid(),
            Self::Summary(summary) => summary.accused.len() <= MAX_NAMED,
            Self::Repaired { placed, wrong } => placed.len().max(wrong.len()) <= MAX_NAMED,
            Self::Briefing(briefing) => briefing.failed_audits.len() <= MAX_FAILED_AUDITS,
            Self::Ratings(ratings) => {
                let is_chance = |chance: &Probability| (0.0..=1.0).contains(&chance.0);
                ratings.iter().all(|(with, without)| is_chance(with) && is_chance(without))
            }
            Self::Shelves { .. }
            | Self::Tips(_)
            | Self::Heads(_)
            | Self::Claims(_)
            | Self::Records(_)
            | Self::Envelopes(_)
            | Self::Refused(_)
            | Self::Done
            | Self::Fragment { .. }
            | Self::Working
            | Self::Held { .. }
            | Self::Met(_) => true,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_keep_their_bytes() {
        assert_eq!([Request::Probe, Request::Brief].map(|request| request.encode()), [[1, 2], [1, 18]]);
        let fragment = FragmentName { owner: OwnerId([7; 32]), pack: PackId([8; 32]), index: 200 };
        let get = Request::Get { fragment, range: 1..300, evidence: Evidence::Proof, purpose: Purpose::Audit };
        assert_eq!(get.encode(), [&[1, 10][..], &[7; 32], &[8; 32], &[200, 1, 0xac, 2, 2, 3]].concat());
        assert_eq!([Request::Release, Request::OwnTips].map(|request| request.encode()), [[1, 25], [1, 27]]);
        assert_eq!(Response::Release(Release::first()).encode(), [&[1, 16, 5][..], b"0.1.0", &[0]].concat());
        assert_eq!(Response::Refused(Refusal::Full).encode(), [1, 0, 6]);
        assert_eq!(Response::Fragment { label: None, length: 128 }.encode(), [1, 6, 0, 0x80, 1]);
    }
}
