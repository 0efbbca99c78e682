//! What a holder has, and the digests by which two copies of that list are compared a part at a time.

use serde::{Deserialize, Serialize};

use super::ids::{Digest, OwnerId, PackId};
use super::manifest::PackRef;

/// One holder has at most this many fragments in one bucket.
pub const MAX_BUCKET_ITEMS: usize = 8 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct FragmentName {
    pub owner: OwnerId,
    pub pack: PackId,
    pub index: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Rank {
    /// A core fragment counts towards the pack's target, and is never evicted.
    Core,
    Spare,
    /// The fragment failed its holder's own check. Parts of it may still be of use.
    Damaged,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Item {
    pub name: FragmentName,
    pub rank: Rank,
    /// The pack is unknown if the fragment's label cannot be read.
    pub pack: Option<PackRef>,
}

impl PackId {
    pub fn bucket(&self) -> u8 {
        self.0[0]
    }
}

/// Each bucket has one digest, so that only the buckets that differ need to be listed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Digests(Box<[u64; 256]>);

impl Default for Digests {
    fn default() -> Self {
        Self(Box::new([0; 256]))
    }
}

impl Digests {
    pub fn of<'a>(items: impl IntoIterator<Item = &'a Item>) -> Self {
        let mut digests = Self::default();
        for item in items {
            digests.toggle(item.name.pack, item.name.index, item.rank);
        }
        digests
    }

    /// Adds a fragment, or takes it out again.
    pub fn toggle(&mut self, pack: PackId, index: u8, rank: Rank) {
        self.toggle_in(pack.bucket(), &[&pack.0[..], &[index, rank as u8]].concat());
    }

    pub fn toggle_in(&mut self, bucket: u8, bytes: &[u8]) {
        self.0[usize::from(bucket)] ^= u64::from_le_bytes(Digest::of(bytes).0.as_chunks().0[0]);
    }

    pub fn root(&self) -> u64 {
        self.0.iter().fold(0, |root, digest| root ^ digest)
    }

    /// Returns the digests that are not zero, each with its bucket.
    pub fn listed(&self) -> Vec<(u8, u64)> {
        (0..=u8::MAX).zip(*self.0).filter(|(_, digest)| *digest != 0).collect()
    }

    pub fn differing(&self, listed: &[(u8, u64)]) -> Vec<u8> {
        let mut theirs = [0; 256];
        for &(bucket, digest) in listed {
            theirs[usize::from(bucket)] = digest;
        }
        (0..=u8::MAX).filter(|&bucket| theirs[usize::from(bucket)] != self.0[usize::from(bucket)]).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_change_shows_in_one_bucket() {
        let mut ours = Digests::default();
        let pack_numbered = |number: u32| PackId(Digest::of(&number.to_le_bytes()).0);
        for number in 0..2000 {
            ours.toggle(pack_numbered(number), 3, Rank::Core);
        }
        let mut theirs = ours.clone();
        let pack = pack_numbered(7);
        assert!(ours.differing(&theirs.listed()).is_empty());
        theirs.toggle(pack, 3, Rank::Core);
        theirs.toggle(pack, 3, Rank::Spare);
        assert_eq!(ours.differing(&theirs.listed()), [pack.bucket()]);
        assert_ne!(ours.root(), theirs.root());
    }
}
