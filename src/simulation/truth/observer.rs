//! Looks at every machine, and brings all the records up to date.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::catalog::Catalog;
use super::contacts::Contacts;
use super::folders::{FolderRecord, KeptImport};
use super::history::{History, Uptimes};
use super::margins::Margins;
use super::stores::{Fragment, Stores, Vanished};
use super::versions::{Origin, Versions};
use crate::format::ids::{DeviceId, SnapshotId};
use crate::net::memory::Switchboard;
use crate::simulation::scenario::SCRATCH;
use crate::simulation::story::Checked;
use crate::simulation::world::Machine;
use crate::simulation::world::damage::fragment_files;

#[derive(Default)]
pub struct Truth {
    /// The users' commands add to this while they run.
    pub versions: Arc<Mutex<Versions>>,
    pub catalog: Catalog,
    pub stores: Stores,
    pub history: History,
    pub contacts: Contacts,
    pub folders: BTreeMap<DeviceId, FolderRecord>,
    /// No head of these is left, and nothing links them to their owner's present history. They are listed, but not merged.
    pub cut_off: BTreeSet<SnapshotId>,
    pub uptimes: Uptimes,
    pub look_before_last: Option<Instant>,
    last_look: Option<Instant>,
    was_awake: BTreeSet<DeviceId>,
    /// A store is scanned again when its daemon gives it another version, or has stopped.
    scanned: BTreeMap<DeviceId, Option<u64>>,
}

impl Truth {
    /// Returns the core fragments that have vanished since the last look.
    pub fn observe(&mut self, machines: &[Machine], switchboard: &Switchboard) -> Checked<Vec<Vanished>> {
        let mut vanished = Vec::new();
        for machine in machines.iter().filter(|machine| !machine.disk.has_lost_power()) {
            let Some(device) = machine.device() else { continue };
            let version = machine.daemon.as_ref().map(|daemon| daemon.parts.base.store.version());
            if self.scanned.insert(device, version) != Some(version) {
                vanished.extend(self.stores.scan(device, fragment_files(&machine.home), &mut self.catalog)?);
            }
            if let Some(daemon) = &machine.daemon {
                self.history.observe(&daemon.parts.base, self.catalog.owners.keys().copied(), &self.uptimes);
                self.folders.entry(device).or_default().observe(&daemon.device.folder);
            }
        }
        self.catalog.list_new_snapshots(&self.versions.lock())?;
        self.follow_folders();
        self.count_uptimes(machines);
        self.observe_contacts(machines, switchboard);
        Ok(vanished)
    }

    fn follow_folders(&mut self) {
        let mut versions = self.versions.lock();
        let Versions { all, ignoring } = &mut *versions;
        for (&device, folder) in &mut self.folders {
            for (path, file) in &folder.files {
                let Some(version) = all.get_mut(&file.size) else { continue };
                version.is_ignored |= path.starts_with(SCRATCH) && ignoring.contains(&version.owner);
                // A user may have saved the same bytes under another name.
                let is_from_source =
                    *path == version.path && matches!(version.origin, Origin::Source(of, _) if of == device);
                let is_new_import = folder.kept_import == KeptImport::Requested && folder.unsynced.is_empty();
                if is_from_source && is_new_import {
                    folder.kept_import = KeptImport::Begun;
                }
            }
        }
    }

    fn count_uptimes(&mut self, machines: &[Machine]) {
        self.look_before_last = self.last_look.replace(Instant::now());
        let passed = self.look_before_last.map(|last| last.elapsed()).unwrap_or_default();
        for &device in &self.was_awake {
            *self.uptimes.entry(device).or_default() += passed;
        }
        let awake = machines.iter().filter(|machine| machine.awake().is_some());
        self.was_awake = awake.filter_map(Machine::device).collect();
    }

    fn observe_contacts(&mut self, machines: &[Machine], switchboard: &Switchboard) {
        for machine in machines {
            let Some(device) = machine.device() else { continue };
            self.contacts.observe_disk(device, machine.disk.free_bytes.get() == Some(0), machine.daemon.is_some());
            for &holder in self.scanned.keys() {
                let mut daemon = machine.daemon.iter();
                let is_connected = daemon.any(|daemon| daemon.parts.base.network.connections.get(holder).is_some());
                self.contacts.observe_connection(device, holder, is_connected);
                let are_awake = self.was_awake.contains(&device) && self.was_awake.contains(&holder);
                let can_talk = device == holder || (is_connected && switchboard.can_reach(device, holder));
                self.contacts.observe(device, holder, are_awake && can_talk);
            }
        }
    }

    /// This is too slow for every look.
    pub fn find_cut_off_snapshots(&mut self, machines: &[Machine]) {
        let is_left =
            |id| machines.iter().filter_map(Machine::awake).any(|it| it.parts.base.heads.get(id).unwrap().is_some());
        let left = self.history.heads.iter().filter(|(id, _)| is_left(**id));
        let with_heads: BTreeSet<_> = left.map(|(_, (snapshot, _))| *snapshot).collect();
        let mut have_begun_again = BTreeSet::new();
        let mut cut_off = self.real_margins().severed(&with_heads);
        for snapshot in self.catalog.snapshots.iter().rev() {
            if have_begun_again.contains(&snapshot.owner) && !with_heads.contains(&snapshot.id) {
                cut_off.insert(snapshot.id);
            }
            if snapshot.record.parents.is_empty() && self.history.published.contains(&snapshot.id) {
                have_begun_again.insert(snapshot.owner);
            }
        }
        self.cut_off = cut_off;
    }

    /// Takes note of what a fault has done to a store.
    pub fn rescan(&mut self, machine: &Machine) -> Checked {
        let Some(device) = machine.device() else { return Ok(()) };
        self.stores.distrust(device);
        self.stores.scan(device, fragment_files(&machine.home), &mut self.catalog).map(drop)
    }

    pub fn note_power_cut(&mut self, machine: &Machine) {
        if let Some(daemon) = &machine.daemon {
            self.history.observe_at_power_cut(&daemon.parts.base, self.catalog.owners.keys().copied());
            self.folders.entry(daemon.parts.base.keys.device).or_default().observe_at_power_cut(&daemon.device.folder);
        }
    }

    /// A crash may take what was not synced.
    pub fn note_crash(&mut self, device: DeviceId) {
        let mut versions = self.versions.lock();
        for size in self.folders.entry(device).or_default().crash() {
            if let Some(version) = versions.all.get_mut(&size) {
                version.was_obtainable = false;
            }
        }
    }

    /// The device is no more, with its folder, its source and its store.
    pub fn note_end_of(&mut self, device: DeviceId) -> Checked {
        self.folders.remove(&device);
        for version in self.versions.lock().all.values_mut() {
            if matches!(version.origin, Origin::Source(of, _) if of == device) {
                version.origin = Origin::Folder;
            }
        }
        self.stores.scan(device, Vec::new(), &mut self.catalog).map(drop)
    }

    /// The members have seen the machine's store under the name of a device that never came to run.
    pub fn note_brief_holder(&mut self, device: DeviceId, machine: &Machine) -> Checked {
        self.stores.scan(device, fragment_files(&machine.home), &mut self.catalog)?;
        self.note_end_of(device)
    }

    pub fn margins<'a>(&'a self, counts: impl Fn(&Fragment) -> bool + 'a) -> Margins<'a> {
        Margins::new(&self.catalog, &self.stores, &self.history, counts)
    }

    /// The margins that the members' disks really give, whether they are on or not.
    pub fn real_margins(&self) -> Margins<'_> {
        self.margins(|fragment| self.exists(fragment))
    }

    /// As `exists`, but a removal does not count if every device that knew of it is no more.
    pub fn exists_for_the_living(&self, fragment: &Fragment) -> bool {
        let is_removed = self.folders.keys().any(|&device| self.history.knows_of_removal(device, fragment.holder));
        fragment.loss.is_none() && !is_removed
    }

    pub fn exists(&self, fragment: &Fragment) -> bool {
        fragment.loss.is_none() && !self.history.removed.contains(&fragment.holder)
    }
}
