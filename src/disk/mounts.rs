//! The table of mounts. Reading it touches none of them, so one that hangs cannot hold it up.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

pub struct MountEntry {
    pub point: PathBuf,
    /// The major and the minor number.
    pub device: (u32, u32),
}

/// The oldest mount comes first, so the last entry for a path is the one that is seen there.
pub fn mounts() -> io::Result<Vec<MountEntry>> {
    Ok(fs::read("/proc/self/mountinfo")?.split(|&byte| byte == b'\n').filter_map(parse).collect())
}

/// Whether a directory is on another device than its parent. Unlike the table, this does touch the mount.
pub fn is_mount_point(path: &Path) -> bool {
    let device = |path: &Path| fs::metadata(path).ok().map(|found| found.dev());
    let Some(parent) = path.parent() else { return false };
    device(path).is_some_and(|own| device(parent) != Some(own))
}

fn parse(line: &[u8]) -> Option<MountEntry> {
    let fields: Vec<_> = line.split(|&byte| byte == b' ').collect();
    let (major, minor) = std::str::from_utf8(fields.get(2)?).ok()?.split_once(':')?;
    let point = OsString::from_vec(unescape(fields.get(4)?)).into();
    Some(MountEntry { point, device: (major.parse().ok()?, minor.parse().ok()?) })
}

/// The kernel writes a space, a tab, a newline or a backslash as a backslash and three octal digits.
fn unescape(mut field: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    while let Some((&first, rest)) = field.split_first() {
        let digits = rest.get(..3).filter(|_| first == b'\\');
        let escaped = digits.and_then(|digits| u8::from_str_radix(std::str::from_utf8(digits).ok()?, 8).ok());
        bytes.push(escaped.unwrap_or(first));
        field = if escaped.is_some() { &rest[3..] } else { rest };
    }
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_with_spaces_and_backslashes_is_read_as_it_is() {
        let entry = parse(br"36 35 0:47 / /mnt/my\040share\134x rw - fuse share rw").unwrap();
        assert_eq!((entry.point, entry.device), (PathBuf::from(r"/mnt/my share\x"), (0, 47)));
    }
}
