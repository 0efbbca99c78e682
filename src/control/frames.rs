//! The bytes on the control socket. They are private, and change with the program.
//!
//! A frame is a 32-bit length and a postcard value. A request is answered by any number of `Progress` frames and
//! then one other. `Chunks` is answered by one frame for each id, with a length, followed by that many bytes.

use serde::{Deserialize, Serialize};

use crate::format::record::append;
use crate::runtime::Progress;

/// This is sent before each request. It changes whenever a message does.
pub const VERSION: u8 = 2;
/// The daemon answers this to a request of another version. Every release has these words in its answer.
pub const OTHER_RELEASE: &str = "the daemon is of another release; restart it";
pub const MAX_REQUEST_BYTES: usize = 4 << 20;
pub const MAX_ANSWER_BYTES: usize = 256 << 20;

#[derive(Serialize, Deserialize)]
pub enum Frame<T> {
    Failed(String),
    Progress(Progress),
    Done(T),
}

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    let mut bytes = append(value, vec![0; 4]);
    let length = (bytes.len() - 4) as u32;
    bytes[..4].copy_from_slice(&length.to_le_bytes());
    bytes
}
