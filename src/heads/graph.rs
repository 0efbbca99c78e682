//! The heads of the owners that this device holds for. A head supersedes only its own ancestors; those that nothing supersedes are the tips.

use std::collections::{BTreeSet, HashSet, VecDeque};
use std::io;
use std::sync::Arc;

use crate::disk::db::Db;
use crate::disk::rows::{Rows, Table, id_in, number_in};
use crate::format::head::{Head, MAX_PARENTS};
use crate::format::ids::{HeadId, OwnerId};
use crate::format::record::Signed;
use crate::format::wire::{FULL_PAGE_BYTES, MAX_HEADS};

/// One head can merge them all.
const MAX_TIPS_PER_OWNER: usize = MAX_PARENTS;
/// A head counts once, and once more for every eight parents, packs or snapshots that it names.
const MAX_HEADS_PER_OWNER: u32 = 1 << 22;

#[derive(Clone)]
pub struct Heads(pub Arc<Db<Rows>>);

impl Heads {
    /// Returns whether the head is new. The caller has checked who signed it, and commits.
    pub fn add(&self, signed: &Signed<Head>, head: &Head) -> io::Result<bool> {
        let (id, owner, mut rows) = (signed.id(), &head.owner.0[..], self.0.lock());
        if rows.has(&Table::Head.key(&[&id.0]))? {
            return Ok(false);
        }
        let count: u32 = rows.get(&Table::HeadCount.key(&[owner]))?.unwrap_or_default();
        let is_tip = !rows.has(&Table::Superseded.key(&[owner, &id.0]))?;
        let tips = rows.scan::<()>(&Table::Tip.key(&[owner]), &[], usize::MAX)?;
        let staying = tips.iter().filter(|(tip, ())| !head.parents.contains(&HeadId(id_in(tip)))).count();
        if count >= MAX_HEADS_PER_OWNER || (is_tip && staying >= MAX_TIPS_PER_OWNER) {
            return Err(io::Error::new(
                io::ErrorKind::QuotaExceeded,
                format!("owner {} has too many heads", head.owner),
            ));
        }
        for parent in &head.parents {
            if !rows.has(&Table::Head.key(&[&parent.0]))? {
                rows.put(Table::MissingHead.key(&[owner, &parent.0]), &());
            }
            rows.put(Table::Superseded.key(&[owner, &parent.0]), &());
            rows.delete(Table::Tip.key(&[owner, &parent.0]));
        }
        if is_tip {
            rows.put(Table::Tip.key(&[owner, &id.0]), &());
        }
        rows.delete(Table::MissingHead.key(&[owner, &id.0]));
        rows.put(Table::Head.key(&[&id.0]), signed);
        rows.put(Table::Unarchived.key(&[owner, &head.counter.to_be_bytes(), &id.0]), &());
        rows.put(Table::HeadCount.key(&[owner]), &(count + 1 + (head.pruning.count() + head.parents.len()) as u32 / 8));
        super::fates::enter(&mut rows, id, head).map(|()| true)
    }

    pub fn get(&self, id: HeadId) -> io::Result<Option<Signed<Head>>> {
        self.0.lock().get(&Table::Head.key(&[&id.0]))
    }

    pub fn open(&self, id: HeadId) -> io::Result<Option<Head>> {
        self.get(id)?.map(|signed| signed.open_trusted().map_err(io::Error::other)).transpose()
    }

    /// Up to `limit` for each owner.
    fn listed_in(&self, table: Table, owners: &BTreeSet<OwnerId>, limit: usize) -> io::Result<Vec<HeadId>> {
        let (rows, mut all) = (self.0.lock(), Vec::new());
        for owner in owners {
            all.extend(rows.scan::<()>(&table.key(&[&owner.0]), &[], limit)?.iter().map(|(id, ())| HeadId(id_in(id))));
        }
        Ok(all)
    }

    /// Some of the heads that the store's log lacks, oldest first, so that reading the log never makes many tips.
    pub fn unarchived(&self, owner: OwnerId, limit: usize) -> io::Result<Vec<(u64, HeadId)>> {
        let found = self.0.lock().scan::<()>(&Table::Unarchived.key(&[&owner.0]), &[], limit)?;
        Ok(found.iter().map(|(key, ())| (number_in(key), HeadId(id_in(&key[8..])))).collect())
    }

    pub fn set_archived(&self, owner: OwnerId, (counter, id): (u64, HeadId), is_archived: bool) -> io::Result<()> {
        let key = Table::Unarchived.key(&[&owner.0, &counter.to_be_bytes(), &id.0]);
        let mut rows = self.0.lock();
        if !is_archived {
            rows.put(key, &());
        } else if rows.has(&key)? {
            rows.delete(key);
        }
        Ok(())
    }

    pub fn tips_of(&self, owners: &BTreeSet<OwnerId>) -> io::Result<Vec<HeadId>> {
        self.listed_in(Table::Tip, owners, usize::MAX)
    }

    /// One owner's tips, the last made last.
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

    /// Heads that are known only as the parents of others. A few of each owner, so that none crowds out the rest.
    pub fn missing(&self, owners: &BTreeSet<OwnerId>) -> io::Result<Vec<HeadId>> {
        self.listed_in(Table::MissingHead, owners, 8)
    }

    /// One page of `wanted` and their ancestors, short of `known`. Children come before their parents.
    pub fn ancestry(&self, wanted: &[HeadId], known: &[HeadId]) -> io::Result<Vec<Signed<Head>>> {
        let mut seen: HashSet<HeadId> = known.iter().copied().collect();
        let (mut queue, mut found) = (wanted.iter().copied().take(MAX_HEADS).collect::<VecDeque<_>>(), Vec::new());
        let mut bytes = 0;
        while let Some(id) = queue.pop_front().filter(|_| found.len() < MAX_HEADS && bytes < FULL_PAGE_BYTES) {
            if seen.insert(id)
                && let Some(signed) = self.get(id)?
            {
                queue.extend(signed.open_trusted().map_err(io::Error::other)?.parents);
                bytes += signed.body().len();
                found.push(signed);
            }
        }
        Ok(found)
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand::seq::SliceRandom;

    use super::*;
    use crate::format::keys::Keys;

    fn head(keys: &Keys, counter: u64, parents: &[&Signed<Head>]) -> Signed<Head> {
        keys.sign(&Head::sample(keys, counter, parents))
    }

    #[test]
    fn tips_do_not_depend_on_the_order_of_arrival_or_on_other_owners() {
        let (ann, ben) = (Keys::sample(1, "one"), Keys::sample(2, "two"));
        let first = head(&ann, 1, &[]);
        let (left, right) = (head(&ann, 2, &[&first]), head(&ann, 3, &[&first]));
        let newest = head(&ann, 4, &[&left]);
        let hostile = head(&ben, 9, &[&newest]);
        let mut all = [&first, &left, &right, &newest, &hostile];
        for seed in 0..12 {
            all.shuffle(&mut rand::rngs::StdRng::seed_from_u64(seed));
            let directory = tempfile::tempdir().unwrap();
            let heads = Heads(Arc::new(
                Db::open(&directory.path().join("db"), &crate::disk::schema::Schema::FIRST, Ok).unwrap(),
            ));
            all.iter().for_each(|signed| assert!(heads.add(signed, &signed.open().unwrap()).unwrap()));
            let tips: Vec<_> = heads.tips(ann.owner).unwrap().iter().map(|(signed, _)| signed.id()).collect();
            assert_eq!(tips, [right.id(), newest.id()]);
            assert_eq!(heads.missing(&[ann.owner].into()).unwrap(), []);
            assert_eq!(heads.ancestry(&[newest.id()], &[first.id()]).unwrap(), [newest.clone(), left.clone()]);
        }
    }
}
