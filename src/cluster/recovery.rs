//! Finds the best that is left of an owner's backup. `recover`, `drill` and `restore` all begin here.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::history::pull_older_heads;
use crate::backup::orphans::{Orphans, Search};
use crate::backup::reader::Kind;
use crate::backup::remote::Remote;
use crate::backup::tips::{self, Selection};
use crate::backup::{ReadError, blocking};
use crate::format::ids::HeadId;
use crate::format::text::{count, names};

/// An index file that cannot be read may merely have been released. This many pages of heads are pulled to find out.
const PAGES_FOR_A_GAP: usize = 4;
/// A member that is connected may take this long to list a large store over a slow link.
const LONGEST_GREETING: Duration = Duration::from_secs(1800);

pub struct Best {
    /// The newest that can be read now.
    pub heads: BTreeSet<HeadId>,
    pub shortfall: Option<Shortfall>,
    /// Why part of the index behind those heads is still unread.
    pub gap: Option<ReadError>,
}

/// Why the newest snapshot that is known cannot be had.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Shortfall {
    /// With the machines that made the snapshots.
    Unreadable { writers: Vec<String>, offline: Vec<String> },
    /// The same, for snapshots of a later release.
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

/// For a command that stands in for the daemon, or a new device. Its time does not grow with the length of the history,
/// but only with how far back the newest readable snapshot is.
pub async fn search(remote: &Arc<Remote>) -> Result<Best, ReadError> {
    remote.survey_all().await;
    let mut best = read_newest(remote).await?;
    if !best.is_whole() && remote.net.has_greetings_under_way() {
        remote.net.finish_greetings(LONGEST_GREETING).await;
        best = read_newest(remote).await?;
    }
    let orphans = Orphans(remote);
    let is_offline = |writer| writer != remote.keys.device && remote.net.connection(writer).is_none();
    let is_damaged = best.heads.is_empty() || best.gap.is_some();
    if is_damaged || orphans.search(Search::Brief, is_offline).await? {
        orphans.search(Search::Snapshots, is_offline).await?;
    }
    let mut gap = index_gap(remote).await?;
    if gap.is_some() {
        // The packs that a lost index file listed have their own tables.
        orphans.search(Search::Everything, is_offline).await?;
        gap = index_gap(remote).await?;
    }
    let adopting = remote.clone();
    blocking(move || Orphans(&adopting).adopt()).await?;
    Ok(describe(remote, tips::for_reading(remote)?, gap))
}

/// Reads the index, and pulls older heads for as long as it takes them to find readable ones and to relate those.
pub async fn read_newest(remote: &Arc<Remote>) -> Result<Best, ReadError> {
    let mut pages = 0;
    let mut tried = BTreeSet::new();
    loop {
        let gap = index_gap(remote).await?;
        let selection = tips::for_reading(remote)?;
        if tried.insert(selection.heads.clone()) && !can_list(remote, &selection.heads).await? {
            continue;
        }
        let wants_more = selection.needs_older_heads
            || !remote.heads.can_relate(&selection.heads)?
            || (gap.is_some() && pages < PAGES_FOR_A_GAP);
        if !wants_more || !pull_older_heads(remote).await? {
            return Ok(describe(remote, selection, gap));
        }
        pages += 1;
    }
}

/// Reads the top of each snapshot. Only that shows a rotten fragment, which the next selection then knows of.
async fn can_list(remote: &Arc<Remote>, heads: &BTreeSet<HeadId>) -> Result<bool, ReadError> {
    let snapshots = remote.snapshots_of(heads)?.unwrap_or_default();
    let tops = snapshots.iter().flat_map(|(.., it)| [it.root.directory().and_then(|root| root.page), it.links.page]);
    let pages: Vec<_> = tops.flatten().collect();
    Ok(remote.chunks(&pages, Kind::Tree).await.iter().all(Result::is_ok))
}

/// Returns once this device has all of its owner's heads that any member online has.
pub async fn complete_history(remote: &Remote) -> std::io::Result<()> {
    while pull_older_heads(remote).await? {}
    Ok(())
}

/// Reads the index. A tip's own file that cannot be read is no gap: that tip is set aside.
async fn index_gap(remote: &Arc<Remote>) -> Result<Option<ReadError>, ReadError> {
    let failure = remote.read_indexes().await.err();
    let tips = remote.heads.tips(remote.keys.owner)?;
    let has_gap = remote.unread_indexes()?.iter().any(|link| tips.iter().all(|(_, tip)| tip.index != *link));
    Ok(failure.filter(|_| has_gap))
}

impl Best {
    fn is_whole(&self) -> bool {
        !self.heads.is_empty() && self.shortfall.is_none() && self.gap.is_none()
    }
}

fn describe(remote: &Arc<Remote>, selection: Selection, gap: Option<ReadError>) -> Best {
    let name_of = |device| remote.net.circle.roster().name_of(device);
    let writers: BTreeSet<_> = selection.set_aside.iter().map(|(_, head)| head.device).collect();
    let later_writers = remote.later_writers(remote.keys.owner);
    let offline = remote.net.peers().into_iter().filter(|peer| peer.connection.is_none());
    // The machine that is being recovered is of no help, and a device never holds what it wrote.
    let may_help = |peer: &crate::net::Peer| peer.owner != remote.keys.owner || !writers.contains(&peer.device);
    let offline = offline.filter(may_help).map(|peer| peer.name).collect();
    let orphans = if selection.heads.is_empty() { remote.ledger.all_packs().len() } else { 0 };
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
