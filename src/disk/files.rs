//! Reading and writing whole files.

use std::ffi::OsStr;
use std::fs::{self, DirBuilder, File};
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use super::system::{space_of, sync_all};
use crate::format::text::printable;
use crate::policy::room::Space;

/// Files whose names begin with this are unfinished, and can be deleted when nothing is running.
pub const TEMPORARY_PREFIX: &str = ".partial-";

/// A path, fit for a terminal.
pub fn shown(path: &Path) -> String {
    printable(path.as_os_str().as_encoded_bytes())
}

pub fn path_in(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

/// Puts the path into an error's message.
pub fn naming(path: &Path) -> impl Fn(io::Error) -> io::Error + '_ {
    move |error| io::Error::new(error.kind(), format!("{}: {error}", shown(path)))
}

/// Turns "not found" into `None`.
pub fn if_found<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

/// Creates a directory and its parents, durably, for this user alone.
pub fn create_private_directory(path: &Path) -> io::Result<()> {
    if path.is_dir() {
        return Ok(());
    }
    create_private_directory(parent(path))?;
    DirBuilder::new().mode(0o700).recursive(true).create(path).map_err(naming(path))?;
    sync_directory(parent(path))
}

pub fn sync_directory(path: &Path) -> io::Result<()> {
    File::open(path).and_then(|directory| sync_all(&directory)).map_err(naming(path))
}

fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

pub fn read_at_most(path: &Path, limit: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path).and_then(|file| file.take(limit + 1).read_to_end(&mut bytes)).map_err(naming(path))?;
    if bytes.len() as u64 > limit {
        return Err(naming(path)(io::Error::other(format!("the file is larger than the limit of {limit} bytes"))));
    }
    Ok(bytes)
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Existing {
    Replace,
    Refuse,
}

/// Writes a private file. After a crash it is there whole, or not at all.
pub fn write_durably(path: &Path, parts: &[&[u8]], existing: Existing) -> io::Result<()> {
    write_and_rename(path, parts, existing).map_err(naming(path))?;
    sync_directory(parent(path))
}

fn write_and_rename(path: &Path, parts: &[&[u8]], existing: Existing) -> io::Result<()> {
    let mut file = tempfile::Builder::new().prefix(TEMPORARY_PREFIX).tempfile_in(parent(path))?;
    for part in parts {
        file.as_file_mut().write_all(part)?;
    }
    sync_all(file.as_file())?;
    match existing {
        Existing::Replace => file.persist(path)?,
        Existing::Refuse => file.persist_noclobber(path)?,
    };
    Ok(())
}

/// Deletes what a kill left of `write_durably`. Nothing else may be writing there.
pub fn sweep(directory: &Path) -> io::Result<()> {
    for name in names_in(directory)? {
        let path = directory.join(&name);
        if name.starts_with(TEMPORARY_PREFIX) && path.is_file() {
            fs::remove_file(&path).map_err(naming(&path))?;
        }
    }
    Ok(())
}

/// The names in a directory that are text. A missing directory has none.
pub fn names_in(directory: &Path) -> io::Result<Vec<String>> {
    let Some(entries) = if_found(fs::read_dir(directory)).map_err(naming(directory))? else { return Ok(Vec::new()) };
    let mut names = Vec::new();
    for entry in entries {
        if let Ok(name) = entry?.file_name().into_string() {
            names.push(name);
        }
    }
    Ok(names)
}

/// The space on the disk that holds `path`, or will once it is created.
pub fn space_at(path: &Path) -> io::Result<Space> {
    let nearest = path.ancestors().find(|path| path.exists()).unwrap_or(Path::new("/"));
    space_of(&File::open(nearest)?)
}
