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

fn problem_of(outcome: &Result<Imported, ImportError>) -> Option<String> {
    outcome.as_ref().map_or_else(|error| Some(error.to_string()), |it| it.problems.first().cloned())
}

pub fn complaint(import: &Import, problem: &str) -> String {
    format!("the kept import of {} has a problem: {problem}", shown(path_in(&import.source)))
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
        self.run(import, keeps, meter)
    }

    fn run(&self, import: &Import, keeps: bool, meter: &Meter) -> Result<Imported, ImportError> {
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
            source.problem = problem_of(&outcome);
            source.current_at = if source.problem.is_none() { Some(began.into()) } else { source.current_at };
        }
        if is_known || source.is_kept || !source.mounts.is_empty() {
            self.db().lock().put(key(import), &source);
            self.db().commit()?;
        }
        outcome
    }

    /// Repeats the kept imports, and returns the first problem. All are noted for `status`. It blocks.
    pub fn repeat(&self) -> io::Result<Option<String>> {
        let ((meter, _watching), mut first) = (tokio::sync::watch::channel(Default::default()), None);
        for listed in self.kept()? {
            let _importing = self.importing.lock();
            // It may have been forgotten, or given other options, while this waited.
            let now: Option<Source> = self.db().lock().get(&key(&listed.import))?;
            let Some(Source { import, is_kept: true, .. }) = now else { continue };
            let problem = problem_of(&self.run(&import, false, &meter));
            first = first.or(problem.map(|problem| complaint(&import, &problem)));
        }
        Ok(first)
    }

    /// `sync`, with what was written to the kept sources.
    pub async fn sync(self: &Arc<Self>, limit: Duration, meter: &Meter) -> super::Result<Synced> {
        if self.kept()?.is_empty() {
            return self.uploader.sync(limit, meter).await;
        }
        let started = Instant::now();
        let left = || limit.saturating_sub(started.elapsed());
        let attempt = async || -> super::Result<Synced> {
            report(meter, "reading the kept imports", 0, 0);
            let sources = self.clone();
            let Ok(problem) = timeout(left(), blocking(move || sources.repeat())).await else {
                self.uploader.hurry(self.uploader.folder.volume.totals().changed);
                return Ok(Synced::NotBackedUp("the kept imports are still being read; the daemon goes on".into()));
            };
            Ok(match (problem?, self.uploader.sync(left(), meter).await?) {
                (Some(problem), Synced::Safe | Synced::Degraded) => Synced::NotBackedUp(problem),
                (_, synced) => synced,
            })
        };
        let synced = attempt().await?;
        // The first may only have found out what the holders have lost.
        let has_losses = self.uploader.folder.remote.ledger.losses.get().missing_files > 0;
        if has_losses && !left().is_zero() { attempt().await } else { Ok(synced) }
    }

    /// Forgets every import of a source, and returns how many there were. What they copied stays. It blocks.
    pub fn forget(&self, source: &[u8]) -> io::Result<usize> {
        let _importing = self.importing.lock();
        let known = self.db().lock().scan::<Source>(&Table::Source.key(&[source, &[0]]), &[], usize::MAX)?;
        known.iter().for_each(|(_, source)| self.db().lock().delete(key(&source.import)));
        self.db().commit().map(|()| known.len())
    }
}
