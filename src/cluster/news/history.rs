//! Pulls heads from other members. The tips come first, so that nothing waits for a long history.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use super::intake::{Intake, database_failed};
use super::puller::take_page;
use super::sharing::Sharing;
use crate::circle::Peers;
use crate::format::head::Head;
use crate::format::ids::{HeadId, OwnerId};
use crate::format::keys::Keys;
use crate::format::record::Signed;
use crate::format::release::Feature;
use crate::format::wire::{MAX_HEADS, Request, Response};
use crate::heads::Heads;
use crate::net::Connections;
use crate::net::connection::{CallError, Connection};
use crate::repository::history::tips_digest;
use crate::repository::index::Database;
use crate::repository::index::HolderRecords;
use crate::runtime::Tasks;

const MAX_KNOWN_TIPS: usize = 16 << 10;

/// Which heads a device pulls unasked.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Interest {
    /// A daemon keeps the whole history of everyone that it holds for.
    Everything,
    /// A command needs its owner's tips, and asks for older heads when it needs those.
    OwnTips,
}

/// The other side's tips, and whether pulling them brought a new head.
struct PulledTips {
    tips: Vec<HeadId>,
    is_news: bool,
}

pub struct HistoryPuller {
    pub(super) keys: Arc<Keys>,
    pub(super) peers: Arc<Peers>,
    pub(super) connections: Arc<Connections>,
    pub(super) heads: Heads,
    pub(super) sharing: Arc<Sharing>,
    pub(super) intake: Arc<Intake>,
    pub(super) database: Database,
    pub(super) tasks: Tasks,
    pub(super) holder_records: Arc<HolderRecords>,
}

impl HistoryPuller {
    /// Pulls the other side's tips, and at most one page of their ancestors. Returns whether anything has changed.
    pub async fn pull(&self, connection: &Arc<Connection>, interest: Interest) -> Result<bool, CallError> {
        let believed = self.holder_records.get(connection.device).tips;
        let PulledTips { tips, is_news } = if interest == Interest::OwnTips && connection.has(Feature::OwnTips) {
            self.pull_own_tips(connection).await?
        } else {
            self.pull_shared_tips(connection, interest).await?
        };
        let own = self.heads.tip_ids(self.keys.owner).map_err(database_failed)?;
        // Only an answer to `Publish` says that a head is on disk. Its absence from the tips says that it is not.
        let is_denied = believed == Some(tips_digest(&own)) && own.iter().any(|tip| !tips.contains(tip));
        if is_denied {
            self.holder_records.update(connection.device, |record| record.tips = None);
        }
        Ok(is_news || is_denied)
    }

    /// Pulls the next page of this owner's older heads, from whoever has one. Returns whether the history got longer.
    pub async fn pull_older(&self) -> io::Result<bool> {
        let own = BTreeSet::from([self.keys.owner]);
        let missing = self.heads.missing(&own)?;
        for connection in self.connections.to(&self.peers.own_holders()) {
            if let Err(error) = self.pull_page(&connection, missing.clone(), &own).await {
                tracing::debug!("a member gave no older heads: {error}");
            }
            // A session may have brought the same page meanwhile.
            if self.heads.missing(&own)? != missing {
                self.database.commit().await?;
                return Ok(true);
            }
        }
        Ok(false)
    }

    async fn pull_own_tips(&self, connection: &Arc<Connection>) -> Result<PulledTips, CallError> {
        let Response::Heads(heads) = connection.ask(&Request::OwnTips).await? else {
            return Err(CallError::UNEXPECTED);
        };
        let tips = heads.iter().map(Signed::id).collect();
        Ok(PulledTips { tips, is_news: self.take_heads(connection, heads).await })
    }

    async fn pull_shared_tips(
        &self,
        connection: &Arc<Connection>,
        interest: Interest,
    ) -> Result<PulledTips, CallError> {
        let Response::Tips(tips) = connection.ask(&Request::Tips).await? else { return Err(CallError::UNEXPECTED) };
        let owners = self.sharing.with_device(connection.device).owners;
        let is_unknown = |tip: &HeadId| matches!(self.heads.get(*tip), Ok(None));
        let unknown: Vec<_> = tips.iter().copied().filter(is_unknown).take(MAX_KNOWN_TIPS).collect();
        let mut is_news = false;
        for batch in unknown.chunks(MAX_HEADS) {
            is_news |= self.pull_page(connection, batch.to_vec(), &owners).await?;
        }
        if interest == Interest::Everything {
            let missing = self.heads.missing(&owners).map_err(database_failed)?;
            is_news |= self.pull_page(connection, missing, &owners).await?;
        }
        Ok(PulledTips { tips, is_news })
    }

    /// Pulls one page of `wanted` and their ancestors. Returns whether any was new.
    async fn pull_page(
        &self,
        connection: &Arc<Connection>,
        mut wanted: Vec<HeadId>,
        owners: &BTreeSet<OwnerId>,
    ) -> Result<bool, CallError> {
        if wanted.is_empty() {
            return Ok(false);
        }
        wanted.truncate(MAX_HEADS);
        let mut known = self.heads.tips_of(owners).map_err(database_failed)?;
        known.truncate(MAX_KNOWN_TIPS);
        let Response::Heads(heads) = connection.ask(&Request::Heads { wanted, known }).await? else {
            return Err(CallError::UNEXPECTED);
        };
        Ok(self.take_heads(connection, heads).await)
    }

    async fn take_heads(&self, connection: &Connection, mut heads: Vec<Signed<Head>>) -> bool {
        heads.truncate(MAX_HEADS);
        for signed in &heads {
            self.intake.note_later_format(connection.device, signed.body());
        }
        take_page(&self.tasks, &self.intake, heads, Intake::take_head).await
    }
}
