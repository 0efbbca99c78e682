//! Whole devices on one thread, in virtual time, over pipes. They need no root, mount or socket.

mod alerts;
mod backup;
mod deleting;
mod losses;
mod lost_heads;
mod machine;
mod merging;
mod recovery;
mod repair;
