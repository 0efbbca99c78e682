//! The error that every parser of this module gives.

/// Why some bytes are not what they should be.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FormatError {
    #[error("{kind} has format version {found}, which this release cannot read; upgrade kithfs")]
    Version { kind: &'static str, found: u8 },
    #[error("{0} is damaged")]
    Damaged(&'static str),
    #[error("{kind} is larger than the limit of {limit}")]
    TooLarge { kind: &'static str, limit: usize },
    #[error("{0} has a wrong signature")]
    Signature(&'static str),
    #[error(
        "this machine lacks its owner's newest key; run `kithfs revoke NAME` on it, for the machine that was revoked"
    )]
    Epoch,
}

/// Refuses a size or count above its limit.
pub fn within(kind: &'static str, size: usize, limit: usize) -> Result<(), FormatError> {
    if size > limit { Err(FormatError::TooLarge { kind, limit }) } else { Ok(()) }
}
