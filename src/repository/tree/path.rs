//! A path within a snapshot or the folder.

use std::fmt;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::format::text::printable;

/// The names that lead from the volume's root to something.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct VolumePath(pub Vec<ByteBuf>);

impl VolumePath {
    pub fn join(&self, name: &[u8]) -> Self {
        Self(self.0.iter().cloned().chain([ByteBuf::from(name)]).collect())
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let names: Vec<_> = self.0.iter().map(|name| &name[..]).collect();
        names.join(&b'/')
    }
}

impl fmt::Display for VolumePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.is_empty() { f.write_str(".") } else { f.write_str(&printable(&self.to_bytes())) }
    }
}
