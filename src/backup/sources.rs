//! What the device remembers about imports: where their disks were mounted, and which it repeats.

use std::collections::BTreeSet;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use tokio::time::timeout;

use super::import::{Import, ImportError, Imported, Importer};
use super::sync::Synced;
use super::uploader::Uploader;
use super::{Meter, blocking, report};
use crate::disk::db::Db;
use crate::disk::files::{path_in, shown};
use crate::disk::rows::{Rows, Table};
use crate::format::tree::Time;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Source {
    pub import: Import,
    pub is_kept: bool,
    /// When the last import without a problem began.
    pub current_at: Option<Time>,
    pub problem: Option<String>,
    mounts: BTreeSet<ByteBuf>,
}

pub struct Sources {
    uploader: Arc<Uploader>,
    own_paths: Vec<PathBuf>,
    importing: Mutex<()>,
}

fn key(import: &Import) -> Vec<u8> {
    Table::Source.key(&[&import.source, &[0], &import.destination.to_bytes()])
}

impl Sources {
    pub fn new(uploader: Arc<Uploader>, own_paths: Vec<PathBuf>) -> Arc<Self> {
        Arc::new(Self { uploader, own_paths, importing: Mutex::new(()) })
    }

    fn db(&self) -> &Db<Rows> {
        &self.uploader.folder.remote.ledger.db
    }

    pub fn kept(&self) -> io::Result<Vec<Source>> {
        Ok(self
            .db()
            .lock()
            .all::<Source>(Table::Source)?
            .into_iter()
            .map(|(_, source)| source)
            .filter(|it| it.is_kept)
            .collect())
    }

    /// Imports once. With `keeps` it is repeated from now on, with these options. It blocks.
    pub fn import(&self, import: &Import, keeps: bool, meter: &Meter) -> Result<Imported, ImportError> {
        let _importing = self.importing.lock();
        let overlaps = |other: &&Source| {
            let (ours, theirs) = (&import.destination.0, &other.import.destination.0);
            other.import.source != import.source
                && (ours == theirs
                    || (ours.starts_with(theirs) && other.import.deletes)
                    || (theirs.starts_with(ours) && import.deletes))
        };
        if let Some(Source { import: other, .. }) = self.kept()?.iter().find(overlaps) {
            let (destination, source) = (&other.destination, shown(path_in(&other.source)));
            return Err(
                io::Error::other(format!("{destination} is the kept copy of {source}; give another DEST")).into()
            );
        }
        let known: Option<Source> = self.db().lock().get(&key(import))?;
        let fresh = || Source {
            import: import.clone(),
            is_kept: false,
            current_at: None,
            problem: None,
            mounts: BTreeSet::new(),
        };
        let (is_known, mut source, began) = (known.is_some(), known.unwrap_or_else(fresh), SystemTime::now());
        let outcome = Importer::run(&self.uploader, import, &self.own_paths, &mut source.mounts, meter);
        if keeps && !matches!(outcome, Err(ImportError::Source(_))) {
            (source.is_kept, source.import) = (true, import.clone());
        }
        if source.import == *import {
            source.problem =
                outcome.as_ref().map_or_else(|error| Some(error.to_string()), |it| it.problems.first().cloned());
            source.current_at = if source.problem.is_none() { Some(began.into()) } else { source.current_at };
        }
        if is_known || source.is_kept || !source.mounts.is_empty() {
            self.db().lock().put(key(import), &source);
            self.db().commit()?;
        }
        outcome
    }

    /// Repeats the kept imports. Their problems are noted for `status`. It blocks.
    pub fn repeat(&self) -> io::Result<()> {
        let (meter, _watching) = tokio::sync::watch::channel(Default::default());
        for source in self.kept()? {
            if self.db().lock().has(&key(&source.import))? {
                _ = self.import(&source.import, false, &meter);
            }
        }
        Ok(())
    }

    /// `sync`, with what was written to the kept sources.
    pub async fn sync(self: &Arc<Self>, limit: Duration, meter: &Meter) -> super::Result<Synced> {
        let (sources, started) = (self.clone(), Instant::now());
        if !self.kept()?.is_empty() {
            report(meter, "reading the kept imports", 0, 0);
            let Ok(repeated) = timeout(limit, blocking(move || sources.repeat())).await else {
                return Ok(Synced::NotBackedUp(
                    "the kept imports are still being read; the daemon goes on with it".into(),
                ));
            };
            repeated?;
        }
        self.uploader.sync(limit.saturating_sub(started.elapsed()), meter).await
    }

    /// Forgets every import of a source, and returns how many there were. What they copied stays. It blocks.
    pub fn forget(&self, source: &[u8]) -> io::Result<usize> {
        let _importing = self.importing.lock();
        let known = self.db().lock().scan::<Source>(&Table::Source.key(&[source, &[0]]), &[], usize::MAX)?;
        known.iter().for_each(|(_, source)| self.db().lock().delete(key(&source.import)));
        self.db().commit().map(|()| known.len())
    }
}
