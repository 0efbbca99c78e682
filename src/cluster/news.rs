//! What members tell each other: the roster, and the heads and claims of the owners that both hold for.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use crate::backup::remote::{Remote, tips_digest};
use crate::format::claim::Claim;
use crate::format::head::Head;
use crate::format::ids::{DeviceId, Digest, HeadId, OwnerId};
use crate::format::membership::RosterRecord;
use crate::format::record::{Signed, append};
use crate::format::wire::{MAX_HEADS, MAX_LISTED_SHELVES, Refusal, Request, Response};
use crate::format::within;
use crate::net::connection::{CallError, Connection};

const MAX_HEAD_PAGES: usize = 4096;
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

    /// Two devices with the same one have nothing to tell each other.
    pub fn digest(&self, remote: &Remote) -> io::Result<Digest> {
        let mut digest = Digest::default();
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

/// Stores the heads that a device of their owner signed. Returns how many were new; the caller commits.
pub fn take_heads(remote: &Remote, heads: &[Signed<Head>]) -> Result<usize, Refusal> {
    heads.iter().take(MAX_HEADS).try_fold(0, |count, signed| {
        let is_owners = |head: &Head| remote.net.circle.roster().owner_of(head.device) == Some(head.owner);
        let head =
            signed.open().ok().filter(|it| is_owners(it) && is_ward(remote, it.owner)).ok_or(Refusal::Invalid)?;
        Ok(count + usize::from(remote.add_head(signed, &head).map_err(|_| Refusal::Disk)?))
    })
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

/// Returns whether anything was new; the caller commits.
pub async fn pull_news(remote: &Remote, connection: &Arc<Connection>) -> Result<bool, CallError> {
    let records = pull_roster(remote, connection).await?.map(|(_, records)| records);
    let is_news = records.is_some_and(|records| remote.net.circle.merge(records));
    let shared = Shared::with_device(remote, connection.device);
    // Claims first: whoever has seen a head has seen the claims that were made before it.
    let has_claims = pull_claims(remote, connection, &shared).await?;
    Ok(pull_heads(remote, connection, &shared).await? || has_claims || is_news)
}

async fn pull_claims(remote: &Remote, connection: &Arc<Connection>, shared: &Shared) -> Result<bool, CallError> {
    let mut is_news = false;
    for _ in 0..MAX_HEAD_PAGES {
        let known = remote.heads.editions(&shared.devices).map_err(local)?;
        let Response::Claims(claims) = connection.ask(&Request::Claims(known)).await? else {
            return Err(CallError::UNEXPECTED);
        };
        if claims.iter().filter(|claim| take_claim(remote, claim) == Ok(true)).count() == 0 {
            break;
        }
        is_news = true;
    }
    Ok(is_news)
}

async fn pull_heads(remote: &Remote, connection: &Arc<Connection>, shared: &Shared) -> Result<bool, CallError> {
    let device = connection.device;
    let believed = remote.ledger.holders.get(device).tips;
    let Response::Tips(tips) = connection.ask(&Request::Tips).await? else { return Err(CallError::UNEXPECTED) };
    let mut is_news = false;
    for _ in 0..MAX_HEAD_PAGES {
        let unknown = tips.iter().copied().filter(|&tip| matches!(remote.heads.get(tip), Ok(None)));
        let missing = remote.heads.missing(&shared.owners).map_err(local)?;
        let wanted: Vec<HeadId> = unknown.chain(missing).take(MAX_HEADS).collect();
        if wanted.is_empty() {
            break;
        }
        let known = remote.heads.tips_of(&shared.owners).map_err(local)?.into_iter().take(16 << 10).collect();
        let Response::Heads(heads) = connection.ask(&Request::Heads { wanted, known }).await? else {
            return Err(CallError::UNEXPECTED);
        };
        // One bad head must not hide the good ones beside it.
        if heads.chunks(1).take(MAX_HEADS).filter(|head| take_heads(remote, head) == Ok(1)).count() == 0 {
            break;
        }
        is_news = true;
        if remote.ledger.db.is_large() {
            remote.commit().await.map_err(local)?;
        }
    }
    let own = remote.heads.tip_ids(remote.keys.owner).map_err(local)?;
    // Only an answer to `Publish` says that a head is on disk. Its absence from the tips says that it is not.
    let is_denied = believed == Some(tips_digest(&own)) && own.iter().any(|tip| !tips.contains(tip));
    Ok(is_news | (is_denied && remote.ledger.holders.update(device, |record| record.tips.take().is_some())))
}
