//! Reads the index files that this device did not write, from the heads down.

use std::io;
use std::sync::Arc;

use super::reader::Kind;
use super::remote::Remote;
use super::{ReadError, blocking};
use crate::disk::rows::Table;
use crate::format::index::{IndexFile, Link, Snapshot};
use crate::format::record::Record;

const AT_ONCE: usize = 8;

impl Remote {
    /// The index files that a head or another index file names, and that were not read yet.
    pub fn unread_indexes(&self) -> io::Result<Vec<Link>> {
        self.heads.tips(self.keys.owner)?.iter().try_for_each(|(_, head)| self.queue_index(head.index))?;
        Ok(self.ledger.db.lock().all(Table::UnreadIndex)?.into_iter().map(|(_, link)| link).collect())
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
        let _cataloguing = self.cataloguing.lock().await;
        let (mut failed, mut outcome, mut is_surveyed) = (Vec::new(), Ok(()), Vec::new());
        loop {
            let tips: Vec<_> = self.heads.tips(self.keys.owner)?.iter().map(|(signed, _)| signed.id()).collect();
            let links: Vec<_> =
                self.unread_indexes()?.into_iter().filter(|link| !failed.contains(link)).take(AT_ONCE).collect();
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

    /// The snapshot of the head that was made last. Unreachable is an error, never `None`.
    pub fn newest_snapshot(&self) -> Result<Option<Snapshot>, ReadError> {
        let Some((_, head)) = self.newest_head()? else { return Ok(None) };
        self.ledger.snapshot(head.counter, head.snapshot)?.ok_or(ReadError::Unlisted).map(Some)
    }
}
