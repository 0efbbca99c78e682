//! The 32-byte names of things.

use std::fmt;

use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};

macro_rules! id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $name(pub [u8; 32]);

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
