//! What the heads say of each pack and snapshot that was ever dropped.

use std::io;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::graph::Heads;
use crate::disk::rows::{Rows, Table};
use crate::format::head::Head;
use crate::format::ids::{DeviceId, HeadId, OwnerId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stage {
    /// Released, or forgotten.
    Dropped,
    /// Released, and this device's grace has passed: the pack's tombstone.
    Ended,
    /// Revived, or remembered.
    TakenBack,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Fate {
    pub stage: Stage,
    pub head: HeadId,
    pub device: DeviceId,
    pub(super) counter: u64,
}

impl Fate {
    pub fn is_dropped(&self) -> bool {
        self.stage != Stage::TakenBack
    }

    /// The same on every device, whatever the order in which the heads came.
    fn precedence(&self) -> impl Ord {
        (self.counter, !self.is_dropped(), self.head)
    }
}

pub(super) fn key(owner: OwnerId, id: [u8; 32]) -> Vec<u8> {
    Table::Fate.key(&[&owner.0, &id])
}

/// Notes what a new head decides, and starts the grace of what it releases.
pub(super) fn enter(rows: &mut Rows, id: HeadId, head: &Head) -> io::Result<()> {
    let Head { owner, device, counter, ref pruning, .. } = *head;
    let dropped = pruning.released.iter().map(|it| it.0).chain(pruning.forgotten.iter().map(|it| it.0));
    let taken_back = pruning.revived.iter().map(|it| it.0).chain(pruning.remembered.iter().map(|it| it.0));
    for (subject, stage) in dropped.map(|it| (it, Stage::Dropped)).chain(taken_back.map(|it| (it, Stage::TakenBack))) {
        let fate = Fate { stage, head: id, device, counter };
        if rows.get::<Fate>(&key(owner, subject))?.is_none_or(|known| known.precedence() < fate.precedence()) {
            rows.put(key(owner, subject), &fate);
        }
    }
    if !pruning.released.is_empty() {
        rows.put(Table::Release.key(&[&owner.0, &id.0]), &Duration::ZERO);
    }
    let last_prune = Table::LastPrune.key(&[&owner.0]);
    if pruning.honoured.is_some() && rows.get::<(u64, HeadId)>(&last_prune)?.is_none_or(|last| last < (counter, id)) {
        rows.put(last_prune, &(counter, id));
    }
    Ok(())
}

pub fn fate(rows: &Rows, owner: OwnerId, id: [u8; 32]) -> io::Result<Option<Fate>> {
    rows.get(&key(owner, id))
}

impl Heads {
    /// Of a pack or of a snapshot. None if no head has named it.
    pub fn fate(&self, owner: OwnerId, id: [u8; 32]) -> io::Result<Option<Fate>> {
        fate(&self.0.lock(), owner, id)
    }

    pub fn is_dropped(&self, owner: OwnerId, id: [u8; 32]) -> io::Result<bool> {
        Ok(self.fate(owner, id)?.is_some_and(|fate| fate.is_dropped()))
    }
}
