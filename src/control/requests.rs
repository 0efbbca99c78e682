//! Everything that can be asked of the daemon.
//!
//! To add a request, add a line at the end of the table. The compiler then asks for its `Handle` in `handlers.rs`.
//! No request is `Debug`, because an invitation or a phrase must not reach a log.

use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::{answers, status};
use crate::cluster::membership::{IfNeeded, Revoked};
use crate::folder::deleting::Mode;
use crate::folder::on_demand::Eviction;
use crate::folder::sources::Repeat;
use crate::folder::sources::import::{self, Imported};
use crate::format::ids::{ChunkId, DeviceId, SnapshotId};
use crate::repository::ReadError;
use crate::repository::check::{Depth, Verified};
use crate::repository::index::Listed;
use crate::repository::prune::Pruned;
use crate::repository::tree::{Kind, VolumePath};

pub trait Request: Into<AnyRequest> + Send {
    type Answer: Serialize + DeserializeOwned + Send + std::marker::Sync;
}

/// Declares a type for each request, ties it to its answer, and numbers the requests in the order of the table.
macro_rules! requests {
    ($($(#[$doc:meta])* $name:ident { $($fields:tt)* } -> $answer:ty;)*) => {
        $(
            $(#[$doc])*
            #[derive(Serialize, Deserialize)]
            pub struct $name { $($fields)* }

            impl Request for $name {
                type Answer = $answer;
            }

            impl From<$name> for AnyRequest {
                fn from(request: $name) -> Self {
                    Self::$name(request)
                }
            }
        )*

        /// A request as it travels.
        #[derive(Serialize, Deserialize)]
        pub enum AnyRequest {
            $($name($name),)*
        }

        /// Evaluates an expression with the request inside an `AnyRequest`, whichever type it has.
        macro_rules! with_request {
            ($any:expr, $request:ident => $body:expr) => {
                match $any {
                    $(AnyRequest::$name($request) => $body,)*
                }
            };
        }
        pub(super) use with_request;
    };
}

requests! {
    Status {} -> status::Status;
    Peers {} -> Vec<status::Peer>;
    /// Answers with the addresses of some other members, those that are online first.
    Addresses {} -> Vec<String>;
    /// Answers with the page's address.
    OpenPage { pub port: Option<u16> } -> String;
    ClosePage {} -> ();
    Reload {} -> ();
    /// Dials every member that is offline.
    Reach {} -> ();
    /// A length of zero resumes.
    Pause { pub length: Duration } -> ();
    /// Answers with the token.
    Invite { pub lifetime: Duration } -> String;
    /// Answers with the inviter's name and the number of members.
    Join { pub token: String } -> (String, usize);
    Sync { pub limit: Duration } -> (answers::Synced, status::Status);
    History {} -> answers::History;
    /// Each id has an answer of its own, with the chunk's bytes after it, so only the client itself makes this request.
    Chunks { pub(super) ids: Vec<ChunkId>, pub(super) kind: Kind } -> Result<u32, ReadError>;
    Verify { pub depth: Depth } -> Verified;
    /// Answers with the number of bytes that were fetched.
    Pin { pub path: VolumePath } -> u64;
    /// Answers whether a directory above still pins the path.
    Unpin { pub path: VolumePath } -> bool;
    Evict { pub path: VolumePath } -> Eviction;
    Import { pub import: import::Import, pub repeat: Repeat } -> Imported;
    /// Answers with the number of imports that were forgotten.
    ForgetImport { pub source: ByteBuf } -> usize;
    /// Moves away what exceeds the offer, and answers with the number of bytes that are still to go.
    Shed {} -> u64;
    /// Answers whether the volume needs its holders.
    LacksContent {} -> bool;
    /// Answers with the number of bytes that could not be handed over.
    Leave { pub if_needed: IfNeeded } -> u64;
    /// Answers with the machine's name, and the number of bytes that only it had.
    Remove { pub name: String, pub if_needed: IfNeeded } -> (String, u64);
    /// Answers with the names of the owner's machines.
    Expel { pub name: String, pub expulsion: Expulsion, pub if_needed: IfNeeded } -> Vec<String>;
    Revoke { pub name: String, pub words: String } -> Revoked;
    /// Answers with the snapshots that the device had forgotten, and that are listed again.
    Overrule { pub device: DeviceId } -> Vec<SnapshotId>;
    Released {} -> Vec<Listed>;
    Newest {} -> answers::Newest;
    Forget { pub ids: Vec<SnapshotId>, pub mode: Mode } -> Vec<SnapshotId>;
    Unforget { pub ids: Vec<SnapshotId>, pub mode: Mode } -> Vec<SnapshotId>;
    Prune { pub mode: Mode } -> Pruned;
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Expulsion {
    Impose,
    Undo,
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bytes(request: impl Request) -> Vec<u8> {
        postcard::to_stdvec::<AnyRequest>(&request.into()).unwrap()
    }

    #[test]
    fn requests_keep_their_bytes() {
        assert_eq!(bytes(Status {}), [0]);
        assert_eq!(bytes(OpenPage { port: Some(80) }), [3, 1, 80]);
        assert_eq!(bytes(Sync { limit: Duration::from_secs(9) }), [10, 9, 0]);
        assert_eq!(bytes(Chunks { ids: Vec::new(), kind: Kind::Tree }), [12, 0, 2]);
        assert_eq!(bytes(Leave { if_needed: IfNeeded::Force }), [21, 1]);
        let expel = Expel { name: "a".into(), expulsion: Expulsion::Undo, if_needed: IfNeeded::Refuse };
        assert_eq!(bytes(expel)[..4], [23, 1, b'a', 1]);
        assert_eq!(bytes(Prune { mode: Mode::DryRun }), [30, 1]);
        assert_eq!(bytes(Verify { depth: Depth::Full }), [13, 1]);
        assert_eq!(postcard::to_stdvec(&Repeat::Kept).unwrap(), postcard::to_stdvec(&true).unwrap());
    }
}
