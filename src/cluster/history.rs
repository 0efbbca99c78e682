//! Pulls heads from other members. The tips come first, so that nothing waits for a long history.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::news::{Shared, local, note_later_format, take_head};
use crate::backup::remote::{Remote, tips_digest};
use crate::format::head::Head;
use crate::format::ids::{HeadId, OwnerId};
use crate::format::record::Signed;
use crate::format::release::Feature;
use crate::format::wire::{MAX_HEADS, Request, Response};
use crate::net::connection::{CallError, Connection};

const MAX_KNOWN_TIPS: usize = 16 << 10;

/// Which heads a device pulls unasked.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Interest {
    /// A daemon keeps the whole history of everyone that it holds for.
    Everything,
    /// A command needs its owner's tips, and asks for older heads when it needs those.
    OwnTips,
}

/// Pulls the other side's tips, and at most one page of their ancestors. Returns whether any was new; the caller commits.
pub async fn pull_heads(remote: &Remote, connection: &Arc<Connection>, interest: Interest) -> Result<bool, CallError> {
    let device = connection.device;
    let believed = remote.ledger.holders.get(device).tips;
    let (tips, is_news) = if interest == Interest::OwnTips && connection.has(Feature::OwnTips) {
        let Response::Heads(heads) = connection.ask(&Request::OwnTips).await? else {
            return Err(CallError::UNEXPECTED);
        };
        (heads.iter().map(Signed::id).collect(), take_page(remote, connection, &heads))
    } else {
        pull_shared_tips(remote, connection, interest).await?
    };
    let own = remote.heads.tip_ids(remote.keys.owner).map_err(local)?;
    // Only an answer to `Publish` says that a head is on disk. Its absence from the tips says that it is not.
    let is_denied = believed == Some(tips_digest(&own)) && own.iter().any(|tip| !tips.contains(tip));
    if is_denied {
        remote.ledger.holders.update(device, |record| record.tips = None);
    }
    Ok(is_news || is_denied)
}

async fn pull_shared_tips(
    remote: &Remote,
    connection: &Arc<Connection>,
    interest: Interest,
) -> Result<(Vec<HeadId>, bool), CallError> {
    let Response::Tips(tips) = connection.ask(&Request::Tips).await? else { return Err(CallError::UNEXPECTED) };
    let owners = Shared::with_device(remote, connection.device).owners;
    let is_unknown = |tip: &HeadId| matches!(remote.heads.get(*tip), Ok(None));
    let unknown: Vec<_> = tips.iter().copied().filter(is_unknown).take(MAX_KNOWN_TIPS).collect();
    let mut is_news = false;
    for batch in unknown.chunks(MAX_HEADS) {
        is_news |= pull_page(remote, connection, batch.to_vec(), &owners).await?;
    }
    if interest == Interest::Everything {
        let missing = remote.heads.missing(&owners).map_err(local)?;
        is_news |= pull_page(remote, connection, missing, &owners).await?;
    }
    Ok((tips, is_news))
}

/// Pulls one page of `wanted` and their ancestors. Returns whether any was new.
async fn pull_page(
    remote: &Remote,
    connection: &Arc<Connection>,
    mut wanted: Vec<HeadId>,
    owners: &BTreeSet<OwnerId>,
) -> Result<bool, CallError> {
    if wanted.is_empty() {
        return Ok(false);
    }
    wanted.truncate(MAX_HEADS);
    let known = remote.heads.tips_of(owners).map_err(local)?.into_iter().take(MAX_KNOWN_TIPS).collect();
    let Response::Heads(heads) = connection.ask(&Request::Heads { wanted, known }).await? else {
        return Err(CallError::UNEXPECTED);
    };
    Ok(take_page(remote, connection, &heads))
}

/// One bad head must not hide the good ones beside it.
fn take_page(remote: &Remote, connection: &Connection, heads: &[Signed<Head>]) -> bool {
    let mut is_news = false;
    for signed in heads.iter().take(MAX_HEADS) {
        note_later_format(remote, connection.device, signed.body());
        is_news |= take_head(remote, signed) == Ok(true);
    }
    is_news
}

/// Pulls the next page of this owner's older heads, from whoever has one. Returns whether the history got longer.
pub async fn pull_older_heads(remote: &Remote) -> std::io::Result<bool> {
    let own = BTreeSet::from([remote.keys.owner]);
    let missing = remote.heads.missing(&own)?;
    for connection in remote.net.peers().into_iter().filter_map(|peer| peer.connection) {
        if let Err(error) = pull_page(remote, &connection, missing.clone(), &own).await {
            tracing::debug!("a member gave no older heads: {error}");
        }
        // A session may have brought the same page meanwhile.
        if remote.heads.missing(&own)? != missing {
            remote.commit().await?;
            return Ok(true);
        }
    }
    Ok(false)
}
