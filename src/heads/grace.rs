//! The time between a release or an expulsion and its end. It is this device's own running time, and nobody else's.

use std::io;
use std::time::Duration;

use super::ending::{Expelled, must_follow_prune, watched_after};
use super::fates::{self, Fate, Stage};
use super::graph::Heads;
use crate::disk::rows::{Table, id_in};
use crate::format::ids::{DeviceId, HeadId, OwnerId, PackId};

impl Heads {
    /// The heads whose releases have not ended here, each with how long this device has known of it.
    pub fn releases(&self) -> io::Result<Vec<(OwnerId, HeadId, Duration)>> {
        let all = self.0.lock().all(Table::Release)?;
        Ok(all.iter().map(|(key, watched)| (OwnerId(id_in(key)), HeadId(id_in(&key[32..])), *watched)).collect())
    }

    pub fn set_watched(&self, owner: OwnerId, release: HeadId, watched: Duration) {
        self.0.lock().put(fates::release_key(owner, release), &watched);
    }

    /// Credits releases with the time that has `passed`, and returns those whose grace is over. `known` is what
    /// `releases` said before that time began, so that a release which arrived during it is not credited with it.
    pub fn watch_releases(
        &self,
        known: &[(OwnerId, HeadId, Duration)],
        passed: Duration,
        grace: Duration,
    ) -> Vec<(OwnerId, HeadId)> {
        let mut due = Vec::new();
        for &(owner, release, before) in known {
            let watched = watched_after(before, passed, grace);
            if watched != before {
                self.set_watched(owner, release, watched);
            }
            if watched >= grace {
                due.push((owner, release));
            }
        }
        due
    }

    /// Whether nothing that is known can still need what a head released: a prune has seen that head and every
    /// claim of `devices`, and whatever it did not see was built on that prune.
    pub fn is_unopposed(&self, owner: OwnerId, release: HeadId, devices: &[DeviceId]) -> io::Result<bool> {
        let Some((_, prune)) = fates::last_prune(&self.0.lock(), owner)? else { return Ok(false) };
        let honoured = self.open(prune)?.and_then(|head| head.pruning.honoured).unwrap_or_default();
        let tips = self.tip_ids(owner)?;
        let mut claims = Vec::new();
        for &device in devices {
            if let Some(claim) = self.claim(device)? {
                claims.push(claim);
            }
        }
        let Some(later) = must_follow_prune(tips, &claims, &honoured) else { return Ok(false) };
        // Only a gap after the release matters: a head that is missing from before it cannot have taken it back.
        if self.fork(&later, &[release].into())?.has_gap {
            return Ok(false);
        }
        Ok(self.all_descend(&[prune].into(), release)? && self.all_descend(&later, prune)?)
    }

    /// Stops watching a release, and gives the packs that it still decides their tombstones. The caller commits.
    pub fn end_release(&self, owner: OwnerId, release: HeadId) -> io::Result<()> {
        let packs = self.open(release)?.map(|head| head.pruning.released).unwrap_or_default();
        let mut rows = self.0.lock();
        for pack in packs {
            if let Some(fate) = fates::fate(&rows, owner, pack.0)?
                && fate.head == release
                && fate.is_dropped()
            {
                rows.put(fates::key(owner, pack.0), &Fate { stage: Stage::Ended, ..fate });
            }
        }
        rows.delete(fates::release_key(owner, release));
        Ok(())
    }

    /// Stops watching a release, and ends none of its packs.
    pub fn void_release(&self, owner: OwnerId, release: HeadId) {
        self.0.lock().delete(fates::release_key(owner, release));
    }

    /// Adds `passed` to the grace of each expulsion that stands, by owner and counter, and forgets the others.
    /// Returns whether one has just lasted `grace`.
    pub fn watch_expelled(&self, standing: &[(OwnerId, u64)], passed: Duration, grace: Duration) -> io::Result<bool> {
        let mut rows = self.0.lock();
        for (owner, known) in rows.all::<Expelled>(Table::Expelled)? {
            if !standing.contains(&(OwnerId(id_in(&owner)), known.counter)) {
                rows.delete(Table::Expelled.key(&[&owner]));
            }
        }
        let mut has_just_ended = false;
        for &(owner, counter) in standing {
            let key = Table::Expelled.key(&[&owner.0]);
            let known = rows.get::<Expelled>(&key)?;
            if known.is_some_and(|known| known.has_ended) {
                continue;
            }
            let expelled = Expelled::after(known, counter, passed, grace);
            has_just_ended |= expelled.has_ended;
            rows.put(key, &expelled);
        }
        Ok(has_just_ended)
    }

    /// Whether this device keeps no fragment of a pack any more. A row that cannot be read ends nothing.
    pub fn has_ended(&self, owner: OwnerId, pack: PackId, is_expelled: bool) -> bool {
        let rows = self.0.lock();
        if let Ok(Some(Fate { stage: Stage::Ended, .. })) = fates::fate(&rows, owner, pack.0) {
            return true;
        }
        is_expelled && matches!(rows.get(&Table::Expelled.key(&[&owner.0])), Ok(Some(Expelled { has_ended: true, .. })))
    }
}
