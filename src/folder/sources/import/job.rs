//! What an import is asked to do, what it remembers, and what comes of it.

use std::collections::BTreeSet;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{fmt, io};

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::hangs::HangWatch;
use crate::disk::files::{path_in, shown};
use crate::folder::error::FolderError;
use crate::repository::tree::VolumePath;
use crate::runtime::Meter;

/// Files are read and compared in pieces of this size.
pub const COPY_BYTES: usize = 1 << 20;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Import {
    /// It is an absolute path. Links in it are followed anew each time.
    pub source: ByteBuf,
    pub destination: VolumePath,
    pub deletes: bool,
    pub excludes: Vec<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Imported {
    pub copied_files: u64,
    pub copied_bytes: u64,
    pub unchanged_files: u64,
    pub deleted: u64,
    pub problem_count: u64,
    /// They are listed up to a limit.
    pub problems: Vec<String>,
    /// The files that were replaced or deleted although this source had not put them there.
    pub replaced_count: u64,
    /// Their paths in the volume, up to a limit.
    pub replaced: Vec<String>,
}

/// One import, and what it runs with.
#[derive(Clone, Copy)]
pub struct Job<'a> {
    pub import: &'a Import,
    pub is_kept: bool,
    /// These are kithfs's own directories, which it must not copy into itself.
    pub own_paths: &'a [PathBuf],
    pub meter: &'a Meter,
    pub watch: &'a HangWatch,
}

#[derive(Debug, thiserror::Error)]
pub enum ImportError {
    /// It concerns one file, and the import goes on with the next.
    #[error(transparent)]
    Source(#[from] io::Error),
    #[error(transparent)]
    Folder(#[from] FolderError),
    #[error("it was interrupted")]
    Interrupted,
}

pub type Result<T> = std::result::Result<T, ImportError>;

impl ImportError {
    /// A path that the import will not copy or replace.
    pub fn refusal(cause: impl fmt::Display) -> Self {
        io::Error::other(cause.to_string()).into()
    }
}

/// What one import of a source leaves for the next.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Memory {
    /// Where disks were mounted.
    mounts: BTreeSet<ByteBuf>,
    /// The source's path without links.
    pub resolved: ByteBuf,
    /// Its copies were made by format version 1, and do not say which source they are from.
    pub has_untagged_copies: bool,
}

fn bytes_of(path: &Path) -> ByteBuf {
    ByteBuf::from(path.as_os_str().as_bytes())
}

impl Memory {
    pub fn mounts(&self) -> impl Iterator<Item = &Path> {
        self.mounts.iter().map(|mount| path_in(mount))
    }

    /// The disks that were mounted inside the source are expected at the same places inside the new one.
    pub fn move_to(&mut self, resolved: &Path) {
        let before = std::mem::replace(&mut self.resolved, bytes_of(resolved));
        let moved = |mount: &ByteBuf| match path_in(mount).strip_prefix(path_in(&before)) {
            Ok(inside) if !before.is_empty() && *mount != before => bytes_of(&resolved.join(inside)),
            _ => mount.clone(),
        };
        self.mounts = self.mounts.iter().map(moved).collect();
    }

    /// Refuses a path that had a disk mounted on it before and has none now. Otherwise it remembers the disk.
    pub fn check_mounted(&mut self, import: &Import, path: &Path, is_mounted: bool) -> Result<()> {
        if is_mounted {
            self.mounts.insert(bytes_of(path));
        } else if self.mounts.contains(&bytes_of(path)) {
            return Err(unmounted(import, path));
        }
        Ok(())
    }
}

pub fn unmounted(import: &Import, path: &Path) -> ImportError {
    ImportError::refusal(format!(
        "no disk is mounted on {} now. If that is for good, run `kithfs import --forget` for {}, and import that again",
        shown(path),
        shown(path_in(&import.source))
    ))
}
