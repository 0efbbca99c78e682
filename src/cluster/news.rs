//! What members tell each other: the roster, envelopes, and the heads and claims of the owners that both hold for.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use crate::backup::remote::Remote;
use crate::format::claim::Claim;
use crate::format::envelope::{Envelope, Topic};
use crate::format::head::Head;
use crate::format::ids::{DeviceId, Digest, OwnerId};
use crate::format::membership::RosterRecord;
use crate::format::record::{Signed, VERSION, append};
use crate::format::release::Feature;
use crate::format::wire::{MAX_LISTED_SHELVES, Refusal, Request, Response};
use crate::format::within;
use crate::heads::envelopes::Label;
use crate::net::connection::{CallError, Connection};

/// Of claims or envelopes, in one pull.
const MAX_PAGES: usize = 4096;
/// Of the records that one pull holds in memory.
const MAX_ROSTER_BYTES: usize = 64 << 20;

/// The owners that two members both hold for, and their devices.
pub struct Shared {
    pub owners: BTreeSet<OwnerId>,
    pub devices: Vec<DeviceId>,
}

impl Shared {
    pub fn with(remote: &Remote, other: OwnerId) -> Self {
        let roster = remote.net.circle.roster();
        let owners = roster.clusters.shared(remote.keys.owner, other);
        let devices = owners.iter().flat_map(|&owner| roster.members_of(owner)).map(|it| it.device).collect();
        Self { owners, devices }
    }

    pub fn with_device(remote: &Remote, device: DeviceId) -> Self {
        let owner = remote.net.circle.roster().owner_of(device);
        Self::with(remote, owner.unwrap_or_default())
    }

    /// Whether both keep an envelope.
    pub fn covers(&self, remote: &Remote, label: &Label) -> bool {
        let signer = remote.net.circle.roster().owner_of(label.device);
        label.topic == Topic::Roster || signer.is_some_and(|owner| self.owners.contains(&owner))
    }

    pub fn envelope_digest(&self, remote: &Remote) -> Digest {
        remote.envelopes.digest(|label| self.covers(remote, label))
    }

    /// Two devices with the same one have nothing to tell each other.
    pub fn digest(&self, remote: &Remote, connection: &Connection) -> io::Result<Digest> {
        let has_envelopes = connection.has(Feature::Envelopes);
        let mut digest = if has_envelopes { self.envelope_digest(remote) } else { Digest::default() };
        remote.heads.tips_of(&self.owners)?.iter().for_each(|tip| digest.toggle(&tip.0));
        remote.heads.editions(&self.devices)?.iter().for_each(|edition| digest.toggle(&append(edition, Vec::new())));
        digest.toggle(&remote.net.circle.roster().digest.0);
        Ok(digest)
    }
}

/// Whether this device keeps an owner's fragments, heads and claims.
pub fn is_ward(remote: &Remote, owner: OwnerId) -> bool {
    remote.net.circle.roster().clusters.holds_for(remote.keys.owner, owner)
}

/// Stores a head, if a device of its owner signed it. Returns whether it was new; the caller commits.
pub fn take_head(remote: &Remote, signed: &Signed<Head>) -> Result<bool, Refusal> {
    if remote.heads.get(signed.id()).map_err(|_| Refusal::Disk)?.is_some() {
        return Ok(false);
    }
    let is_owners = |head: &Head| remote.net.circle.roster().owner_of(head.device) == Some(head.owner);
    let head = signed.open().ok().filter(|it| is_owners(it) && is_ward(remote, it.owner)).ok_or(Refusal::Invalid)?;
    remote.add_head(signed, &head).map_err(|_| Refusal::Disk)
}

/// Stores an envelope, if a device on the roster signed it. Returns whether it was new; the caller commits.
pub fn take_envelope(remote: &Remote, signed: &Signed<Envelope>) -> Result<bool, Refusal> {
    let envelope = signed.open().map_err(|_| Refusal::Invalid)?;
    let owner = remote.net.circle.roster().owner_of(envelope.device).ok_or(Refusal::Invalid)?;
    if envelope.topic == Topic::Head && !is_ward(remote, owner) {
        return Err(Refusal::Invalid);
    }
    remote.envelopes.add(signed, envelope).map_err(|error| {
        tracing::warn!("a record of a later release was not kept: {error}");
        Refusal::Full
    })
}

/// A signed record of a later format cannot even be checked, so all that can be done is to tell the user who has it.
pub fn note_later_format(remote: &Remote, sender: DeviceId, body: &[u8]) {
    if body.first().is_some_and(|&version| version > VERSION) && remote.net.circle.roster().is_member(sender) {
        remote.later_formats.lock().insert(sender);
    }
}

/// Stores a member's claim. Returns whether it was new; the caller commits.
pub fn take_claim(remote: &Remote, signed: &Signed<Claim>) -> Result<bool, Refusal> {
    let owner_of = |claim: &Claim| remote.net.circle.roster().owner_of(claim.device);
    let claim = signed.open().ok().filter(|it| owner_of(it).is_some_and(|owner| is_ward(remote, owner)));
    remote.heads.add_claim(signed, &claim.ok_or(Refusal::Invalid)?).map_err(|_| Refusal::Disk)
}

pub fn local(error: io::Error) -> CallError {
    tracing::warn!("the local database failed: {error}");
    CallError::Lost
}

/// The other side's circle, and the shelves of its roster that differ from this device's. None if none does.
pub async fn pull_roster(
    remote: &Remote,
    connection: &Arc<Connection>,
) -> Result<Option<(OwnerId, Vec<RosterRecord>)>, CallError> {
    let digest = remote.net.circle.roster().digest;
    let Response::Shelves { circle, digests } = connection.ask(&Request::Roster(digest)).await? else {
        return Ok(None);
    };
    let wanted = {
        let roster = remote.net.circle.roster();
        if circle == roster.circle { roster.shelves.differing(&digests) } else { (0..=u8::MAX).collect() }
    };
    let (mut records, mut bytes) = (Vec::new(), 0);
    for shelves in wanted.chunks(MAX_LISTED_SHELVES) {
        let Response::Records(more) = connection.ask(&Request::Records(shelves.to_vec())).await? else {
            return Err(CallError::UNEXPECTED);
        };
        bytes += append(&more, Vec::new()).len();
        within("the roster", bytes, MAX_ROSTER_BYTES)?;
        records.extend(more);
    }
    Ok(Some((circle, records)))
}

/// Pulls all that is new but the heads. Returns whether there was anything; the caller commits.
pub async fn pull_news(remote: &Remote, connection: &Arc<Connection>) -> Result<bool, CallError> {
    let records = pull_roster(remote, connection).await?.map(|(_, records)| records).unwrap_or_default();
    records.iter().for_each(|record| note_later_format(remote, connection.device, record.body()));
    let has_records = !records.is_empty() && remote.net.circle.merge(records);
    let shared = Shared::with_device(remote, connection.device);
    let has_envelopes = connection.has(Feature::Envelopes) && pull_envelopes(remote, connection, &shared).await?;
    let has_claims = pull_claims(remote, connection, &shared).await?;
    Ok(has_records || has_envelopes || has_claims)
}

async fn pull_envelopes(remote: &Remote, connection: &Arc<Connection>, shared: &Shared) -> Result<bool, CallError> {
    let mut is_news = false;
    let mut after = None;
    for _ in 0..MAX_PAGES {
        let digest = shared.envelope_digest(remote);
        let Response::Envelopes(page) = connection.ask(&Request::Envelopes { digest, after }).await? else {
            return Err(CallError::UNEXPECTED);
        };
        for signed in &page {
            is_news |= take_envelope(remote, signed) == Ok(true);
        }
        let last = page.iter().filter_map(|signed| signed.open_trusted().ok()).map(|it| it.slot()).max();
        if last <= after {
            break;
        }
        after = last;
    }
    Ok(is_news)
}

async fn pull_claims(remote: &Remote, connection: &Arc<Connection>, shared: &Shared) -> Result<bool, CallError> {
    let mut is_news = false;
    for _ in 0..MAX_PAGES {
        let known = remote.heads.editions(&shared.devices).map_err(local)?;
        let Response::Claims(claims) = connection.ask(&Request::Claims(known)).await? else {
            return Err(CallError::UNEXPECTED);
        };
        claims.iter().for_each(|claim| note_later_format(remote, connection.device, claim.body()));
        if claims.iter().filter(|claim| take_claim(remote, claim) == Ok(true)).count() == 0 {
            break;
        }
        is_news = true;
    }
    Ok(is_news)
}
