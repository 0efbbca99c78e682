//! The heads of the owners that this device holds for. A head supersedes only its own ancestors, and those that nothing
//! supersedes are the tips.

use std::collections::{BTreeSet, HashSet, VecDeque};
use std::io;
use std::sync::Arc;

use super::fates::{self, Fate};
use crate::disk::db::Db;
use crate::disk::rows::{Rows, Table, id_in, number_in};
use crate::format::head::{Head, MAX_PARENTS};
use crate::format::ids::{HeadId, OwnerId};
use crate::format::record::Signed;
use crate::format::wire::{FULL_PAGE_BYTES, MAX_HEADS};

/// One head can merge this many.
const MAX_TIPS_PER_OWNER: usize = MAX_PARENTS;
/// This limits the sum of the weights of an owner's heads.
const MAX_WEIGHT_PER_OWNER: u32 = 1 << 22;
/// Only a few missing heads of each owner are asked for at once, so that none crowds out the rest.
const MISSING_PER_OWNER: usize = 8;

/// All of its state is in the device's database, so a clone is another handle on the same heads.
#[derive(Clone)]
pub struct Heads(pub Arc<Db<Rows>>);

/// A head counts once, and once more for every eight parents, packs or snapshots that it names.
fn weight(head: &Head) -> u32 {
    1 + (head.pruning.count() + head.parents.len()) as u32 / 8
}

fn head_key(id: HeadId) -> Vec<u8> {
    Table::Head.key(&[&id.0])
}

fn unarchived_key(owner: OwnerId, counter: u64, id: HeadId) -> Vec<u8> {
    Table::Unarchived.key(&[&owner.0, &counter.to_be_bytes(), &id.0])
}

/// Up to `limit` of the heads that a table lists for an owner.
fn listed_in(rows: &Rows, table: Table, owner: OwnerId, limit: usize) -> io::Result<Vec<HeadId>> {
    let found = rows.scan::<()>(&table.key(&[&owner.0]), &[], limit)?;
    Ok(found.iter().map(|(id, ())| HeadId(id_in(id))).collect())
}

impl Heads {
    pub fn new(db: Arc<Db<Rows>>) -> Self {
        Self(db)
    }

    /// Returns whether the head is new. The caller has checked who signed it, and commits.
    pub fn add(&self, signed: &Signed<Head>, head: &Head) -> io::Result<bool> {
        let id = signed.id();
        let owner = head.owner;
        let key = |table: Table, id: HeadId| table.key(&[&owner.0, &id.0]);
        let mut rows = self.0.lock();
        if rows.has(&head_key(id))? {
            return Ok(false);
        }
        let total_weight: u32 = rows.get(&Table::HeadCount.key(&[&owner.0]))?.unwrap_or_default();
        let is_tip = !rows.has(&key(Table::Superseded, id))?;
        let tips = listed_in(&rows, Table::Tip, owner, usize::MAX)?;
        let other_tips = tips.iter().filter(|tip| !head.parents.contains(tip)).count();
        if total_weight >= MAX_WEIGHT_PER_OWNER || (is_tip && other_tips >= MAX_TIPS_PER_OWNER) {
            return Err(io::Error::new(io::ErrorKind::QuotaExceeded, format!("owner {owner} has too many heads")));
        }
        for &parent in &head.parents {
            if !rows.has(&head_key(parent))? {
                rows.put(key(Table::MissingHead, parent), &());
            }
            rows.put(key(Table::Superseded, parent), &());
            rows.delete(key(Table::Tip, parent));
        }
        if is_tip {
            rows.put(key(Table::Tip, id), &());
        }
        rows.delete(key(Table::MissingHead, id));
        rows.put(head_key(id), signed);
        rows.put(unarchived_key(owner, head.counter, id), &());
        rows.put(Table::HeadCount.key(&[&owner.0]), &(total_weight + weight(head)));
        fates::enter(&mut rows, id, head)?;
        Ok(true)
    }

    pub fn get(&self, id: HeadId) -> io::Result<Option<Signed<Head>>> {
        self.0.lock().get(&head_key(id))
    }

    pub fn open(&self, id: HeadId) -> io::Result<Option<Head>> {
        let Some(signed) = self.get(id)? else { return Ok(None) };
        Ok(Some(signed.open_trusted().map_err(io::Error::other)?))
    }

    /// The fate of a pack or of a snapshot, if some head has named it.
    pub fn fate(&self, owner: OwnerId, id: [u8; 32]) -> io::Result<Option<Fate>> {
        fates::fate(&self.0.lock(), owner, id)
    }

    pub fn is_dropped(&self, owner: OwnerId, id: [u8; 32]) -> io::Result<bool> {
        Ok(self.fate(owner, id)?.is_some_and(|fate| fate.is_dropped()))
    }

    fn listed_for_each(&self, table: Table, owners: &BTreeSet<OwnerId>, limit: usize) -> io::Result<Vec<HeadId>> {
        let rows = self.0.lock();
        let mut all = Vec::new();
        for &owner in owners {
            all.extend(listed_in(&rows, table, owner, limit)?);
        }
        Ok(all)
    }

    /// Some of the heads that the store's log lacks, oldest first, so that reading the log never makes many tips.
    pub fn unarchived(&self, owner: OwnerId, limit: usize) -> io::Result<Vec<(u64, HeadId)>> {
        let found = self.0.lock().scan::<()>(&Table::Unarchived.key(&[&owner.0]), &[], limit)?;
        Ok(found.iter().map(|(key, ())| (number_in(key), HeadId(id_in(&key[8..])))).collect())
    }

    pub fn set_archived(&self, owner: OwnerId, (counter, id): (u64, HeadId), is_archived: bool) -> io::Result<()> {
        let key = unarchived_key(owner, counter, id);
        let mut rows = self.0.lock();
        if !is_archived {
            rows.put(key, &());
        } else if rows.has(&key)? {
            rows.delete(key);
        }
        Ok(())
    }

    pub fn tips_of(&self, owners: &BTreeSet<OwnerId>) -> io::Result<Vec<HeadId>> {
        self.listed_for_each(Table::Tip, owners, usize::MAX)
    }

    /// One owner's tips, in order of their counters.
    pub fn tips(&self, owner: OwnerId) -> io::Result<Vec<(Signed<Head>, Head)>> {
        let mut tips = Vec::new();
        for id in self.tip_ids(owner)? {
            if let Some(signed) = self.get(id)? {
                let head = signed.open_trusted().map_err(io::Error::other)?;
                tips.push((signed, head));
            }
        }
        tips.sort_by_key(|(_, head)| head.counter);
        Ok(tips)
    }

    pub fn tip_ids(&self, owner: OwnerId) -> io::Result<BTreeSet<HeadId>> {
        self.tips_of(&[owner].into()).map(BTreeSet::from_iter)
    }

    /// Whether every ancestor of an owner's heads is here.
    pub fn is_complete(&self, owner: OwnerId) -> io::Result<bool> {
        Ok(self.missing(&[owner].into())?.is_empty())
    }

    /// Some of the heads that are known only as the parents of others.
    pub fn missing(&self, owners: &BTreeSet<OwnerId>) -> io::Result<Vec<HeadId>> {
        self.listed_for_each(Table::MissingHead, owners, MISSING_PER_OWNER)
    }

    /// One page of `wanted` and their ancestors, short of `known`. Children come before their parents.
    pub fn ancestry(&self, wanted: &[HeadId], known: &[HeadId]) -> io::Result<Vec<Signed<Head>>> {
        let mut seen: HashSet<HeadId> = known.iter().copied().collect();
        let mut queue: VecDeque<HeadId> = wanted.iter().copied().take(MAX_HEADS).collect();
        let mut page = Vec::new();
        let mut bytes = 0;
        while page.len() < MAX_HEADS && bytes < FULL_PAGE_BYTES {
            let Some(id) = queue.pop_front() else { break };
            if seen.insert(id)
                && let Some(signed) = self.get(id)?
            {
                queue.extend(signed.open_trusted().map_err(io::Error::other)?.parents);
                bytes += signed.body().len();
                page.push(signed);
            }
        }
        Ok(page)
    }
}
