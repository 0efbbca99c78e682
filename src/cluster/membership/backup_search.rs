//! Finds the best that is left of an owner's backup. `recover`, `drill` and `restore` all begin here.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::circle::{Circle, Peer, Peers};
use crate::cluster::news::HistoryPuller;
use crate::format::ids::HeadId;
use crate::format::text::{count, names};
use crate::heads::Heads;
use crate::net::Connections;
use crate::repository::ReadError;
use crate::repository::history::{Adopter, History, IndexReader, Orphans, Search, Selection, TipSelector};
use crate::repository::holders::{HolderStatus, Surveyor};
use crate::repository::index::Packs;
use crate::repository::read::ChunkReader;
use crate::repository::tree::Kind;

/// An index file that cannot be read may merely have been released. This many pages of heads are pulled to find out.
const PAGES_FOR_A_GAP: usize = 4;
/// A member that is connected may take this long to list a large store over a slow link.
const LONGEST_GREETING: Duration = Duration::from_secs(1800);

pub struct Best {
    /// The newest heads that can be read now.
    pub heads: BTreeSet<HeadId>,
    pub shortfall: Option<Shortfall>,
    /// Why part of the index behind those heads is still unread.
    pub gap: Option<ReadError>,
}

/// Why the newest snapshot that is known cannot be had.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Shortfall {
    /// The writers are the machines that made the snapshots.
    Unreadable { writers: Vec<String>, offline: Vec<String> },
    /// The snapshots are of a later release.
    LaterRelease { writers: Vec<String> },
    /// Holders have fragments, but no snapshot can be made of them.
    OnlyFragments { packs: usize, offline: Vec<String> },
}

impl std::fmt::Display for Shortfall {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let offline = match self {
            Self::LaterRelease { writers } => {
                return write!(
                    f,
                    "{} has a snapshot that takes a later release to read; upgrade kithfs",
                    names(writers)
                );
            }
            Self::Unreadable { writers, offline } => {
                write!(f, "the newest snapshot, which {} made, cannot be read.", names(writers))?;
                offline
            }
            Self::OnlyFragments { packs, offline } => {
                let pieces = count(*packs, "piece");
                write!(f, "the circle has {pieces} of this owner's backup, but none of the lists of its files.")?;
                offline
            }
        };
        match &offline[..] {
            [] => write!(f, " Every machine has answered, and they did not give enough of it")?,
            _ => write!(f, " It may be on {}; ask for that to be switched on", names(offline))?,
        }
        write!(f, ". A machine that is paused, or on a metered connection, gives nothing")
    }
}

impl Best {
    fn is_whole(&self) -> bool {
        !self.heads.is_empty() && self.shortfall.is_none() && self.gap.is_none()
    }
}

pub struct BackupSearch {
    pub(super) circle: Arc<Circle>,
    pub(super) peers: Arc<Peers>,
    pub(super) connections: Arc<Connections>,
    pub(super) heads: Heads,
    pub(super) puller: Arc<HistoryPuller>,
    pub(super) packs: Arc<Packs>,
    pub(super) holders: Arc<HolderStatus>,
    pub(super) surveyor: Arc<Surveyor>,
    pub(super) reader: Arc<ChunkReader>,
    pub(super) history: Arc<History>,
    pub(super) tips: Arc<TipSelector>,
    pub(super) index_reader: Arc<IndexReader>,
    pub(super) orphans: Arc<Orphans>,
    pub(super) adopter: Arc<Adopter>,
}

impl BackupSearch {
    /// For a command that stands in for the daemon, or a new device. Its time does not grow with the length of the
    /// history, but only with how far back the newest readable snapshot is.
    pub async fn search(&self) -> Result<Best, ReadError> {
        self.surveyor.survey_all().await;
        let mut best = self.read_newest().await?;
        if !best.is_whole() && self.connections.has_greetings_under_way() {
            self.connections.finish_greetings(LONGEST_GREETING).await;
            best = self.read_newest().await?;
        }
        if !best.is_whole() || self.lacks_a_pack() {
            best = self.read_released().await?;
        }
        self.seek_snapshots_without_heads(&best).await?;
        let gap = self.seek_packs_without_index(&best).await?;
        self.adopter.adopt().await?;
        Ok(self.describe(self.tips.for_reading()?, gap))
    }

    async fn seek_snapshots_without_heads(&self, best: &Best) -> Result<(), ReadError> {
        let orphans = &self.orphans;
        let is_offline = |writer| writer != self.circle.own_device() && !self.peers.is_online(writer);
        let is_damaged = best.heads.is_empty() || best.gap.is_some();
        if is_damaged || orphans.search(Search::Brief, is_offline).await? {
            orphans.search(Search::Snapshots, is_offline).await?;
        }
        Ok(())
    }

    /// Returns why part of the index is still unread.
    async fn seek_packs_without_index(&self, best: &Best) -> Result<Option<ReadError>, ReadError> {
        let gap = self.index_gap().await?;
        let has_hole = gap.is_some() || self.history.rest_on_released_index(&best.heads)?;
        if !has_hole && !self.lacks_a_pack() {
            return Ok(None);
        }
        // The packs that a lost index file listed have their own tables, and an upload that was cut short may have left a
        // copy of what is missing. Their writer is not waited for even if it is online, since it may not know of the
        // loss, or be unable to list them again.
        self.orphans.search(Search::Everything, |writer| writer != self.circle.own_device()).await?;
        self.orphans.search(Search::Released, |_| true).await?;
        self.index_gap().await
    }

    fn lacks_a_pack(&self) -> bool {
        let outlook = self.holders.outlook();
        let mut lacks_one = false;
        self.packs.each_in_use(|pack, state| lacks_one |= !outlook.is_readable_now(pack, state));
        lacks_one
    }

    /// A prune copies the index, and some content, into new packs. If those cannot be read, the ones that it released
    /// may still be on holders.
    async fn read_released(&self) -> Result<Best, ReadError> {
        for _ in 0..PAGES_FOR_A_GAP {
            if !self.puller.pull_older().await? {
                break;
            }
        }
        if let Err(error) = self.index_reader.read_with_released().await {
            tracing::debug!("part of the index cannot be read, released or not: {error}");
        }
        self.read_newest().await
    }

    /// Reads the index, and pulls older heads for as long as it takes them to find readable ones and to relate those.
    pub async fn read_newest(&self) -> Result<Best, ReadError> {
        let mut pages = 0;
        let mut tried = BTreeSet::new();
        loop {
            let gap = self.index_gap().await?;
            let selection = self.tips.for_reading()?;
            if tried.insert(selection.heads.clone()) && !self.can_list(&selection.heads).await? {
                continue;
            }
            let wants_more = selection.needs_older_heads
                || !self.heads.can_relate(&selection.heads)?
                || (gap.is_some() && pages < PAGES_FOR_A_GAP);
            if !wants_more || !self.puller.pull_older().await? {
                return Ok(self.describe(selection, gap));
            }
            pages += 1;
        }
    }

    /// Reads the top of each snapshot. Only that shows a rotten fragment, which the next selection then knows of.
    async fn can_list(&self, heads: &BTreeSet<HeadId>) -> Result<bool, ReadError> {
        let snapshots = self.history.snapshots_of(heads)?.unwrap_or_default();
        let tops = snapshots
            .iter()
            .flat_map(|(.., snapshot)| [snapshot.root.directory().and_then(|root| root.page), snapshot.links.page]);
        let pages: Vec<_> = tops.flatten().collect();
        Ok(self.reader.chunks(&pages, Kind::Tree).await.iter().all(Result::is_ok))
    }

    /// Returns once this device has all of its owner's heads that any member online has.
    pub async fn complete_history(&self) -> std::io::Result<()> {
        while self.puller.pull_older().await? {}
        Ok(())
    }

    /// Reads the index. A tip's own file that cannot be read is no gap: that tip is set aside.
    async fn index_gap(&self) -> Result<Option<ReadError>, ReadError> {
        let failure = self.index_reader.read().await.err();
        let tips = self.heads.tips(self.circle.own_owner())?;
        let has_gap = self.history.unread_indexes()?.iter().any(|link| tips.iter().all(|(_, tip)| tip.index != *link));
        Ok(failure.filter(|_| has_gap))
    }

    fn describe(&self, selection: Selection, gap: Option<ReadError>) -> Best {
        let name_of = |device| self.circle.name_of(device);
        let writers: BTreeSet<_> = selection.set_aside.iter().map(|(_, head)| head.device).collect();
        let later_writers = self.history.later_writers(self.circle.own_owner());
        let offline = self.peers.own_holders().into_iter().filter(|peer| !peer.is_online);
        // The machine that is being recovered is of no help, and a device never holds what it wrote.
        let may_help = |peer: &Peer| peer.owner != self.circle.own_owner() || !writers.contains(&peer.device);
        let offline = offline.filter(may_help).map(|peer| peer.name).collect();
        let orphans = if selection.heads.is_empty() { self.packs.all().len() } else { 0 };
        let shortfall = if !writers.is_empty() {
            Some(Shortfall::Unreadable { writers: writers.into_iter().map(name_of).collect(), offline })
        } else if !later_writers.is_empty() {
            Some(Shortfall::LaterRelease { writers: later_writers.into_iter().map(name_of).collect() })
        } else if orphans > 0 {
            Some(Shortfall::OnlyFragments { packs: orphans, offline })
        } else {
            None
        };
        Best { heads: selection.heads, shortfall, gap }
    }
}
