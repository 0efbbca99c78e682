//! The time between a release or an expulsion and its end. It is this device's own running time, and nobody else's.

use std::io;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::fates::{self, Fate, Stage};
use super::graph::Heads;
use crate::disk::rows::{Table, id_in};
use crate::format::ids::{DeviceId, HeadId, OwnerId, PackId};

#[derive(Serialize, Deserialize)]
struct Expelled {
    counter: u64,
    watched: Duration,
    has_ended: bool,
}

impl Heads {
    /// The heads whose releases have not ended here, each with how long this device has known of it.
    pub fn releases(&self) -> io::Result<Vec<(OwnerId, HeadId, Duration)>> {
        let all = self.0.lock().all(Table::Release)?;
        Ok(all.iter().map(|(key, watched)| (OwnerId(id_in(key)), HeadId(id_in(&key[32..])), *watched)).collect())
    }

    pub fn set_watched(&self, owner: OwnerId, release: HeadId, watched: Duration) {
        self.0.lock().put(Table::Release.key(&[&owner.0, &release.0]), &watched);
    }

    /// Whether nothing that is known can still need what a head released: a prune has seen that head and every
    /// claim of `devices`, and whatever it did not see was built on that prune.
    pub fn is_unopposed(&self, owner: OwnerId, release: HeadId, devices: &[DeviceId]) -> io::Result<bool> {
        let Some((_, prune)) = self.0.lock().get::<(u64, HeadId)>(&Table::LastPrune.key(&[&owner.0]))? else {
            return Ok(false);
        };
        let honoured = self.open(prune)?.and_then(|head| head.pruning.honoured).unwrap_or_default();
        let mut later = self.tip_ids(owner)?;
        for &device in devices {
            if let Some(claim) = self.claim(device)?.filter(|claim| !honoured.contains(&(device, claim.counter))) {
                if claim.heads.is_empty() {
                    return Ok(false);
                }
                later.extend(claim.heads);
            }
        }
        // A head that is missing from before the release cannot have taken it back.
        Ok(!self.fork(&later, &[release].into())?.has_gap
            && self.all_descend(&[prune].into(), release)?
            && self.all_descend(&later, prune)?)
    }

    /// Stops watching a release. Unless it `is_void`, the packs that it still decides get their tombstones.
    pub fn close_release(&self, owner: OwnerId, release: HeadId, is_void: bool) -> io::Result<()> {
        let packs = self.open(release)?.filter(|_| !is_void).map(|head| head.pruning.released).unwrap_or_default();
        let mut rows = self.0.lock();
        for pack in packs {
            if let Some(fate) = fates::fate(&rows, owner, pack.0)?.filter(|it| it.head == release && it.is_dropped()) {
                rows.put(fates::key(owner, pack.0), &Fate { stage: Stage::Ended, ..fate });
            }
        }
        rows.delete(Table::Release.key(&[&owner.0, &release.0]));
        Ok(())
    }

    /// Adds `passed` to the grace of each expulsion that stands, by owner and counter, and forgets the others.
    /// Returns whether one has just lasted `grace`.
    pub fn watch_expelled(&self, standing: &[(OwnerId, u64)], passed: Duration, grace: Duration) -> io::Result<bool> {
        let (mut rows, mut is_news) = (self.0.lock(), false);
        for (owner, known) in rows.all::<Expelled>(Table::Expelled)? {
            if !standing.contains(&(OwnerId(id_in(&owner)), known.counter)) {
                rows.delete(Table::Expelled.key(&[&owner]));
            }
        }
        for &(owner, counter) in standing {
            let key = Table::Expelled.key(&[&owner.0]);
            let (watched, had_ended) =
                rows.get::<Expelled>(&key)?.map_or((Duration::ZERO, false), |it| (it.watched + passed, it.has_ended));
            if !had_ended {
                is_news |= watched >= grace;
                rows.put(key, &Expelled { counter, watched, has_ended: watched >= grace });
            }
        }
        Ok(is_news)
    }

    /// Whether this device keeps no fragment of a pack any more. A row that cannot be read ends nothing.
    pub fn has_ended(&self, owner: OwnerId, pack: PackId, is_expelled: bool) -> bool {
        let rows = self.0.lock();
        let expelled = || rows.get::<Expelled>(&Table::Expelled.key(&[&owner.0]));
        matches!(fates::fate(&rows, owner, pack.0), Ok(Some(Fate { stage: Stage::Ended, .. })))
            || (is_expelled && matches!(expelled(), Ok(Some(Expelled { has_ended: true, .. }))))
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::disk::db::Db;
    use crate::format::claim::Claim;
    use crate::format::head::{Head, Pruning};
    use crate::format::keys::Keys;
    use crate::format::record::Signed;

    const PACK: PackId = PackId([1; 32]);

    #[test]
    fn a_release_ends_only_when_every_head_and_claim_has_been_seen_or_follows_it() {
        let (desk, laptop, directory) = (Keys::sample(1, "a"), Keys::sample(1, "b"), tempfile::tempdir().unwrap());
        let heads =
            Heads(Arc::new(Db::open(&directory.path().join("db"), &crate::disk::schema::Schema::FIRST, Ok).unwrap()));
        let add = |counter, parents: &[&Signed<Head>], pruning| {
            let head = Head { pruning, ..Head::sample(&desk, counter, parents) };
            heads.add(&desk.sign(&head), &head).unwrap();
            desk.sign(&head)
        };
        let claim = |counter, head: &Signed<Head>| {
            let claim = Claim { device: laptop.device, counter, heads: [head.id()].into(), packs: None };
            heads.add_claim(&laptop.sign(&claim), &claim).unwrap()
        };
        let first = add(1, &[], Pruning::default());
        claim(1, &first);
        let honoured = Some(vec![(laptop.device, 1)]);
        let release = add(2, &[&first], Pruning { released: vec![PACK], honoured, ..Pruning::default() });
        let is_unopposed = || heads.is_unopposed(desk.owner, release.id(), &[laptop.device]).unwrap();
        assert!(is_unopposed());
        assert!(claim(2, &first) && !is_unopposed());
        assert!(!claim(1, &first) && !is_unopposed(), "a replayed claim changes nothing");
        assert!(claim(3, &release) && is_unopposed());
        let aside = add(3, &[&first], Pruning::default());
        assert!(!is_unopposed());
        let merged = add(4, &[&release, &aside], Pruning::default());
        assert!(is_unopposed());

        heads.close_release(desk.owner, release.id(), false).unwrap();
        assert!(heads.has_ended(desk.owner, PACK, false));
        add(5, &[&merged], Pruning { revived: vec![PACK], ..Pruning::default() });
        assert!(!heads.has_ended(desk.owner, PACK, false));
    }
}
