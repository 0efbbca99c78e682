//! Snapshots out, files back in.
//!
//! [`remote::Remote`] is the owner's view of the holders, and needs no volume. [`folder::Folder`] joins it to one.
//! [`uploader::Uploader`] takes the snapshots. The daemon owns every long-lived task; those spawned here end with
//! one transfer.

mod catalog;
mod chunk_index;
mod claim;
pub mod diff;
mod evictor;
pub mod examine;
pub mod fetcher;
pub mod folder;
mod gather;
pub mod history;
pub mod ignore_rules;
pub mod import;
mod indexer;
pub mod ledger;
pub mod merge;
pub mod orphans;
pub mod outlook;
mod packer;
mod place;
mod prover;
pub mod prune;
mod publish;
pub mod reader;
pub mod records;
pub mod relearn;
pub mod remote;
pub mod restore;
mod room;
mod seal_file;
mod sealer;
pub mod shelter;
mod shipment;
pub mod sources;
mod supply;
mod survivors;
pub mod sync;
pub mod tips;
pub mod transfer;
pub mod tree;
mod upkeep;
pub mod uploader;
pub mod verify;
mod walk;

use std::io;

use serde::{Deserialize, Serialize};

use crate::format::FormatError;
use crate::volume::VolumeError;

/// Why something cannot be read from the holders now.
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

#[derive(Debug, thiserror::Error)]
pub enum BackupError {
    /// Too few holders can take fragments now. It passes without anyone's help if they come back.
    #[error("{0}")]
    Waiting(String),
    #[error("the folder keeps changing under it")]
    Raced,
    /// It takes the user to change something.
    #[error("{0}")]
    Refused(String),

    #[error(transparent)]
    Read(#[from] ReadError),
    #[error(transparent)]
    Volume(#[from] VolumeError),
}

impl From<io::Error> for BackupError {
    fn from(error: io::Error) -> Self {
        Self::Volume(error.into())
    }
}

impl From<FormatError> for BackupError {
    fn from(error: FormatError) -> Self {
        Self::Read(error.into())
    }
}

pub type Result<T> = std::result::Result<T, BackupError>;

pub use crate::runtime::{Meter, Progress, report};

/// Runs work that uses the disk or the processor off the async threads.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    joined(tokio::task::spawn_blocking(work)).await
}

pub async fn joined<T>(task: tokio::task::JoinHandle<T>) -> T {
    match task.await.map_err(tokio::task::JoinError::try_into_panic) {
        Ok(result) => result,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is stopping, and takes this task with it.
        Err(Err(_)) => std::future::pending().await,
    }
}
