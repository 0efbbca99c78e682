//! Keeps this device's claim in step with what its folder relies on. The `heads` module says what a claim guarantees.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::disk::rows::Table;
use crate::format::claim::{Claim, MAX_CLAIMED};
use crate::format::head::MAX_PARENTS;
use crate::format::ids::{HeadId, PackId};
use crate::format::keys::Keys;
use crate::heads::Heads;
use crate::repository::index::{Database, Records};

/// What the changes that are in no snapshot yet may be made of.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Reliance {
    /// The bases are relied on too, and are not listed here.
    pub heads: BTreeSet<HeadId>,
    pub packs: BTreeSet<PackId>,
    /// There are more packs than a claim can list.
    pub is_open: bool,
}

impl Reliance {
    /// Adds heads, unless it has more than a claim can hold already. The oldest matter most.
    pub fn keep_heads(&mut self, heads: &BTreeSet<HeadId>) {
        if self.heads.len() <= MAX_PARENTS {
            self.heads.extend(heads);
        }
    }

    pub fn keep_packs(&mut self, packs: impl IntoIterator<Item = PackId>) {
        self.packs.extend(packs);
        self.is_open |= self.packs.len() > MAX_CLAIMED;
        if self.is_open {
            self.packs.clear();
        }
    }
}

pub struct Claims {
    keys: Arc<Keys>,
    database: Database,
    heads: Heads,
    records: Arc<Records>,
    /// It stays locked until the claim that follows from it is signed, and is locked before the records.
    reliance: Mutex<Reliance>,
}

impl Claims {
    pub fn open(keys: Arc<Keys>, database: Database, heads: Heads, records: Arc<Records>) -> io::Result<Self> {
        let reliance = database.rows().get(&Table::Reliance.key(&[]))?.unwrap_or_default();
        Ok(Self { keys, database, heads, records, reliance: Mutex::new(reliance) })
    }

    /// What the unpublished changes rely on.
    pub fn of_changes(&self) -> Reliance {
        self.reliance.lock().clone()
    }

    /// All that the folder relies on: its changes, its bases and its ignored files. It may be too much for a claim.
    pub fn of_folder(&self) -> Reliance {
        self.with_bases_and_shelter(&self.of_changes())
    }

    fn with_bases_and_shelter(&self, changes: &Reliance) -> Reliance {
        let shelter = self.records.shelter.get();
        let heads = &(&changes.heads | &shelter.heads) | &self.records.bases();
        Reliance { heads, packs: &changes.packs | &shelter.packs, is_open: changes.is_open }
    }

    /// As `change`, after the bases or the shelter have changed.
    pub fn renew(&self) -> io::Result<bool> {
        self.change(|_| {})
    }

    /// Changes what this device relies on, and signs a new claim if the current one says otherwise. Returns whether
    /// it did. The caller commits.
    pub fn change(&self, change: impl FnOnce(&mut Reliance)) -> io::Result<bool> {
        let mut reliance = self.reliance.lock();
        let before = reliance.clone();
        change(&mut reliance);
        if *reliance != before {
            self.database.rows().put(Table::Reliance.key(&[]), &*reliance);
        }

        let known = self.heads.claim(self.keys.device)?;
        let Reliance { heads, packs, is_open } = self.with_bases_and_shelter(&reliance);
        let claim = Claim {
            device: self.keys.device,
            counter: known.as_ref().map_or(0, |known| known.counter),
            heads,
            packs: (!is_open && packs.len() <= MAX_CLAIMED).then_some(packs),
        };
        let is_empty = claim.heads.is_empty() && claim.packs.as_ref().is_some_and(BTreeSet::is_empty);
        let is_current = known.map_or(is_empty, |known| known == claim);
        if is_current || self.records.require_bases().is_err() {
            return Ok(false);
        }
        let next = Claim { counter: claim.counter.saturating_add(1), ..claim };
        self.heads.add_claim(&self.keys.sign(&next), &next)
    }
}
