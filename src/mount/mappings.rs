//! Finds the files that programs have mapped for writing. The kernel keeps what is written there until it is made to
//! hand it over, and on FUSE only an `fsync` of the file, or an invalidation of it, waits for that.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use crate::disk::files::names_in;
use crate::volume::inode::Ino;

/// The files on one device that are mapped as shared, by any process that this user may look into.
pub fn mapped_files(device: (u32, u32)) -> BTreeSet<Ino> {
    let names = names_in(Path::new("/proc")).unwrap_or_default();
    let mut files = BTreeSet::new();
    for process in names.iter().filter(|name| name.parse::<u32>().is_ok()) {
        // A process may end meanwhile, or be another user's.
        let Ok(maps) = fs::read(format!("/proc/{process}/maps")) else { continue };
        let maps = String::from_utf8_lossy(&maps);
        files.extend(maps.lines().filter_map(|line| shared_file(line, device)));
    }
    files
}

/// A mapping that is read-only now may have been written to before, so only sharing is asked for.
fn shared_file(line: &str, device: (u32, u32)) -> Option<Ino> {
    let mut fields = line.split_ascii_whitespace();
    let is_shared = fields.nth(1)?.ends_with('s');
    let (major, minor) = fields.nth(1)?.split_once(':')?;
    let major = u32::from_str_radix(major, 16).ok()?;
    let minor = u32::from_str_radix(minor, 16).ok()?;
    let ino = Ino(fields.next()?.parse().ok()?);
    (is_shared && (major, minor) == device && !ino.is_history()).then_some(ino)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_shared_mappings_of_the_device_count() {
        let line = |rights| format!("7f00-7f10 {rights} 00000000 00:2f 17    /home/ann/kith/a file");
        assert_eq!(shared_file(&line("rw-s"), (0, 47)), Some(Ino(17)));
        assert_eq!(shared_file(&line("r--s"), (0, 47)), Some(Ino(17)));
        assert_eq!(shared_file(&line("rw-p"), (0, 47)), None);
        assert_eq!(shared_file(&line("rw-s"), (0, 48)), None);
    }
}
