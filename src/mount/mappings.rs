//! Finds the files that programs have mapped for writing. The kernel keeps what is written there until it is made to
//! hand it over, and on FUSE only an `fsync` of the file, or an invalidation of it, waits for that.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use crate::disk::files::names_in;
use crate::volume::inode::Ino;

/// Those on one device that any process which this user may look into has mapped as shared.
pub fn mapped_files(device: (u32, u32)) -> BTreeSet<Ino> {
    let processes =
        names_in(Path::new("/proc")).unwrap_or_default().into_iter().filter(|name| name.parse::<u32>().is_ok());
    let mut files = BTreeSet::new();
    // A process may end meanwhile, or be another user's.
    for maps in processes.filter_map(|process| fs::read(format!("/proc/{process}/maps")).ok()) {
        files.extend(String::from_utf8_lossy(&maps).lines().filter_map(|line| shared_file(line, device)));
    }
    files
}

/// A mapping that is read-only now may have been written to before, so only sharing is asked for.
fn shared_file(line: &str, device: (u32, u32)) -> Option<Ino> {
    let mut fields = line.split_ascii_whitespace();
    let is_shared = fields.nth(1)?.ends_with('s');
    let (major, minor) = fields.nth(1)?.split_once(':')?;
    let found = (u32::from_str_radix(major, 16).ok()?, u32::from_str_radix(minor, 16).ok()?);
    let ino = Ino(fields.next()?.parse().ok()?);
    (is_shared && found == device && !ino.is_history()).then_some(ino)
}
