//! What the heads say of each pack and snapshot that was ever dropped.

use std::io;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::disk::rows::{Rows, Table};
use crate::format::head::{Head, Pruning};
use crate::format::ids::{DeviceId, HeadId, OwnerId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stage {
    /// The pack is released, or the snapshot forgotten.
    Dropped,
    /// The pack is released, and that has ended on this device. This is its tombstone.
    Ended,
    /// The pack is revived, or the snapshot remembered.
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

    /// The highest counter wins, and taking back wins a tie. So the order in which heads come makes no difference.
    fn precedence(&self) -> impl Ord {
        (self.counter, !self.is_dropped(), self.head)
    }
}

pub(super) fn key(owner: OwnerId, id: [u8; 32]) -> Vec<u8> {
    Table::Fate.key(&[&owner.0, &id])
}

/// The key of how long a release has been watched.
pub(super) fn release_key(owner: OwnerId, release: HeadId) -> Vec<u8> {
    Table::Release.key(&[&owner.0, &release.0])
}

pub fn fate(rows: &Rows, owner: OwnerId, id: [u8; 32]) -> io::Result<Option<Fate>> {
    rows.get(&key(owner, id))
}

/// The counter and the id of the latest head that ends a prune.
pub(super) fn last_prune(rows: &Rows, owner: OwnerId) -> io::Result<Option<(u64, HeadId)>> {
    rows.get(&Table::LastPrune.key(&[&owner.0]))
}

/// The ids of the packs and snapshots that a head names, each with what it says of it.
fn decisions(pruning: &Pruning) -> impl Iterator<Item = ([u8; 32], Stage)> {
    let released = pruning.released.iter().map(|pack| (pack.0, Stage::Dropped));
    let forgotten = pruning.forgotten.iter().map(|snapshot| (snapshot.0, Stage::Dropped));
    let revived = pruning.revived.iter().map(|pack| (pack.0, Stage::TakenBack));
    let remembered = pruning.remembered.iter().map(|snapshot| (snapshot.0, Stage::TakenBack));
    released.chain(forgotten).chain(revived).chain(remembered)
}

/// Notes what a new head decides, and starts the grace of what it releases.
pub(super) fn enter(rows: &mut Rows, id: HeadId, head: &Head) -> io::Result<()> {
    let Head { owner, device, counter, ref pruning, .. } = *head;
    for (subject, stage) in decisions(pruning) {
        let new = Fate { stage, head: id, device, counter };
        if fate(rows, owner, subject)?.is_none_or(|known| known.precedence() < new.precedence()) {
            rows.put(key(owner, subject), &new);
        }
    }
    if !pruning.released.is_empty() {
        rows.put(release_key(owner, id), &Duration::ZERO);
    }
    if pruning.honoured.is_some() && last_prune(rows, owner)?.is_none_or(|last| last < (counter, id)) {
        rows.put(Table::LastPrune.key(&[&owner.0]), &(counter, id));
    }
    Ok(())
}
