//! Why work on the folder fails, or has to wait.

use std::io;

use crate::format::FormatError;
use crate::repository::{ReadError, RepositoryError, Wait};
use crate::runtime::Setback;
use crate::volume::VolumeError;

#[derive(Debug, thiserror::Error)]
pub enum FolderError {
    #[error(transparent)]
    Waiting(#[from] Wait),
    /// A program changed a name between the look at it and the step that depends on it.
    #[error("the folder keeps changing under it")]
    Raced,
    #[error(transparent)]
    Read(#[from] ReadError),
    #[error(transparent)]
    Volume(#[from] VolumeError),
}

pub type Result<T> = std::result::Result<T, FolderError>;

impl FolderError {
    /// Whether the file has been deleted meanwhile. Work on many files then goes on with the next.
    pub fn is_deleted(&self) -> bool {
        matches!(self, Self::Volume(VolumeError::Refused(libc::ENOENT)))
    }

    /// Whether waiting for holders is of no use.
    pub fn is_loss(&self) -> bool {
        matches!(self, Self::Read(ReadError::Gone))
    }
}

impl From<io::Error> for FolderError {
    fn from(error: io::Error) -> Self {
        Self::Volume(error.into())
    }
}

impl From<FormatError> for FolderError {
    fn from(error: FormatError) -> Self {
        Self::Read(error.into())
    }
}

impl From<RepositoryError> for FolderError {
    fn from(error: RepositoryError) -> Self {
        match error {
            RepositoryError::Waiting(wait) => wait.into(),
            RepositoryError::Read(error) => error.into(),
            RepositoryError::Disk(error) => error.into(),
        }
    }
}

impl From<FolderError> for Setback {
    fn from(error: FolderError) -> Self {
        match error {
            FolderError::Waiting(wait) => Self::Blocked(wait.into()),
            other => Self::Failed(other.into()),
        }
    }
}
