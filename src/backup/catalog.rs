//! Reads the index files that this device did not write, from the heads down.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::chunk_index::Sorting;
use super::history::Listed;
use super::outlook::Outlook;
use super::reader::Kind;
use super::remote::Remote;
use super::tips::{self, Selector};
use super::{ReadError, blocking};
use crate::disk::rows::Table;
use crate::format::head::Head;
use crate::format::ids::{HeadId, SnapshotId};
use crate::format::index::{IndexFile, Link, Snapshot};
use crate::format::record::Record;

use crate::format::wire::{Request, Response, Source};
use crate::net::connection::Connection;

const AT_ONCE: usize = 8;
const COMMIT_EVERY: Duration = Duration::from_secs(3);
/// Long enough to fetch a few files first.
const SORT_AFTER: Duration = Duration::from_secs(30);

impl Remote {
    /// The index files that a head or another index file names, and that were not read yet. Released ones aside.
    pub fn unread_indexes(&self) -> io::Result<Vec<Link>> {
        self.unread(None)
    }

    /// Those that are lost for good aside.
    pub fn has_read_indexes(&self) -> io::Result<bool> {
        Ok(self.unread_indexes()?.iter().all(|link| self.ledger.pack(link.pack.id).is_written_off))
    }

    /// With an outlook, also the released ones that holders still have.
    fn unread(&self, outlook: Option<&Outlook>) -> io::Result<Vec<Link>> {
        self.heads.tips(self.keys.owner)?.iter().try_for_each(|(_, head)| self.queue_index(head.index).map(drop))?;
        let (queued, mut unread) = (self.ledger.db.lock().all::<Link>(Table::UnreadIndex)?, Vec::new());
        for (_, link) in queued {
            let is_held = |outlook: &Outlook| outlook.is_readable(link.pack, &self.ledger.pack(link.pack.id));
            if !self.heads.is_dropped(self.keys.owner, link.pack.id.0)? || outlook.is_some_and(is_held) {
                unread.push(link);
            }
        }
        Ok(unread)
    }

    /// Returns whether it is new.
    fn queue_index(&self, link: Link) -> io::Result<bool> {
        let (mut rows, key) = (self.ledger.db.lock(), Table::UnreadIndex.key(&[&link.chunk.0]));
        let is_new = !rows.has(&Table::ReadIndex.key(&[&link.chunk.0]))? && !rows.has(&key)?;
        if is_new {
            rows.put(key, &link);
        }
        Ok(is_new)
    }

    pub(super) fn mark_index_read(&self, link: Link) {
        self.ledger.change_pack(link.pack.id, |state| state.pack = Some(link.pack));
        let mut rows = self.ledger.db.lock();
        rows.put(Table::ReadIndex.key(&[&link.chunk.0]), &());
        rows.delete(Table::UnreadIndex.key(&[&link.chunk.0]));
    }

    /// Reads all that can be read. The error is that of the last file that could not.
    pub async fn read_indexes(self: &Arc<Self>) -> Result<(), ReadError> {
        self.read_unread(None).await
    }

    /// Reads them if some have never been tried. What cannot be read shows in the health.
    pub(super) async fn read_new_indexes(self: &Arc<Self>) -> io::Result<()> {
        if self.unread_indexes()?.iter().any(|link| self.ledger.pack(link.pack.id).pack.is_none())
            && let Err(error) = self.read_indexes().await
        {
            tracing::debug!("part of the index cannot be read: {error}");
        }
        Ok(())
    }

    /// As `read_indexes`, and also those of superseded heads, as far as holders still have them.
    pub async fn read_released_indexes(self: &Arc<Self>) -> Result<(), ReadError> {
        self.survey_all().await;
        let remote = self.clone();
        let outlook = blocking(move || {
            let outlook = remote.outlook();
            remote.heads.each_head(remote.keys.owner, |_, &Head { index, .. }| {
                let is_held = outlook.is_readable(index.pack, &remote.ledger.pack(index.pack.id));
                if is_held { remote.queue_index(index).map(drop) } else { Ok(()) }
            })?;
            io::Result::Ok(outlook)
        });
        self.read_unread(Some(&outlook.await?)).await
    }

    async fn read_unread(self: &Arc<Self>, released: Option<&Outlook>) -> Result<(), ReadError> {
        let _cataloguing = self.cataloguing.lock().await;
        let (mut failed, mut outcome, mut is_surveyed) = (Vec::new(), Ok(()), BTreeSet::new());
        let mut committed_at = Instant::now();
        loop {
            let tips = self.tips()?;
            let links: Vec<_> =
                self.unread(released)?.into_iter().filter(|link| !failed.contains(link)).take(AT_ONCE).collect();
            if links.is_empty() {
                if outcome.is_err() && self.queue_fallbacks()? {
                    continue;
                }
                if !is_surveyed.is_empty() && !self.overflowing_holders().is_empty() {
                    self.survey_all().await;
                }
                self.commit().await?;
                return outcome;
            }
            // Fragments are stored before the head that leads to them, so a survey after the head sees them all.
            if std::mem::replace(&mut is_surveyed, tips.clone()) != tips {
                self.survey_all().await;
            }
            self.ask_overflowing_holders(&links).await;
            for (&link, read) in links.iter().zip(self.read_links(&links, Kind::Bulk).await) {
                let remote = self.clone();
                let take = move || Ok::<_, ReadError>(remote.take_index(link, &IndexFile::decode(&read?)?)?);
                if let Err(error) = blocking(take).await {
                    self.ledger.change_pack(link.pack.id, |state| state.pack = Some(link.pack));
                    failed.push(link);
                    outcome = Err(error);
                }
            }
            // A recovery that is interrupted goes on from here.
            if committed_at.elapsed() >= COMMIT_EVERY {
                self.commit().await?;
                committed_at = Instant::now();
            }
        }
    }

    /// An index file names those before it, so a tip's that cannot be read would hide all others. Returns whether
    /// there is another to try.
    fn queue_fallbacks(&self) -> io::Result<bool> {
        let mut has_new = false;
        for link in Selector::among_online(self).fallback_indexes()? {
            has_new |= self.queue_index(link)?;
        }
        Ok(has_new)
    }

    fn overflowing_holders(&self) -> Vec<Arc<Connection>> {
        let peers = self.net.peers().into_iter().filter(|peer| self.standing(peer.device).has_too_many_unnamed);
        peers.filter_map(|peer| peer.connection).collect()
    }

    /// Only part of what such a holder lists is believed, so it is asked for each index file by name.
    async fn ask_overflowing_holders(&self, links: &[Link]) {
        for connection in self.overflowing_holders() {
            for link in links {
                let request = Request::Ask { owner: self.keys.owner, pack: link.pack.id };
                if let Ok(Response::Held { fragment: Some((index, rank)), .. }) = connection.ask(&request).await {
                    self.ledger.add_holding(link.pack.id, Source { device: connection.device, index }, rank);
                }
            }
        }
    }

    pub(super) fn take_index(&self, link: Link, file: &IndexFile) -> io::Result<()> {
        file.packs.iter().try_for_each(|(pack, table)| self.ledger.add_pack(*pack, table, false))?;
        file.snapshots.iter().for_each(|snapshot| self.ledger.add_snapshot(snapshot.id(&self.keys), snapshot));
        file.previous.iter().try_for_each(|&previous| self.queue_index(previous).map(drop))?;
        self.mark_index_read(link);
        self.tip_memory.invalidate();
        self.net.changed();
        if self.ledger.db.is_large() { self.ledger.db.commit() } else { Ok(()) }
    }

    /// Runs for ever.
    pub async fn keep_index_sorted(self: Arc<Self>) {
        let mut sorting = self.ledger.chunks.sorting.subscribe();
        while sorting.wait_for(|&now| now != Sorting::Done).await.is_ok() {
            _ = tokio::time::timeout(SORT_AFTER, sorting.wait_for(|&now| now == Sorting::Pressing)).await;
            let remote = self.clone();
            if let Err(error) = blocking(move || remote.ledger.chunks.sort()).await {
                tracing::warn!("sorting the index failed: {error}");
                tokio::time::sleep(SORT_AFTER).await;
            }
        }
    }

    /// The last made of the heads that the folder should descend from, with its snapshot. Unreachable is an error,
    /// never `None`.
    pub fn newest_usable(&self) -> Result<Option<(HeadId, Head, Snapshot)>, ReadError> {
        let selection = tips::for_folder(self)?;
        if selection.heads.is_empty() && selection.set_aside.is_empty() {
            return Ok(None);
        }
        self.snapshots_of(&selection.heads)?.and_then(|mut all| all.pop()).ok_or(ReadError::Unlisted).map(Some)
    }

    pub fn newest_snapshot(&self) -> Result<Option<Snapshot>, ReadError> {
        Ok(self.newest_usable()?.map(|(.., snapshot)| snapshot))
    }

    /// The snapshots of the tips, and of the heads that stand in for tips. They cannot be forgotten.
    pub(super) fn current_snapshots(&self) -> io::Result<BTreeSet<SnapshotId>> {
        let mut current = BTreeSet::new();
        for id in &self.tips()? | &tips::for_folder(self)?.heads {
            current.extend(self.heads.open(id)?.map(|head| head.snapshot));
        }
        Ok(current)
    }

    /// Those that are forgotten, or those that are not, in the order in which they were made.
    pub fn snapshots(&self, are_forgotten: bool) -> io::Result<Vec<Listed>> {
        let (current, mut listed) = (self.current_snapshots()?, Vec::new());
        for (id, snapshot) in self.ledger.snapshots()? {
            let is_forgotten = !current.contains(&id) && self.heads.is_dropped(self.keys.owner, id.0)?;
            listed.extend((is_forgotten == are_forgotten).then_some((id, snapshot)));
        }
        Ok(listed)
    }
}
