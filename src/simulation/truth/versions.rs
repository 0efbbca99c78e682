//! Every version of a file that a user has made. Each has a size of its own, so a listing tells which one a file is.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use tokio::time::Instant;

use crate::format::chunker::noise;
use crate::format::ids::DeviceId;

/// A version's size, which is also its name.
pub type Size = usize;

#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    Folder,
    /// It has been in this device's source since then.
    Source(DeviceId, Instant),
    Card,
}

pub struct Version {
    pub owner: u8,
    /// Where it was first saved.
    pub path: String,
    pub bytes: Bytes,
    pub origin: Origin,
    /// A user has deleted or overwritten it.
    pub is_superseded: bool,
    pub is_ignored: bool,
    /// At the last look, it could have been had from somewhere.
    pub was_obtainable: bool,
}

#[derive(Default)]
pub struct Versions {
    pub all: BTreeMap<Size, Version>,
    /// The owners who have told some device to ignore the scratch directory.
    pub ignoring: BTreeSet<u8>,
}

impl Versions {
    /// Returns the content of a new version: that of `base`, and at least so many new bytes.
    pub fn add(&mut self, owner: u8, path: &str, origin: Origin, base: Option<Size>, new_bytes: usize) -> Bytes {
        let start = base.map(|base| self.all[&base].bytes.clone()).unwrap_or_default();
        let size = (start.len() + new_bytes..).find(|size| !self.all.contains_key(size)).unwrap();
        let bytes = Bytes::from([&start[..], &noise(size as u64, size - start.len())].concat());
        let version = Version {
            owner,
            path: path.into(),
            bytes: bytes.clone(),
            origin,
            is_superseded: false,
            is_ignored: false,
            was_obtainable: false,
        };
        self.all.insert(size, version);
        bytes
    }

    pub fn supersede(&mut self, size: Option<Size>) {
        if let Some(version) = size.and_then(|size| self.all.get_mut(&size)) {
            version.is_superseded = true;
        }
    }

    /// For example, "documents/file3 (1200 bytes)".
    pub fn describe(&self, size: Size) -> String {
        format!("{} ({size} bytes)", self.all[&size].path)
    }

    /// The versions that are in a device's source now.
    pub fn in_source(&self, device: DeviceId) -> impl Iterator<Item = (Size, &Version, Instant)> {
        self.all.iter().filter_map(move |(&size, version)| match version.origin {
            Origin::Source(of, since) if of == device && !version.is_superseded => Some((size, version, since)),
            _ => None,
        })
    }
}
