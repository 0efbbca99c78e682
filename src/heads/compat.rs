//! The old form of a call, until its caller has moved.

use std::io;

use super::graph::Heads;
use crate::format::ids::{HeadId, OwnerId};

impl Heads {
    pub fn close_release(&self, owner: OwnerId, release: HeadId, is_void: bool) -> io::Result<()> {
        if is_void {
            self.void_release(owner, release);
            return Ok(());
        }
        self.end_release(owner, release)
    }
}
