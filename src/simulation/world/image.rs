//! A copy of a directory tree, in memory.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use bytes::Bytes;

/// A directory has no content. The paths are absolute, so that each comes after its parent.
#[derive(Clone, Default)]
pub struct Image(pub BTreeMap<PathBuf, Option<Bytes>>);

/// The entries of a directory, in order. A ballast file is left out, because it is large and is made again.
pub fn entries_of(directory: &Path) -> Vec<(PathBuf, fs::Metadata)> {
    let entries = fs::read_dir(directory).into_iter().flatten().map(Result::unwrap);
    let mut entries: Vec<_> = entries.map(|entry| (entry.path(), entry.metadata().unwrap())).collect();
    entries.retain(|(path, _)| path.extension().is_none_or(|extension| extension != "ballast"));
    entries.sort_by(|(one, _), (other, _)| one.cmp(other));
    entries
}

pub fn entries_below(directory: &Path) -> Vec<(PathBuf, fs::Metadata)> {
    let mut found = Vec::new();
    for (path, metadata) in entries_of(directory) {
        let below = if metadata.is_dir() { entries_below(&path) } else { Vec::new() };
        found.push((path, metadata));
        found.extend(below);
    }
    found
}

pub fn content_of(path: &Path) -> Bytes {
    fs::read(path).unwrap().into()
}

impl Image {
    pub fn of(root: &Path) -> Self {
        let with_content = |(path, metadata): (PathBuf, fs::Metadata)| {
            let content = metadata.is_file().then(|| content_of(&path));
            (path, content)
        };
        Self(entries_below(root).into_iter().map(with_content).collect())
    }

    pub fn replace(&self, root: &Path) {
        fs::remove_dir_all(root).unwrap();
        fs::create_dir(root).unwrap();
        for (path, content) in &self.0 {
            match content {
                Some(content) => fs::write(path, content).unwrap(),
                None => fs::create_dir(path).unwrap(),
            }
        }
    }
}
