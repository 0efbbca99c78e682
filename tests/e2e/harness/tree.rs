//! Everything about a tree that a faithful copy must have.

use std::collections::{BTreeMap, HashMap};
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

fn paths_below(directory: &Path) -> io::Result<Vec<PathBuf>> {
    let entries = fs::read_dir(directory).into_iter().flatten();
    let mut paths = entries.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    paths.sort();
    let below = |path: PathBuf| {
        let is_directory = fs::symlink_metadata(&path).is_ok_and(|found| found.is_dir());
        Ok([vec![path.clone()], if is_directory { paths_below(&path)? } else { Vec::new() }].concat())
    };
    Ok(paths.into_iter().map(below).collect::<io::Result<Vec<_>>>()?.concat())
}

pub fn try_files_below(directory: &Path) -> io::Result<Vec<PathBuf>> {
    Ok(paths_below(directory)?.into_iter().filter(|path| path.is_file()).collect())
}

pub fn files_below(directory: &Path) -> Vec<PathBuf> {
    try_files_below(directory).unwrap()
}

pub fn describe(root: &Path, with_times: bool) -> BTreeMap<PathBuf, String> {
    fs::read_dir(root).unwrap();
    let mut first_names = HashMap::new();
    let describe = |path: PathBuf| {
        let (found, name) = (fs::symlink_metadata(&path).unwrap(), path.strip_prefix(root).unwrap().to_owned());
        let hash = found
            .is_file()
            .then(|| blake3::Hasher::new().update_reader(File::open(&path).unwrap()).unwrap().finalize());
        let (mut names, mut value) = (vec![0u8; 4096], vec![0u8; 65_536]);
        let length = rustix::fs::llistxattr(&path, &mut names[..]).unwrap();
        let mut xattrs = BTreeMap::new();
        for name in names[..length].split(|&byte| byte == 0).filter(|name| !name.is_empty()) {
            let length = rustix::fs::lgetxattr(&path, name, &mut value[..]).unwrap();
            xattrs.insert(name.escape_ascii().to_string(), value[..length].to_vec());
        }
        let first_name = first_names.entry(found.ino()).or_insert(name.clone());
        let facts = (found.uid(), found.gid(), found.nlink(), found.rdev(), (!found.is_dir()).then_some(found.len()));
        let time = with_times.then_some((found.mtime(), found.mtime_nsec()));
        (
            name,
            format!(
                "{:o} {facts:?} {time:?} {hash:?} {:?} {xattrs:?} {first_name:?}",
                found.mode(),
                fs::read_link(&path).ok()
            ),
        )
    };
    paths_below(root).unwrap().into_iter().map(describe).collect()
}

#[track_caller]
pub fn assert_same(expected: &Path, actual: &Path) {
    let (expected, actual) = (describe(expected, true), describe(actual, true));
    assert!(!expected.is_empty(), "there is nothing to compare");
    for name in expected.keys().chain(actual.keys()) {
        assert_eq!(expected.get(name), actual.get(name), "{name:?} differs");
    }
}
