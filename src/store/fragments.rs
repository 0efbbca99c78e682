//! Fragments as plain files. The files are the only inventory, so a store that outlives its device is complete.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use crate::disk::db::Db;
use crate::disk::files::{
    Existing, TEMPORARY_PREFIX, create_private_directory, if_found, names_in, shown, space_at, write_durably,
};
use crate::disk::home::Home;
use crate::disk::rows::{Rows, Table};
use crate::format::ids::{Digest, OwnerId, PackId};
use crate::format::manifest::FragmentLabel;
use crate::format::proof;
use crate::format::record::Record;
use crate::format::wire::{FragmentName, Refusal};
use crate::settings::Settings;

const MARKER: &str = "kithfs-store";
const MARKER_TEXT: &str = "kithfs store, format 1\n";
/// A file takes whole blocks of the host's disk.
const BLOCK_BYTES: u64 = 4096;

pub struct Store {
    root: PathBuf,
    /// Why this directory must not be used, if it was found wanting at the start.
    objection: Option<String>,
    /// Bytes held or on their way, by owner's directory. Counted when the store is first seen.
    used: Mutex<Option<HashMap<String, u64>>>,
}

impl Store {
    /// Whether `path` is a store.
    pub fn is_at(path: &Path) -> bool {
        path.join(MARKER).exists()
    }

    pub fn open(home: &Home, settings: &Settings, db: &Db<Rows>) -> io::Result<Self> {
        let root = settings.store_path.clone().unwrap_or_else(|| home.default_store.clone());
        let key = Table::StorePath.key(&[]);
        let before: Option<PathBuf> = db.lock().get::<Vec<u8>>(&key)?.map(|bytes| bytes_to_path(&bytes));
        let is_on_state_disk = || {
            let disk = |path: &Path| path.ancestors().find_map(|path| fs::metadata(path).ok()).map(|found| found.dev());
            !root.is_symlink() && disk(&root) == disk(&home.state)
        };
        let disk_key = Table::StorePath.key(&[b"on the state's disk"]);
        let was_on_state_disk = db.lock().get(&disk_key)?.unwrap_or(false);
        let mut objection = None;
        if !Self::is_at(&root) {
            match before {
                Some(old) if old != root && names_in(&old)?.len() > 1 => {
                    let (old, new) = (shown(&old), shown(&root));
                    objection = Some(format!("store.path changed, but the fragments are in {old}; move them to {new}"));
                }
                // Only a directory that cannot be a missing disk is taken to be lost, and begun again.
                Some(old)
                    if old == root && !(settings.store_path.is_none() && was_on_state_disk && is_on_state_disk()) => {}
                _ => {
                    let made = create_private_directory(&root)
                        .and_then(|()| write_durably(&root.join(MARKER), &[MARKER_TEXT.as_bytes()], Existing::Replace));
                    objection = made.err().map(|error| format!("the store cannot be made: {error}"));
                }
            }
        }
        if Self::is_at(&root) {
            db.lock().put(key, &root.as_os_str().as_encoded_bytes());
            db.lock().put(disk_key, &is_on_state_disk());
        }
        Ok(Self { root, objection, used: Mutex::new(None) })
    }

    /// Why the store cannot be used now.
    pub fn problem(&self) -> Option<String> {
        let marker = self.root.join(MARKER);
        match fs::read(&marker) {
            Ok(text) if text.is_empty() || text == MARKER_TEXT.as_bytes() => None,
            Ok(_) => Some(format!("the store in {} has a format that this release cannot read", shown(&self.root))),
            Err(_) => Some(self.objection.clone().unwrap_or_else(|| {
                format!(
                    "the store is missing from {}. If its disk is not mounted, mount it. \
                     If it is lost for good, create the empty file {}",
                    shown(&self.root),
                    shown(&marker)
                )
            })),
        }
    }

    pub fn stored_bytes(&self) -> u64 {
        self.with_used(|used| used.values().sum()).unwrap_or_default()
    }

    /// How much more this owner may store.
    pub fn free_bytes(&self, owner: OwnerId, settings: &Settings) -> Result<u64, Refusal> {
        self.with_used(|used| self.room(used, owner, settings))?
    }

    /// Returns once the fragment is on disk. The caller has checked the label against the bytes.
    pub fn put(
        &self,
        name: FragmentName,
        label: &FragmentLabel,
        bytes: &[u8],
        settings: &Settings,
    ) -> Result<(), Refusal> {
        let (path, label) = (self.path(name), label.encode());
        let cost = ((4 + label.len() + bytes.len()) as u64).next_multiple_of(BLOCK_BYTES);
        let replaced = fs::metadata(&path).map_or(0, |old| old.len().next_multiple_of(BLOCK_BYTES));
        let adjust = |used: &mut HashMap<String, u64>, more: u64, less: u64| {
            let used = used.entry(format!("{:#}", name.owner)).or_default();
            *used = (*used + more).saturating_sub(less);
        };
        self.with_used(|used| {
            if self.room(used, name.owner, settings)? + replaced < cost {
                return Err(Refusal::Full);
            }
            adjust(used, cost, 0);
            Ok(())
        })??;
        let parts = [&(label.len() as u32).to_le_bytes()[..], &label, bytes];
        let written = create_private_directory(path.parent().unwrap_or(&path))
            .and_then(|()| write_durably(&path, &parts, Existing::Replace));
        self.with_used(|used| adjust(used, 0, if written.is_ok() { replaced } else { cost }))?;
        written.map_err(refusal)
    }

    /// A range of a fragment, or its label and a proof of the range.
    pub fn get(
        &self,
        name: FragmentName,
        range: &Range<u32>,
        proven: bool,
    ) -> Result<(Option<FragmentLabel>, Vec<u8>), Refusal> {
        if proven {
            self.prove(name, range).map(|(label, proof)| (Some(label), proof))
        } else {
            Ok((None, self.read(name, range)?))
        }
    }

    fn read(&self, name: FragmentName, range: &Range<u32>) -> Result<Vec<u8>, Refusal> {
        let (file, start) = self.open_fragment(name)?;
        read_range(&file, start + u64::from(range.start), range.len())
    }

    /// Every byte of the fragment is read and hashed for it.
    fn prove(&self, name: FragmentName, range: &Range<u32>) -> Result<(FragmentLabel, Vec<u8>), Refusal> {
        let (file, start) = self.open_fragment(name)?;
        let label = FragmentLabel::decode(&read_range(&file, 4, start as usize - 4)?).map_err(|_| Refusal::Damaged)?;
        let length = label.manifest.open().map_err(|_| Refusal::Damaged)?.pack.fragment_length();
        let bytes = read_range(&file, start, length as usize)?;
        if Digest::of(&bytes) != label.hash {
            return Err(Refusal::Damaged);
        }
        Ok((label, proof::prove(&bytes, range).map_err(|_| Refusal::Invalid)?))
    }

    /// An owner's fragments, in order.
    pub fn inventory(&self, owner: OwnerId) -> Result<Vec<(PackId, u8)>, Refusal> {
        let parse = |path: &Path| {
            let (pack, index) = path.file_name()?.to_str()?.split_once('.')?;
            Some((PackId::from_hex(pack)?, index.parse().ok()?))
        };
        let mut fragments = Vec::new();
        self.visit(&format!("{owner:#}"), |path| fragments.extend(parse(path))).map_err(refusal)?;
        fragments.sort_unstable();
        // Asked last: a disk that went away meanwhile must not look empty.
        if self.problem().is_some() { Err(Refusal::NoStore) } else { Ok(fragments) }
    }

    fn path(&self, FragmentName { owner, pack, index }: FragmentName) -> PathBuf {
        self.root.join(format!("{owner:#}/{:02x}/{pack:#}.{index}", pack.0[0]))
    }

    /// The file, and where the fragment begins in it.
    fn open_fragment(&self, name: FragmentName) -> Result<(File, u64), Refusal> {
        let absent = || if self.problem().is_some() { Refusal::NoStore } else { Refusal::Missing };
        let file = if_found(File::open(self.path(name))).map_err(refusal)?.ok_or_else(absent)?;
        let label_length = u32::from_le_bytes(read_range(&file, 0, 4)?.as_chunks().0[0]);
        if !(1..=FragmentLabel::MAX_BYTES).contains(&(label_length as usize)) {
            return Err(Refusal::Damaged);
        }
        Ok((file, 4 + u64::from(label_length)))
    }

    fn visit(&self, owner: &str, mut each: impl FnMut(&Path)) -> io::Result<()> {
        let directory = self.root.join(owner);
        for shard in names_in(&directory)?.iter().filter(|shard| shard.len() == 2).map(|shard| directory.join(shard)) {
            names_in(&shard)?.iter().for_each(|name| each(&shard.join(name)));
        }
        Ok(())
    }

    fn with_used<T>(&self, work: impl FnOnce(&mut HashMap<String, u64>) -> T) -> Result<T, Refusal> {
        if self.problem().is_some() {
            return Err(Refusal::NoStore);
        }
        let mut used = self.used.lock();
        let counted = used.take().map_or_else(|| self.count(), Ok).map_err(refusal)?;
        Ok(work(used.insert(counted)))
    }

    /// Runs before any fragment is written, so a temporary file is one that a crash left.
    fn count(&self) -> io::Result<HashMap<String, u64>> {
        let mut used = HashMap::new();
        for owner in names_in(&self.root)?.into_iter().filter(|name| name.len() == 64) {
            let mut bytes = 0;
            self.visit(&owner, |path| {
                if path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(TEMPORARY_PREFIX.as_bytes()))
                {
                    let _ = fs::remove_file(path);
                }
                bytes += fs::metadata(path).map_or(0, |found| found.len().next_multiple_of(BLOCK_BYTES));
            })?;
            used.insert(owner, bytes);
        }
        Ok(used)
    }

    fn room(&self, used: &HashMap<String, u64>, owner: OwnerId, settings: &Settings) -> Result<u64, Refusal> {
        let space = space_at(&self.root).map_err(refusal)?;
        let owners_bytes = used.get(&format!("{owner:#}")).copied().unwrap_or_default();
        let offered = settings.offer_bytes.saturating_sub(used.values().sum());
        let share = settings.per_owner_bytes.map_or(u64::MAX, |limit| limit.saturating_sub(owners_bytes));
        Ok(offered.min(share).min(space.free_bytes.saturating_sub(space.floor())))
    }
}

fn bytes_to_path(bytes: &[u8]) -> PathBuf {
    <std::ffi::OsStr as std::os::unix::ffi::OsStrExt>::from_bytes(bytes).into()
}

fn read_range(file: &File, offset: u64, length: usize) -> Result<Vec<u8>, Refusal> {
    let mut bytes = vec![0; length];
    file.read_exact_at(&mut bytes, offset).map_err(refusal)?;
    Ok(bytes)
}

fn refusal(error: io::Error) -> Refusal {
    match error.kind() {
        io::ErrorKind::UnexpectedEof => Refusal::Damaged,
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Refusal::Full,
        _ => {
            tracing::warn!("the store's disk failed: {error}");
            Refusal::Disk
        }
    }
}
