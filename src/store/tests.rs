//! Tests of the fragments in a store, and of its place on the disk.

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;
use std::sync::Arc;

use tempfile::TempDir;

use super::catalog::{Catalog, Entries, Entry};
use super::fragment_file::{BLOCK_BYTES, path_of};
use super::fragments::Store;
use crate::disk::db::Db;
use crate::disk::files::TEMPORARY_PREFIX;
use crate::disk::home::Home;
use crate::disk::schema::Schema;
use crate::format::ids::{Digest, OwnerId, PackId};
use crate::format::inventory::{FragmentName, Rank};
use crate::format::keys::Keys;
use crate::format::manifest::{FragmentLabel, Manifest, PackRef};
use crate::format::wire::{Evidence, Purpose, Refusal};
use crate::settings::Settings;

const FRAGMENT: &[u8] = b"a fragment";

struct Holder {
    store: Store,
    settings: Settings,
    owner: Arc<Keys>,
    directory: TempDir,
}

impl Holder {
    /// It offers room for two fragments.
    fn new() -> Self {
        let directory = tempfile::tempdir().unwrap();
        let settings = Settings { offer_bytes: 2 * BLOCK_BYTES, ..Settings::defaults() };
        Self { store: Self::open(&directory, &settings), settings, owner: Keys::sample(1, "owner"), directory }
    }

    fn open(directory: &TempDir, settings: &Settings) -> Store {
        let db = Db::open(&directory.path().join("db"), &Schema::FIRST, Ok).unwrap();
        Store::open(&Home::new(Some(directory.path())).unwrap(), settings, &db).unwrap()
    }

    fn name(&self, pack: u8, index: u8) -> FragmentName {
        FragmentName { owner: self.owner.owner, pack: PackId([pack; 32]), index }
    }

    fn path(&self, name: FragmentName) -> PathBuf {
        path_of(self.store.root().unwrap(), name, Rank::Core)
    }

    fn put(&self, name: FragmentName, purpose: Purpose, ceiling: Option<u64>) -> Result<(), Refusal> {
        let hash = Digest::of(FRAGMENT);
        let pack = PackRef { id: name.pack, length: FRAGMENT.len() as u32, needed: 1, total: 2, epoch: 0 };
        let manifest = Manifest { owner: name.owner, device: self.owner.device, pack, hashes: vec![hash; 2] };
        let label = FragmentLabel { manifest: self.owner.sign(&manifest), index: name.index, hash };
        self.store.put(&manifest, &label, FRAGMENT, purpose, &self.settings, ceiling)
    }

    fn held(&self, name: FragmentName) -> Option<(u8, Rank)> {
        self.store.held(name.owner, name.pack).unwrap()
    }
}

#[test]
fn a_core_fragment_replaces_a_spare_or_damaged_one_and_is_never_replaced() {
    let holder = Holder::new();
    let spare = holder.name(1, 0);
    let core = holder.name(1, 1);
    holder.put(spare, Purpose::Proactive, None).unwrap();
    holder.put(core, Purpose::Backup, None).unwrap();
    assert_eq!(holder.put(spare, Purpose::Repair, None), Err(Refusal::Occupied));
    assert_eq!(holder.store.get(core, &(2..6), Evidence::None).unwrap().1, b"frag");
    assert_eq!(holder.store.stored_bytes(None), BLOCK_BYTES);

    let mut bytes = fs::read(holder.path(core)).unwrap();
    *bytes.last_mut().unwrap() ^= 1;
    fs::write(holder.path(core), bytes).unwrap();
    assert_eq!(holder.store.check(core).err(), Some(Refusal::Damaged));
    assert_eq!(holder.held(core), Some((1, Rank::Damaged)));
    holder.put(core, Purpose::Repair, None).unwrap();
    assert_eq!(holder.store.check(core).unwrap().1, FRAGMENT);
    assert_eq!(holder.store.rescanned_inventory(None).unwrap().1.len(), 1);
}

#[test]
fn a_full_store_takes_more_only_below_a_ceiling() {
    let holder = Holder::new();
    holder.put(holder.name(1, 0), Purpose::Backup, None).unwrap();
    holder.put(holder.name(2, 0), Purpose::Proactive, None).unwrap();
    let room = holder.store.room(None, &holder.settings).unwrap();
    assert_eq!((room.free_bytes, room.core_bytes), (0, BLOCK_BYTES));
    assert_eq!(holder.put(holder.name(3, 0), Purpose::Backup, None), Err(Refusal::Full));
    holder.put(holder.name(3, 0), Purpose::Backup, Some(3 * BLOCK_BYTES)).unwrap();
    assert_eq!(holder.put(holder.name(4, 0), Purpose::Backup, Some(3 * BLOCK_BYTES)), Err(Refusal::Full));
    assert_eq!(holder.store.excess_bytes(&holder.settings), BLOCK_BYTES);
}

#[test]
fn a_rescan_sees_what_was_deleted_and_only_the_first_scan_removes_temporary_files() {
    let holder = Holder::new();
    let name = holder.name(1, 0);
    holder.put(name, Purpose::Backup, None).unwrap();
    let temporary = holder.path(name).with_file_name(format!("{TEMPORARY_PREFIX}x"));
    fs::rename(holder.path(name), &temporary).unwrap();
    assert_eq!(holder.store.known_inventory(None).unwrap().1.len(), 1);
    assert!(holder.store.rescanned_inventory(None).unwrap().1.is_empty());
    assert_eq!(holder.store.take_changed_owners(), [name.owner].into());
    assert!(temporary.exists());
    Holder::open(&holder.directory, &holder.settings).scan_if_new().unwrap();
    assert!(!temporary.exists());
}

#[test]
fn a_scan_of_one_owner_leaves_the_others_as_they_are() {
    let name = |owner, pack| FragmentName { owner: OwnerId([owner; 32]), pack: PackId([pack; 32]), index: pack };
    let entry = Entry { filed_as: Rank::Core, bytes: BLOCK_BYTES, pack: None };
    let mut catalog = Catalog::new(0);
    for known in [name(1, 255), name(2, 0), name(2, 7), name(2, 255), name(3, 0)] {
        catalog.set(known, Some(entry));
    }
    let owner = OwnerId([2; 32]);
    catalog.begin_scan();
    assert_eq!(catalog.finish_scan(Some(owner), &Entries::from([(name(2, 7), entry)])), BTreeSet::from([owner]));
    let names: Vec<_> = catalog.items(None).iter().map(|item| item.name).collect();
    assert_eq!(names, [name(1, 255), name(2, 7), name(3, 0)]);
}

#[test]
fn a_scan_undoes_nothing_that_the_store_did_while_it_ran() {
    let name = |number| FragmentName { owner: OwnerId([number; 32]), pack: PackId([number; 32]), index: 0 };
    let [removed, added, vanished] = [1, 2, 3].map(name);
    let entry = Entry { filed_as: Rank::Core, bytes: BLOCK_BYTES, pack: None };
    let mut catalog = Catalog::new(0);
    catalog.set(removed, Some(entry));
    catalog.set(vanished, Some(entry));
    catalog.begin_scan();
    let scanned = Entries::from([(removed, entry)]);
    catalog.set(removed, None);
    catalog.set(added, Some(entry));
    assert_eq!(catalog.finish_scan(None, &scanned), BTreeSet::from([vanished.owner]));
    let names: Vec<_> = catalog.items(None).iter().map(|item| item.name).collect();
    assert_eq!(names, [added]);
    assert_eq!(catalog.usage(None).bytes, BLOCK_BYTES);
}

#[test]
fn a_wiped_store_begins_again_unless_it_is_closed() {
    let holder = Holder::new();
    let root = holder.store.root().unwrap().to_owned();
    fs::remove_dir_all(&root).unwrap();
    assert_eq!(holder.store.problem(), None);
    holder.store.close();
    fs::remove_dir_all(&root).unwrap();
    assert_eq!(holder.store.known_inventory(None).err(), Some(Refusal::NoStore));
    assert!(!root.exists());
}
