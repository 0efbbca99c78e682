//! What the device remembers about an import: where its disks were mounted, and whether it is repeated.

use std::io;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use crate::backup::import::{Import, ImportError, Imported, Memory};
use crate::disk::db::Db;
use crate::disk::rows::{Rows, Table};
use crate::format::text::count;
use crate::format::tree::Time;

/// `status` shows for this long that a repeat replaced files from elsewhere.
const NOTICE_LASTS: Duration = Duration::from_secs(14 * 86_400);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Source {
    pub import: Import,
    pub is_kept: bool,
    /// When the last import without a problem began.
    pub current_at: Option<Time>,
    pub problem: Option<String>,
    pub(super) memory: Memory,
    /// What a repeat last replaced that this source had not put there, and when.
    notice: Option<(Time, String)>,
}

fn age_of(time: Time) -> Duration {
    SystemTime::from(time).elapsed().unwrap_or_else(|ahead| ahead.duration())
}

impl Source {
    pub(super) fn new(import: Import) -> Self {
        Self { import, is_kept: false, current_at: None, problem: None, memory: Memory::default(), notice: None }
    }

    pub(super) fn all(db: &Db<Rows>) -> io::Result<Vec<Self>> {
        Ok(db.lock().all(Table::Source)?.into_iter().map(|(_, source)| source).collect())
    }

    fn key(&self) -> Vec<u8> {
        Table::Source.key(&[&self.import.source, &[0], &self.import.destination.to_bytes()])
    }

    /// The record as it is stored now.
    pub(super) fn reload(&self, db: &Db<Rows>) -> io::Result<Option<Self>> {
        db.lock().get(&self.key())
    }

    pub(super) fn save(&self, db: &Db<Rows>) {
        db.lock().put(self.key(), self);
    }

    pub(super) fn delete(&self, db: &Db<Rows>) {
        db.lock().delete(self.key());
    }

    /// Whether a path is this source, as it was given or as it was last resolved.
    pub(super) fn is_at(&self, path: &[u8]) -> bool {
        self.import.source == path || self.memory.resolved == path
    }

    pub fn age(&self) -> Option<Duration> {
        self.current_at.map(age_of)
    }

    pub fn notice(&self) -> Option<&str> {
        self.notice.as_ref().filter(|(at, _)| age_of(*at) < NOTICE_LASTS).map(|(_, text)| text.as_str())
    }

    /// Notes how an import with this record's options has ended.
    pub(super) fn conclude(&mut self, began: SystemTime, outcome: &Result<Imported, ImportError>) {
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
            self.current_at = Some(began.into());
        }
    }

    /// A repeat has nobody to tell, so `status` does it.
    pub(super) fn note_replaced(&mut self, imported: &Imported) {
        if let Some(first) = imported.replaced.first() {
            let files = count(imported.replaced_count, "file");
            let text = format!("{files} that it had not put there, such as {first}; earlier snapshots have them");
            self.notice = Some((SystemTime::now().into(), text));
        }
    }
}
