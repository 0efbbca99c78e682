//! One fragment on disk. Its path says which it is and what rank it has. It holds the length of its label, the label,
//! and then the fragment.

use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};

use rustix::buffer::spare_capacity;
use rustix::io::{pread, retry_on_intr};
use tempfile::NamedTempFile;

use crate::disk::files::{TEMPORARY_PREFIX, create_private_directory, if_found};
use crate::disk::system::sync_all;
use crate::format::ids::{OwnerId, PackId};
use crate::format::inventory::{FragmentName, Rank};
use crate::format::manifest::FragmentLabel;
use crate::format::record::Record;
use crate::format::wire::Refusal;

/// A file takes whole blocks of the host's disk.
pub const BLOCK_BYTES: u64 = 4096;
const LENGTH_BYTES: usize = size_of::<u32>();
/// The empty suffix matches every name, so it comes last.
const SUFFIXES: [(Rank, &str); 3] = [(Rank::Spare, ".spare"), (Rank::Damaged, ".damaged"), (Rank::Core, "")];

pub fn path_of(root: &Path, FragmentName { owner, pack, index }: FragmentName, rank: Rank) -> PathBuf {
    let suffix = SUFFIXES.iter().find(|(known, _)| *known == rank).map_or("", |(_, suffix)| suffix);
    root.join(format!("{owner:#}/{:02x}/{pack:#}.{index}{suffix}", pack.bucket()))
}

pub fn parse_name(owner: OwnerId, file_name: &str) -> Option<(FragmentName, Rank)> {
    let (rank, stem) = SUFFIXES.iter().find_map(|&(rank, suffix)| Some((rank, file_name.strip_suffix(suffix)?)))?;
    let (pack, index) = stem.split_once('.')?;
    Some((FragmentName { owner, pack: PackId::from_hex(pack)?, index: index.parse().ok()? }, rank))
}

/// The owner whose id a directory or a file of the store has as its name.
pub fn owner_named(name: &str) -> Option<OwnerId> {
    PackId::from_hex(name).map(|id| OwnerId(id.0))
}

/// How much of the disk a fragment takes, at most.
pub fn cost_of(fragment_length: u32, label: &FragmentLabel) -> u64 {
    let header_bytes = LENGTH_BYTES + label.encode().len();
    (header_bytes as u64 + u64::from(fragment_length)).next_multiple_of(BLOCK_BYTES)
}

/// Returns a file that is on disk, under a temporary name.
pub fn write_temporary(directory: &Path, label: &FragmentLabel, bytes: &[u8]) -> io::Result<NamedTempFile> {
    let label = label.encode();
    create_private_directory(directory)?;
    let mut temporary = tempfile::Builder::new().prefix(TEMPORARY_PREFIX).tempfile_in(directory)?;
    let file = temporary.as_file_mut();
    file.write_all(&(label.len() as u32).to_le_bytes())?;
    file.write_all(&label)?;
    file.write_all(bytes)?;
    sync_all(file)?;
    Ok(temporary)
}

pub struct FragmentFile {
    file: File,
    pub label: FragmentLabel,
    /// Where the fragment begins.
    start: u64,
}

impl FragmentFile {
    pub fn open(path: &Path) -> Result<Self, Refusal> {
        let file = if_found(File::open(path)).map_err(refusal)?.ok_or(Refusal::Missing)?;
        let length = read_at(&file, 0, LENGTH_BYTES)?.try_into().map_err(|_| Refusal::Damaged)?;
        let label_bytes = u32::from_le_bytes(length) as usize;
        let encoded = read_at(&file, LENGTH_BYTES as u64, label_bytes.min(FragmentLabel::MAX_BYTES + 1))?;
        let label = FragmentLabel::decode(&encoded).map_err(|_| Refusal::Damaged)?;
        Ok(Self { file, label, start: LENGTH_BYTES as u64 + label_bytes as u64 })
    }

    pub fn read(&self, range: &Range<u32>) -> Result<Vec<u8>, Refusal> {
        read_at(&self.file, self.start + u64::from(range.start), range.len())
    }
}

fn read_at(file: &File, offset: u64, length: usize) -> Result<Vec<u8>, Refusal> {
    let mut bytes = Vec::with_capacity(length);
    while bytes.len() < length {
        let at = offset + bytes.len() as u64;
        let read = retry_on_intr(|| pread(file, spare_capacity(&mut bytes), at));
        // A sector that cannot be read is damage to this fragment, whatever it says about the disk.
        if matches!(read, Ok(0) | Err(_)) {
            return Err(Refusal::Damaged);
        }
    }
    bytes.truncate(length);
    Ok(bytes)
}

/// A peer learns only that the disk failed, so the cause is logged here.
pub fn refusal(error: io::Error) -> Refusal {
    if matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded) {
        return Refusal::Full;
    }
    tracing::warn!("the store's disk failed: {error}");
    Refusal::Disk
}
