//! The generations of an owner's encryption key.

/// An epoch counts the times that an owner has changed the encryption key.
pub type Epoch = u32;
pub const MAX_EPOCH: Epoch = 255;
