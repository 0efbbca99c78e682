//! Each machine's disk: a real directory in memory, and a record of how much of it would outlast a power cut.
//!
//! redb is trusted to keep its own file whole, so a database always outlasts one as of its last commit.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use bytes::Bytes;
use rand::RngExt;
use rand::rngs::StdRng;

use super::image::{Image, content_of, entries_below, entries_of};
use crate::disk::system::simulated;
use crate::policy::room::Space;

const SIZE_BYTES: u64 = 4 << 40;
/// The record is cleared of deleted files after this many syncs.
const SYNCS_BETWEEN_SWEEPS: u64 = 2000;

/// tmpfs never uses an inode's number again.
type Inode = u64;
type Listing = Vec<(PathBuf, Inode, Entry)>;

#[derive(Clone, Copy, PartialEq)]
enum Entry {
    Directory,
    Database,
    File,
}

#[derive(Default)]
struct Synced {
    directories: HashMap<Inode, Listing>,
    files: HashMap<Inode, Bytes>,
}

pub struct PowerCut {
    pub after_syncs: u32,
    pub random: StdRng,
    /// It must stop the machine from being heard, because the work that is under way still runs to its next wait.
    pub on_cut: Box<dyn FnOnce()>,
}

pub struct Disk {
    root: PathBuf,
    synced: RefCell<Synced>,
    syncs: Cell<u64>,
    pub free_bytes: Cell<Option<u64>>,
    coming_cut: RefCell<Option<PowerCut>>,
    /// What the disk had when the power went.
    remains: RefCell<Option<Image>>,
}

fn listing_of(directory: &Path) -> Listing {
    let describe = |(path, metadata): (PathBuf, fs::Metadata)| {
        let entry = match path.extension() {
            _ if metadata.is_dir() => Entry::Directory,
            Some(extension) if extension == "redb" => Entry::Database,
            _ => Entry::File,
        };
        (path.file_name().unwrap().into(), metadata.ino(), entry)
    };
    entries_of(directory).into_iter().map(describe).collect()
}

impl Disk {
    pub fn plan_power_cut(&self, cut: Option<PowerCut>) {
        self.coming_cut.replace(cut);
    }

    pub fn has_lost_power(&self) -> bool {
        self.remains.borrow().is_some()
    }

    pub fn take_remains(&self) -> Option<Image> {
        self.remains.take()
    }

    pub fn image(&self) -> Image {
        Image::of(&self.root)
    }

    pub fn restore(&self, image: &Image) {
        image.replace(&self.root);
        self.settle();
    }

    /// Makes the disk durable as it is.
    pub fn settle(&self) {
        let mut synced = Synced::default();
        synced.directories.insert(self.root_inode(), listing_of(&self.root));
        for (path, metadata) in entries_below(&self.root) {
            if metadata.is_dir() {
                synced.directories.insert(metadata.ino(), listing_of(&path));
            } else if path.extension().is_none_or(|extension| extension != "redb") {
                synced.files.insert(metadata.ino(), content_of(&path));
            }
        }
        self.synced.replace(synced);
    }

    fn root_inode(&self) -> Inode {
        fs::metadata(&self.root).unwrap().ino()
    }

    fn before_sync(&self) {
        if self.syncs.replace(self.syncs.get() + 1).is_multiple_of(SYNCS_BETWEEN_SWEEPS) {
            self.forget_deleted_files();
        }
        let Some(mut cut) = self.coming_cut.take() else { return };
        if cut.after_syncs > 0 {
            cut.after_syncs -= 1;
            self.coming_cut.replace(Some(cut));
            return;
        }
        self.remains.replace(Some(self.what_outlasts_a_cut(&mut cut.random)));
        (cut.on_cut)();
    }

    fn forget_deleted_files(&self) {
        let mut synced = self.synced.borrow_mut();
        let mut in_use: HashSet<_> = entries_below(&self.root).iter().map(|(_, found)| found.ino()).collect();
        in_use.extend(synced.directories.values().flatten().map(|(_, inode, _)| *inode));
        synced.files.retain(|inode, _| in_use.contains(inode));
    }

    /// Some filesystems keep every change to a directory, and others only those that were synced.
    fn what_outlasts_a_cut(&self, random: &mut StdRng) -> Image {
        let keeps_names: bool = random.random();
        let present: BTreeMap<_, _> =
            entries_below(&self.root).into_iter().map(|(path, metadata)| (metadata.ino(), path)).collect();
        let synced = self.synced.borrow();
        let mut image = Image::default();
        let mut directories = vec![(self.root.clone(), self.root_inode())];
        while let Some((directory, inode)) = directories.pop() {
            let listing =
                if keeps_names { Some(listing_of(&directory)) } else { synced.directories.get(&inode).cloned() };
            for (name, inode, entry) in listing.into_iter().flatten() {
                let path = directory.join(name);
                if entry == Entry::Directory {
                    image.0.insert(path.clone(), None);
                    directories.push((path, inode));
                    continue;
                }
                let was_written_back = entry == Entry::Database || random.random_bool(0.3);
                let content = match present.get(&inode) {
                    Some(present) if was_written_back => content_of(present),
                    None if entry == Entry::Database => continue,
                    _ => synced.files.get(&inode).cloned().unwrap_or_default(),
                };
                image.0.insert(path, Some(content));
            }
        }
        image
    }

    fn sync(&self, file: &File) {
        self.before_sync();
        let metadata = file.metadata().unwrap();
        let mut synced = self.synced.borrow_mut();
        if metadata.is_dir() {
            synced.directories.insert(metadata.ino(), listing_of(&link_to(file)));
        } else {
            synced.files.insert(metadata.ino(), content_of(&link_to(file)));
        }
    }
}

fn link_to(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

/// The disks of all machines. A path that is on none of them is on a disk that never fails.
#[derive(Default)]
pub struct Disks(RefCell<Vec<Rc<Disk>>>);

impl Disks {
    pub fn install() -> Rc<Self> {
        let disks = Rc::new(Self::default());
        simulated::install(disks.clone());
        disks
    }

    pub fn add(&self, root: &Path) -> Rc<Disk> {
        fs::create_dir_all(root).unwrap();
        let disk = Rc::new(Disk {
            root: root.into(),
            synced: RefCell::default(),
            syncs: Cell::new(0),
            free_bytes: Cell::new(None),
            coming_cut: RefCell::default(),
            remains: RefCell::default(),
        });
        self.0.borrow_mut().push(disk.clone());
        disk
    }

    fn at(&self, path: &Path) -> Option<Rc<Disk>> {
        self.0.borrow().iter().find(|disk| path.starts_with(&disk.root)).cloned()
    }

    fn of(&self, file: &File) -> Option<Rc<Disk>> {
        self.at(&fs::read_link(link_to(file)).unwrap())
    }
}

impl simulated::Disk for Disks {
    fn sync_file(&self, file: &File) {
        if let Some(disk) = self.of(file) {
            disk.sync(file);
        }
    }

    fn sync_filesystem(&self, file: &File) {
        if let Some(disk) = self.of(file) {
            disk.before_sync();
            disk.settle();
        }
    }

    fn begin_commit(&self, database: &Path) {
        if let Some(disk) = self.at(database) {
            disk.before_sync();
        }
    }

    fn space(&self, file: &File) -> Space {
        // Finding a file's disk is slow, and mostly no disk is full.
        let is_any_full = self.0.borrow().iter().any(|disk| disk.free_bytes.get().is_some());
        let free_bytes = if is_any_full { self.of(file).and_then(|disk| disk.free_bytes.get()) } else { None };
        Space { free_bytes: free_bytes.unwrap_or(SIZE_BYTES), total_bytes: SIZE_BYTES }
    }
}
