//! Why work on the repository fails, or has to wait.

use std::io;

use serde::{Deserialize, Serialize};

use crate::circle::Exclusion;
use crate::format::FormatError;
use crate::format::ids::SnapshotId;
use crate::format::text::{count, names};
use crate::net::lanes::Hold;

/// Why something cannot be read from the holders now. It crosses the control socket.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum ReadError {
    #[error("only {found} of the {needed} fragments that it takes could be read from holders")]
    TooFew { found: u8, needed: u8 },
    #[error("the part of the index that lists it could not be read from holders")]
    Unlisted,
    #[error("no holder has it any more")]
    Gone,
    #[error("the holders did not answer in time")]
    Late,
    #[error("{0}")]
    Format(String),
    #[error("{0}")]
    Local(String),
}

impl From<FormatError> for ReadError {
    fn from(error: FormatError) -> Self {
        Self::Format(error.to_string())
    }
}

impl From<io::Error> for ReadError {
    fn from(error: io::Error) -> Self {
        Self::Local(error.to_string())
    }
}

/// What work is waiting for. The engine looks only at the variant; the words are for `status` and the commands.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Wait {
    #[error(transparent)]
    Held(Hold),
    #[error(transparent)]
    Excluded(Exclusion),
    #[error("this circle has no other machine yet; run `kithfs invite` and give the token to a friend")]
    Alone,
    #[error("a backup takes {}, and {offering} in the circle offer space", count(*needed, "holder"))]
    TooFewOffers { needed: u8, offering: usize },
    #[error("a backup takes {}, and {online} of {holders} are online", count(*needed, "holder"))]
    TooFewOnline { needed: u8, online: usize, holders: usize },
    #[error(
        "the circle is out of room. A backup takes {}, and these are full or cannot store: {}",
        count(*needed, "holder"),
        full.join(", ")
    )]
    OutOfRoom { needed: u8, full: Vec<String> },
    #[error("its database was rebuilt, and too few members have answered since")]
    Relearning,
    #[error("the history of the other machines is still arriving")]
    Ancestors,
    #[error("other machines keep publishing snapshots")]
    BusySiblings,
    #[error("this machine is in the middle of an upload")]
    OwnUpload,
    #[error("more than half of the {} must be online, and {online} are", count(*holders, "holder"))]
    Quorum { online: usize, holders: usize },
    #[error("some of the history has not arrived yet")]
    History,
    #[error("another of your machines runs a later release; upgrade this one")]
    LaterRelease,
    #[error(
        "{machine} is in the middle of an upload, or has many ignored files that are only on holders. If it is gone \
         for good, run `kithfs remove` for it"
    )]
    OpenClaim { machine: String },
    #[error("snapshot {snapshot} cannot be read: {cause}. {}", hope.advice(*snapshot))]
    UnreadableSnapshot { snapshot: SnapshotId, cause: ReadError, hope: Hope },
}

/// Where a listing that cannot be read may still come from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Hope {
    /// It is not lost. These holders are offline.
    Holders(Vec<String>),
    /// The folder on this other machine is made of it.
    Sibling(String),
    OwnFolder,
}

impl Hope {
    fn advice(&self, snapshot: SnapshotId) -> String {
        match self {
            Self::Holders(offline) if offline.is_empty() => {
                format!("If that lasts, run `kithfs verify --full`, or `kithfs forget {snapshot}`")
            }
            Self::Holders(offline) => format!("It may be on {}", names(offline)),
            Self::Sibling(machine) => {
                format!("The folder on {machine} is made of it; switch that on, or run `kithfs remove` for it")
            }
            Self::OwnFolder => "It is being uploaded again".into(),
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum RepositoryError {
    #[error(transparent)]
    Waiting(#[from] Wait),
    #[error(transparent)]
    Read(#[from] ReadError),
    #[error(transparent)]
    Disk(#[from] io::Error),
}

impl From<FormatError> for RepositoryError {
    fn from(error: FormatError) -> Self {
        Self::Read(error.into())
    }
}

pub type Result<T> = std::result::Result<T, RepositoryError>;
