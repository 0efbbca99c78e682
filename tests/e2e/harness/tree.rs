//! Everything about a tree that a faithful copy must have.

use std::collections::{BTreeMap, HashMap};
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

fn paths_below(directory: &Path) -> io::Result<Vec<PathBuf>> {
    let entries = fs::read_dir(directory).into_iter().flatten();
    let mut children = entries.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    children.sort();
    let mut paths = Vec::new();
    for child in children {
        paths.push(child.clone());
        if fs::symlink_metadata(&child).is_ok_and(|found| found.is_dir()) {
            paths.extend(paths_below(&child)?);
        }
    }
    Ok(paths)
}

pub fn try_files_below(directory: &Path) -> io::Result<Vec<PathBuf>> {
    Ok(paths_below(directory)?.into_iter().filter(|path| path.is_file()).collect())
}

pub fn files_below(directory: &Path) -> Vec<PathBuf> {
    try_files_below(directory).unwrap()
}

fn xattrs(path: &Path) -> BTreeMap<String, Vec<u8>> {
    let mut names = vec![0u8; 4096];
    let mut value = vec![0u8; 65_536];
    let length = rustix::fs::llistxattr(path, &mut names[..]).unwrap();
    let mut xattrs = BTreeMap::new();
    for name in names[..length].split(|&byte| byte == 0).filter(|name| !name.is_empty()) {
        let length = rustix::fs::lgetxattr(path, name, &mut value[..]).unwrap();
        xattrs.insert(name.escape_ascii().to_string(), value[..length].to_vec());
    }
    xattrs
}

fn hash_of(path: &Path) -> blake3::Hash {
    blake3::Hasher::new().update_reader(File::open(path).unwrap()).unwrap().finalize()
}

/// Whether a description has the modification times, which differ between two trees that were written separately.
#[derive(Clone, Copy, PartialEq)]
pub enum Times {
    Included,
    Ignored,
}

pub fn describe(root: &Path, times: Times) -> BTreeMap<PathBuf, String> {
    // A root that cannot be listed must not pass for an empty one.
    fs::read_dir(root).unwrap();
    // Hard links show as names that have the same first name.
    let mut first_names = HashMap::new();
    let mut descriptions = BTreeMap::new();
    for path in paths_below(root).unwrap() {
        let found = fs::symlink_metadata(&path).unwrap();
        let name = path.strip_prefix(root).unwrap().to_owned();
        let hash = found.is_file().then(|| hash_of(&path));
        let xattrs = xattrs(&path);
        let first_name = first_names.entry(found.ino()).or_insert(name.clone());
        let size = (!found.is_dir()).then_some(found.len());
        let facts = (found.uid(), found.gid(), found.nlink(), found.rdev(), size);
        let time = (times == Times::Included).then_some((found.mtime(), found.mtime_nsec()));
        let link = fs::read_link(&path).ok();
        let mode = found.mode();
        descriptions.insert(name, format!("{mode:o} {facts:?} {time:?} {hash:?} {link:?} {xattrs:?} {first_name:?}"));
    }
    descriptions
}

#[track_caller]
pub fn assert_same(expected: &Path, actual: &Path) {
    let expected = describe(expected, Times::Included);
    let actual = describe(actual, Times::Included);
    assert!(!expected.is_empty(), "there is nothing to compare");
    for name in expected.keys().chain(actual.keys()) {
        assert_eq!(expected.get(name), actual.get(name), "{name:?} differs");
    }
}
