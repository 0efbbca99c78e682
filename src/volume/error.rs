//! Why an operation on the volume was not done.

use std::io;

use super::ino::Ino;
use crate::format::tree::Slice;

#[derive(Debug, thiserror::Error)]
pub enum VolumeError {
    /// Any filesystem would answer with this errno.
    #[error("{}", io::Error::from_raw_os_error(*.0))]
    Refused(i32),
    #[error("a directory or a file's list of chunks is not fetched yet")]
    Unloaded(Ino),
    /// Each slice comes with its offset in the file.
    #[error("the content is not on this machine")]
    Absent(Vec<(u64, Slice)>),
    /// If holders have those bytes, they are absent from now on.
    #[error("the local disk has lost part of its content")]
    LostContent { is_backed_up: bool },
    #[error("the local disk is full")]
    DiskFull,
    #[error(transparent)]
    Disk(io::Error),
}

impl From<io::Error> for VolumeError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::DiskFull,
            io::ErrorKind::FileTooLarge => Self::Refused(libc::EFBIG),
            _ => Self::Disk(error),
        }
    }
}

pub type Result<T> = std::result::Result<T, VolumeError>;

pub fn refuse<T>(errno: i32) -> Result<T> {
    Err(VolumeError::Refused(errno))
}
