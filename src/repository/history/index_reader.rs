//! Reads the index files that this device did not write, from the heads down.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use derive_new::new;
use tokio::sync::{AcquireError, Semaphore, SemaphorePermit};
use tokio::time::Instant;

use super::log::History;
use super::tips::{Reach, TipSelector};
use crate::format::index::{IndexFile, Link};
use crate::format::keys::Keys;
use crate::format::record::Record;
use crate::heads::Heads;
use crate::repository::error::ReadError;
use crate::repository::holders::{HolderStatus, Outlook, Surveyor};
use crate::repository::index::{Database, Index, Packs, Writer};
use crate::repository::read::ChunkReader;
use crate::repository::tree::{Kind, Read};
use crate::runtime::{Event, Events, Tasks};

const FILES_AT_ONCE: usize = 8;
const COMMIT_EVERY: Duration = Duration::from_secs(3);

/// While this exists, no index file of another device is taken in.
pub struct IntakeStopped<'a> {
    _permit: Result<SemaphorePermit<'a>, AcquireError>,
}

#[derive(new)]
pub struct IndexReader {
    keys: Arc<Keys>,
    database: Database,
    heads: Heads,
    packs: Arc<Packs>,
    index: Arc<Index>,
    holders: Arc<HolderStatus>,
    surveyor: Arc<Surveyor>,
    reader: Arc<ChunkReader>,
    history: Arc<History>,
    tips: Arc<TipSelector>,
    tasks: Tasks,
    events: Events,
    /// One reading runs at a time.
    #[new(value = "Semaphore::new(1)")]
    readings: Semaphore,
}

impl IndexReader {
    pub async fn stop_intake(&self) -> IntakeStopped<'_> {
        IntakeStopped { _permit: self.readings.acquire().await }
    }

    /// Reads all that can be read. The error is that of the last file that could not.
    pub async fn read(self: &Arc<Self>) -> Result<(), ReadError> {
        self.read_queued(None).await
    }

    /// As `read`, for a caller that goes on with what there is. What cannot be read shows in the health.
    pub async fn try_read(self: &Arc<Self>) {
        if let Err(error) = self.read().await {
            tracing::debug!("part of the index cannot be read: {error}");
        }
    }

    /// As `try_read`, but only if some file has never been tried.
    pub async fn try_read_new(self: &Arc<Self>) -> io::Result<()> {
        if self.history.unread_indexes()?.iter().any(|link| self.packs.get(link.pack.id).pack.is_none()) {
            self.try_read().await;
        }
        Ok(())
    }

    /// As `read`, and also the files of superseded heads, as far as holders still have them.
    pub async fn read_with_released(self: &Arc<Self>) -> Result<(), ReadError> {
        self.surveyor.survey_all().await;
        let this = self.clone();
        let outlook = self.tasks.blocking(move || this.queue_superseded()).await?;
        self.read_queued(Some(&outlook)).await
    }

    fn queue_superseded(&self) -> io::Result<Outlook> {
        let outlook = self.holders.outlook();
        self.heads.each_head(self.keys.owner, |_, head| {
            if self.is_held(&outlook, &head.index) {
                self.index.queue_file(head.index)?;
            }
            Ok(())
        })?;
        Ok(outlook)
    }

    fn is_held(&self, outlook: &Outlook, link: &Link) -> bool {
        outlook.is_readable(link.pack, &self.packs.get(link.pack.id))
    }

    /// With an outlook, the released files that holders still have are among them.
    fn next_files(&self, released: Option<&Outlook>, failed: &[Link]) -> io::Result<Vec<Link>> {
        let mut links = Vec::new();
        for link in self.history.queued_indexes()?.into_iter().filter(|link| !failed.contains(link)) {
            if !self.history.is_released(link.pack.id)? || released.is_some_and(|outlook| self.is_held(outlook, &link))
            {
                links.push(link);
            }
        }
        links.truncate(FILES_AT_ONCE);
        Ok(links)
    }

    async fn read_queued(self: &Arc<Self>, released: Option<&Outlook>) -> Result<(), ReadError> {
        let _only_one = self.readings.acquire().await;
        let mut failed = Vec::new();
        let mut outcome = Ok(());
        let mut surveyed_for = BTreeSet::new();
        let mut committed_at = Instant::now();
        loop {
            let tips = self.history.tips()?;
            let links = self.next_files(released, &failed)?;
            if links.is_empty() {
                if outcome.is_err() && self.queue_fallbacks()? {
                    continue;
                }
                // The files have named packs that such a holder was not believed about.
                if !surveyed_for.is_empty() && self.surveyor.has_overflowing_holders() {
                    self.surveyor.survey_all().await;
                }
                self.database.commit().await?;
                return outcome;
            }
            // Fragments are stored before the head that leads to them, so a survey after the head sees them all.
            if surveyed_for != tips {
                surveyed_for = tips;
                self.surveyor.survey_all().await;
            }
            self.surveyor.ask_overflowing_holders(&links).await;
            for (&link, read) in links.iter().zip(self.reader.read_links(&links, Kind::Bulk).await) {
                if let Err(error) = self.decode_and_take(link, read).await {
                    // No absent holder is waited for. The folder relies on nothing in a file that was never read, and
                    // the reading is tried again whatever becomes of the pack.
                    self.packs.name_foreign(link.pack, &[]);
                    failed.push(link);
                    outcome = Err(error);
                }
            }
            // A recovery that is interrupted goes on from here.
            if committed_at.elapsed() >= COMMIT_EVERY {
                self.database.commit().await?;
                committed_at = Instant::now();
            }
        }
    }

    async fn decode_and_take(self: &Arc<Self>, link: Link, read: Read) -> Result<(), ReadError> {
        let bytes = read?;
        let this = self.clone();
        let take = move || Ok::<_, ReadError>(this.take(link, &IndexFile::decode(&bytes)?)?);
        self.tasks.blocking(take).await?;
        Ok(self.database.commit_if_large().await?)
    }

    /// An index file names those before it, so a tip's that cannot be read would hide all others. Returns whether
    /// there is another to try.
    fn queue_fallbacks(&self) -> io::Result<bool> {
        let mut has_new = false;
        for link in self.tips.among(Reach::Online).fallback_indexes()? {
            has_new |= self.index.queue_file(link)?;
        }
        Ok(has_new)
    }

    /// Enters what an index file says. It blocks.
    pub fn take(&self, link: Link, file: &IndexFile) -> io::Result<()> {
        let absent = self.holders.absent_since_surveyed();
        for (pack, table) in &file.packs {
            self.index.add_pack(*pack, table, Writer::Other { absent: &absent })?;
        }
        for snapshot in &file.snapshots {
            self.index.add_snapshot(snapshot.id(&self.keys), snapshot);
        }
        for &previous in &file.previous {
            self.index.queue_file(previous)?;
        }
        self.index.mark_file_read(link);
        self.index.revise();
        self.events.emit(Event::Index);
        Ok(())
    }
}
