//! Reads the index files that this device did not write, from the heads down.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::chunk_index::Sorting;
use super::history::Listed;
use super::outlook::Outlook;
use super::reader::Kind;
use super::remote::Remote;
use super::{ReadError, blocking};
use crate::disk::rows::Table;
use crate::format::head::Head;
use crate::format::ids::SnapshotId;
use crate::format::index::{IndexFile, Link, Snapshot};
use crate::format::record::Record;

const AT_ONCE: usize = 8;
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
        self.heads.tips(self.keys.owner)?.iter().try_for_each(|(_, head)| self.queue_index(head.index))?;
        let (queued, mut unread) = (self.ledger.db.lock().all::<Link>(Table::UnreadIndex)?, Vec::new());
        for (_, link) in queued {
            let is_held = |outlook: &Outlook| outlook.is_readable(link.pack, &self.ledger.pack(link.pack.id));
            if !self.heads.is_dropped(self.keys.owner, link.pack.id.0)? || outlook.is_some_and(is_held) {
                unread.push(link);
            }
        }
        Ok(unread)
    }

    fn queue_index(&self, link: Link) -> io::Result<()> {
        let (mut rows, key) = (self.ledger.db.lock(), Table::UnreadIndex.key(&[&link.chunk.0]));
        if !rows.has(&Table::ReadIndex.key(&[&link.chunk.0]))? && !rows.has(&key)? {
            rows.put(key, &link);
        }
        Ok(())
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

    /// As `read_indexes`, and also those of superseded heads, as far as holders still have them.
    pub async fn read_released_indexes(self: &Arc<Self>) -> Result<(), ReadError> {
        self.survey_all().await;
        let remote = self.clone();
        let outlook = blocking(move || {
            let outlook = remote.outlook();
            remote.heads.each_head(remote.keys.owner, |_, &Head { index, .. }| {
                let is_held = outlook.is_readable(index.pack, &remote.ledger.pack(index.pack.id));
                if is_held { remote.queue_index(index) } else { Ok(()) }
            })?;
            io::Result::Ok(outlook)
        });
        self.read_unread(Some(&outlook.await?)).await
    }

    async fn read_unread(self: &Arc<Self>, released: Option<&Outlook>) -> Result<(), ReadError> {
        let _cataloguing = self.cataloguing.lock().await;
        let (mut failed, mut outcome, mut is_surveyed) = (Vec::new(), Ok(()), BTreeSet::new());
        loop {
            let tips = self.tips()?;
            let links: Vec<_> =
                self.unread(released)?.into_iter().filter(|link| !failed.contains(link)).take(AT_ONCE).collect();
            if links.is_empty() {
                self.commit().await?;
                return outcome;
            }
            // Fragments are stored before the head that leads to them, so a survey after the head sees them all.
            if std::mem::replace(&mut is_surveyed, tips.clone()) != tips {
                self.survey_all().await;
            }
            for (&link, read) in links.iter().zip(self.read_links(&links, Kind::Bulk).await) {
                let remote = self.clone();
                if let Err(error) = blocking(move || remote.take_index(link, &IndexFile::decode(&read?)?)).await {
                    self.ledger.change_pack(link.pack.id, |state| state.pack = Some(link.pack));
                    failed.push(link);
                    outcome = Err(error);
                }
            }
        }
    }

    fn take_index(&self, link: Link, file: &IndexFile) -> Result<(), ReadError> {
        file.packs.iter().try_for_each(|(pack, table)| self.ledger.add_pack(*pack, table, false))?;
        file.snapshots.iter().for_each(|snapshot| self.ledger.add_snapshot(snapshot.id(&self.keys), snapshot));
        file.previous.iter().try_for_each(|&previous| self.queue_index(previous))?;
        self.mark_index_read(link);
        self.net.changed();
        Ok(if self.ledger.db.is_large() { self.ledger.db.commit() } else { Ok(()) }?)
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

    /// The snapshot of the head that was made last. Unreachable is an error, never `None`.
    pub fn newest_snapshot(&self) -> Result<Option<Snapshot>, ReadError> {
        let Some((_, head)) = self.newest_head()? else { return Ok(None) };
        self.ledger.snapshot(head.snapshot)?.ok_or(ReadError::Unlisted).map(Some)
    }

    /// The snapshots of the tips, which cannot be forgotten.
    pub(super) fn current_snapshots(&self) -> io::Result<BTreeSet<SnapshotId>> {
        Ok(self.heads.tips(self.keys.owner)?.iter().map(|(_, head)| head.snapshot).collect())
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
