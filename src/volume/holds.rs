//! What the kernel knows of the tree. None of it is stored, since the kernel forgets it all with the mount.

use std::collections::{HashMap, HashSet};

use super::inode::Ino;

/// A directory, and a name in it.
pub type Place = (Ino, Vec<u8>);

#[derive(Default)]
pub struct Holds {
    /// References from outside, which keep an inode alive without a name.
    counts: HashMap<Ino, u64>,
    /// Names that a merge or an import has taken from a held inode, until the kernel has heard of it.
    stale_names: HashSet<Place>,
    /// Held files whose names went to another device's version, each with where it goes if it is written to.
    displaced: HashMap<Ino, Place>,
    /// The names that displaced files have been given, until someone tells the kernel.
    rescued: Vec<Place>,
}

impl Holds {
    pub fn hold(&mut self, ino: Ino) {
        *self.counts.entry(ino).or_default() += 1;
    }

    /// Returns whether those were the last references.
    pub fn release(&mut self, ino: Ino, count: u64) -> bool {
        let Some(held) = self.counts.get_mut(&ino) else { return false };
        *held = held.saturating_sub(count);
        if *held > 0 {
            return false;
        }
        self.counts.remove(&ino);
        true
    }

    pub fn is_held(&self, ino: Ino) -> bool {
        self.counts.contains_key(&ino)
    }

    pub fn all(&self) -> Vec<Ino> {
        self.counts.keys().copied().collect()
    }

    /// A name is taken from `occupant` without the kernel's knowledge.
    pub fn mark_stale(&mut self, (directory, name): (Ino, &[u8]), occupant: Ino) {
        if self.is_held(occupant) {
            self.stale_names.insert((directory, name.into()));
        }
    }

    /// Returns whether the name was stale.
    pub fn clear_stale(&mut self, (directory, name): (Ino, &[u8])) -> bool {
        self.stale_names.remove(&(directory, name.into()))
    }

    pub fn displace(&mut self, ino: Ino, refuge: Place) {
        self.displaced.insert(ino, refuge);
    }

    /// Returns where a displaced file was to go, and forgets that it is displaced.
    pub fn take_refuge(&mut self, ino: Ino) -> Option<Place> {
        self.displaced.remove(&ino)
    }

    pub fn note_rescued(&mut self, place: Place) {
        self.rescued.push(place);
    }

    pub fn has_rescued(&self) -> bool {
        !self.rescued.is_empty()
    }

    pub fn take_rescued(&mut self) -> Vec<Place> {
        std::mem::take(&mut self.rescued)
    }
}
