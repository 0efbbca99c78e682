//! What the device remembers about an import: where its disks were mounted, and whether it is repeated.

use std::io;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::import::{Import, ImportError, Imported, Memory};
use crate::disk::rows::Table;
use crate::format::text::count;
use crate::format::tree::Time;
use crate::repository::index::Database;
use crate::runtime::Clock;

/// `status` shows for this long that a repeat replaced files from elsewhere.
const NOTICE_LASTS: Duration = Duration::from_secs(14 * 86_400);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Source {
    pub import: Import,
    pub is_kept: bool,
    /// When the last import without a problem began.
    pub current_at: Option<Time>,
    pub problem: Option<String>,
    pub memory: Memory,
    /// What a repeat last replaced that this source had not put there, and when.
    notice: Option<(Time, String)>,
}

impl Source {
    fn new(import: Import) -> Self {
        Self { import, is_kept: false, current_at: None, problem: None, memory: Memory::default(), notice: None }
    }

    fn key(&self) -> Vec<u8> {
        Table::Source.key(&[&self.import.source, &[0], &self.import.destination.to_bytes()])
    }

    /// Whether a path is this source, as it was given or as it was last resolved.
    pub fn is_at(&self, path: &[u8]) -> bool {
        self.import.source == path || self.memory.resolved == path
    }

    pub fn is_kept_as(&self, import: &Import) -> bool {
        self.is_kept && self.import == *import
    }

    pub fn age(&self, clock: &Clock) -> Option<Duration> {
        self.current_at.map(|at| clock.age_of(at))
    }

    pub fn notice(&self, clock: &Clock) -> Option<String> {
        self.notice.as_ref().filter(|(at, _)| clock.age_of(*at) < NOTICE_LASTS).map(|(_, text)| text.clone())
    }

    /// Notes how an import with this record's options has ended.
    pub fn conclude(&mut self, began: Time, outcome: &Result<Imported, ImportError>) {
        self.problem = match outcome {
            Ok(imported) => imported.problems.first().cloned(),
            // It has shown nothing about the source, but part of what it found is not copied.
            Err(ImportError::Interrupted) => {
                self.current_at = None;
                return;
            }
            Err(error) => Some(error.to_string()),
        };
        if self.problem.is_none() {
            self.current_at = Some(began);
        }
    }

    /// A repeat has nobody to tell, so `status` does it.
    pub fn note_replaced(&mut self, imported: &Imported, now: Time) {
        if let Some(first) = imported.replaced.first() {
            let files = count(imported.replaced_count, "file");
            let text = format!("{files} that it had not put there, such as {first}; earlier snapshots have them");
            self.notice = Some((now, text));
        }
    }
}

/// Each method reads, changes and writes back as one step. The caller commits.
pub struct SourceRecords(Mutex<SourceTable>);

struct SourceTable(Database);

impl SourceTable {
    fn all(&self) -> io::Result<Vec<Source>> {
        Ok(self.0.rows().all(Table::Source)?.into_iter().map(|(_, source)| source).collect())
    }

    fn reload(&self, source: &Source) -> io::Result<Option<Source>> {
        self.0.rows().get(&source.key())
    }

    fn save(&self, source: &Source) {
        self.0.rows().put(source.key(), source);
    }

    fn delete(&self, source: &Source) {
        self.0.rows().delete(source.key());
    }
}

impl SourceRecords {
    pub fn new(database: Database) -> Self {
        Self(Mutex::new(SourceTable(database)))
    }

    pub fn kept(&self) -> io::Result<Vec<Source>> {
        let mut sources = self.0.lock().all()?;
        sources.retain(|source| source.is_kept);
        Ok(sources)
    }

    /// The record as it is stored now. None if it has been forgotten.
    pub fn reload(&self, source: &Source) -> io::Result<Option<Source>> {
        self.0.lock().reload(source)
    }

    /// Changes a record, unless it has been forgotten.
    pub fn update(&self, source: &Source, change: impl FnOnce(&mut Source)) -> io::Result<()> {
        let table = self.0.lock();
        if let Some(mut now) = table.reload(source)? {
            change(&mut now);
            table.save(&now);
        }
        Ok(())
    }

    /// Records an import that a command begins, and returns the record from before too. `resolved` is the source's
    /// path without links. With `keeps` it is repeated from now on.
    pub fn begin(&self, import: &Import, resolved: &[u8], keeps: bool) -> io::Result<(Source, Option<Source>)> {
        let table = self.0.lock();
        let is_same = |known: &Source| {
            known.import.destination == import.destination && (known.is_at(&import.source) || known.is_at(resolved))
        };
        let before = table.all()?.into_iter().find(is_same);
        let mut source = before.clone().unwrap_or_else(|| Source::new(import.clone()));
        if keeps && !source.is_kept_as(import) {
            table.delete(&source);
            source = Source { import: import.clone(), is_kept: true, current_at: None, problem: None, ..source };
        }
        table.save(&source);
        Ok((source, before))
    }

    /// Undoes `begin`, unless the source has been forgotten.
    pub fn undo(&self, source: &Source, before: Option<&Source>) -> io::Result<()> {
        let table = self.0.lock();
        if table.reload(source)?.is_some() {
            table.delete(source);
            if let Some(before) = before {
                table.save(before);
            }
        }
        Ok(())
    }

    /// An import that is not kept is remembered only for the sake of its disks.
    pub fn drop_if_needless(&self, source: &Source) -> io::Result<()> {
        let table = self.0.lock();
        if table.reload(source)?.is_some_and(|now| !now.is_kept && now.memory.mounts().next().is_none()) {
            table.delete(source);
        }
        Ok(())
    }

    /// Returns the records that it has deleted.
    pub fn forget(&self, path: &[u8]) -> io::Result<Vec<Source>> {
        let table = self.0.lock();
        let mut forgotten = table.all()?;
        forgotten.retain(|source| source.is_at(path));
        for source in &forgotten {
            table.delete(source);
        }
        Ok(forgotten)
    }
}
