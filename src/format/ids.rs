//! The 32-byte names of things.

use std::cmp::Ordering;
use std::fmt;

use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};

/// These are in the order of the bytes. Ids are the keys of most maps, and numbers are compared without a call.
#[inline]
fn as_numbers(id: &[u8; 32]) -> (u128, u128) {
    let (halves, _) = id.as_chunks();
    (u128::from_be_bytes(halves[0]), u128::from_be_bytes(halves[1]))
}

macro_rules! id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
        pub struct $name(pub [u8; 32]);

        impl Ord for $name {
            #[inline]
            fn cmp(&self, other: &Self) -> Ordering {
                as_numbers(&self.0).cmp(&as_numbers(&other.0))
            }
        }

        impl PartialOrd for $name {
            fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
                Some(self.cmp(other))
            }
        }

        /// An id shows its first 12 hex digits, or all 64 with `{:#}`.
        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                let shown = if f.alternate() { &self.0[..] } else { &self.0[..6] };
                f.write_str(&HEXLOWER.encode(shown))
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }
    };
}

id!(
    /// An owner's Ed25519 public key.
    OwnerId
);
id!(
    /// A device's Ed25519 public key, which is also its libp2p identity.
    DeviceId
);
id!(
    /// Keyed BLAKE3 of a chunk's bytes.
    ChunkId
);
id!(
    /// BLAKE3 of a whole age file.
    PackId
);
id!(
    /// BLAKE3 of a head's signed body.
    HeadId
);
id!(
    /// Keyed BLAKE3 of a snapshot record.
    SnapshotId
);
id!(
    /// Plain BLAKE3 of anything else.
    Digest
);

impl Digest {
    pub fn of(bytes: &[u8]) -> Self {
        Self(blake3::hash(bytes).into())
    }

    /// Adds a member to a set's digest, or takes it out again. Order does not matter.
    pub fn toggle(&mut self, member: &[u8]) {
        for (sum, byte) in self.0.iter_mut().zip(Self::of(member).0) {
            *sum ^= byte;
        }
    }
}

impl PackId {
    pub fn from_hex(text: &str) -> Option<Self> {
        let bytes = HEXLOWER.decode(text.as_bytes()).ok()?;
        bytes.try_into().ok().map(Self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_are_in_the_order_of_their_bytes() {
        let with_byte = |at: usize, byte| std::array::from_fn(|position| if position == at { byte } else { 7 });
        let all: Vec<[u8; 32]> = (0..32).flat_map(|at| [with_byte(at, 0), with_byte(at, 255)]).collect();
        for one in &all {
            for other in &all {
                assert_eq!(PackId(*one).cmp(&PackId(*other)), one.cmp(other));
            }
        }
    }
}
