//! What a command and the daemon say over the control socket. It is private, and changes with the program.
//!
//! A frame is a 32-bit length and a postcard value. A request is answered by any number of `Progress` frames and
//! then one other; `Chunks` by one frame for each id, with a length, followed by that many bytes.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::backup::Progress;
use crate::backup::history::Listed;
use crate::backup::import::Import;
use crate::backup::merge::Merged;
use crate::backup::reader::Kind;
use crate::backup::tree::VolumePath;
use crate::cluster::depart::IfNeeded;
use crate::cluster::recovery::Shortfall;
use crate::format::ids::{ChunkId, DeviceId, SnapshotId};
use crate::format::record::append;

/// Sent before each request. It changes whenever a message does.
pub const VERSION: u8 = 2;
/// What the daemon answers to a request of another version. Every release has these words in its answer.
pub const OTHER_RELEASE: &str = "the daemon is of another release; restart it";
pub const MAX_REQUEST_BYTES: usize = 4 << 20;
pub const MAX_ANSWER_BYTES: usize = 256 << 20;

/// Not `Debug`: an invitation or a phrase must not reach a log.
#[derive(Serialize, Deserialize)]
pub enum Request {
    Status,
    Peers,
    /// Of some other members, those that are online first.
    Addresses,
    OpenPage(Option<u16>),
    ClosePage,
    Reload,
    /// Dials every member that is offline.
    Reach,
    /// Zero resumes.
    Pause(Duration),
    Invite(Duration),
    Join(String),
    Sync(Duration),
    History,
    Chunks(Vec<ChunkId>, Kind),
    Verify {
        is_full: bool,
    },
    Pin(VolumePath),
    Unpin(VolumePath),
    Evict(VolumePath),
    Import {
        import: Import,
        keeps: bool,
    },
    ForgetImport(ByteBuf),
    Shed,
    /// Whether the volume needs its holders.
    LacksContent,
    Leave {
        insists: bool,
    },
    Remove {
        name: String,
        if_needed: IfNeeded,
    },
    Expel {
        name: String,
        undoes: bool,
        if_needed: IfNeeded,
    },
    Revoke {
        name: String,
        words: String,
    },
    Overrule(DeviceId),
    Released,
    Newest,
    Forget {
        ids: Vec<SnapshotId>,
        is_dry: bool,
    },
    Unforget {
        ids: Vec<SnapshotId>,
        is_dry: bool,
    },
    Prune {
        is_dry: bool,
    },
}

#[derive(Serialize, Deserialize)]
pub enum Frame<T> {
    Failed(String),
    Progress(Progress),
    Done(T),
}

#[derive(Serialize, Deserialize)]
pub struct History {
    pub snapshots: Vec<Listed>,
    /// Forgotten, and still whole. Empty until they are asked for.
    pub released: Vec<Listed>,
    /// Why some snapshots may be missing from the list.
    pub gap: Option<String>,
    pub lacks_newest: bool,
    /// Whether any other member answered, and so could have told of a newer one.
    pub is_confirmed: bool,
}

/// The best that a restore can have now.
#[derive(Serialize, Deserialize)]
pub struct Newest {
    /// The last made of the snapshots that can be read.
    pub snapshot: Option<Listed>,
    /// All of those as one, if they differ.
    pub merged: Option<Merged>,
    pub shortfall: Option<Shortfall>,
    /// Why part of the index cannot be read.
    pub gap: Option<String>,
    /// The members that hold for this owner and do not answer.
    pub offline: Vec<String>,
    /// Whether any other member answered, and so could have told of a newer one.
    pub is_confirmed: bool,
}

pub fn frame(value: &impl Serialize) -> Vec<u8> {
    let mut bytes = append(value, vec![0; 4]);
    let length = (bytes.len() - 4) as u32;
    bytes[..4].copy_from_slice(&length.to_le_bytes());
    bytes
}
