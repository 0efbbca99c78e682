//! A tiny filesystem in memory. It shares no logic with the volume.

use std::collections::BTreeMap;

use crate::volume::names::Rename;

/// The names from the root on. Each name is one byte.
pub type Path = Vec<u8>;
/// The errno of a refusal.
pub type Answer = Result<(), i32>;

#[derive(Clone, Debug, PartialEq)]
pub struct Node {
    /// A directory has none.
    pub bytes: Option<Vec<u8>>,
    pub permissions: u16,
    pub xattr: Option<Vec<u8>>,
}

/// Every path but the root's, with what it leads to and how many names that has.
pub type Tree = BTreeMap<Path, (Node, u32)>;

#[derive(Clone, Default)]
pub struct Model {
    /// Each path has an index into `nodes`.
    pub paths: BTreeMap<Path, usize>,
    pub nodes: Vec<Node>,
}

impl Model {
    pub fn tree(&self) -> Tree {
        let names = |id: usize| self.paths.values().filter(|&&other| other == id).count() as u32;
        self.paths.iter().map(|(path, &id)| (path.clone(), (self.nodes[id].clone(), names(id)))).collect()
    }

    pub fn node(&mut self, path: &Path) -> &mut Node {
        &mut self.nodes[self.paths[path]]
    }

    /// A file's bytes, after it has grown to at least `size`.
    pub fn bytes(&mut self, path: &Path, size: usize) -> &mut Vec<u8> {
        let bytes = self.node(path).bytes.as_mut().unwrap();
        bytes.resize(size.max(bytes.len()), 0);
        bytes
    }

    pub fn is_directory(&self, path: &Path) -> bool {
        self.paths.get(path).is_some_and(|&id| self.nodes[id].bytes.is_none())
    }

    fn has_entries(&self, path: &Path) -> bool {
        self.paths.keys().any(|other| other != path && other.starts_with(path))
    }

    pub fn make(&mut self, path: &Path, node: Node) -> Answer {
        self.nodes.push(node);
        self.link(self.nodes.len() - 1, path)
    }

    pub fn link(&mut self, id: usize, path: &Path) -> Answer {
        if self.paths.contains_key(path) {
            return Err(libc::EEXIST);
        }
        self.paths.insert(path.clone(), id);
        Ok(())
    }

    pub fn remove(&mut self, path: &Path) -> Answer {
        if self.has_entries(path) {
            return Err(libc::ENOTEMPTY);
        }
        self.paths.remove(path).map(drop).ok_or(libc::ENOENT)
    }

    pub fn rename(&mut self, from: &Path, to: &Path, mode: Rename) -> Answer {
        let is_taken = self.paths.contains_key(to);
        if is_taken && mode == Rename::NoReplace {
            return Err(libc::EEXIST);
        }
        if !is_taken && mode == Rename::Exchange {
            return Err(libc::ENOENT);
        }
        if self.paths.get(from) == self.paths.get(to) {
            return Ok(());
        }
        if to.starts_with(from) || (mode == Rename::Exchange && from.starts_with(to)) {
            return Err(libc::EINVAL);
        }
        if is_taken && mode == Rename::Replace {
            match (self.is_directory(from), self.is_directory(to)) {
                (true, false) => return Err(libc::ENOTDIR),
                (false, true) => return Err(libc::EISDIR),
                _ => self.remove(to)?,
            }
        }
        let moved = |path: &Path| {
            if let Some(rest) = path.strip_prefix(&from[..]) {
                [to, rest].concat()
            } else if let Some(rest) = path.strip_prefix(&to[..]) {
                [from, rest].concat()
            } else {
                path.clone()
            }
        };
        self.paths = self.paths.iter().map(|(path, &id)| (moved(path), id)).collect();
        Ok(())
    }
}
