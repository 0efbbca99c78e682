//! This device as a keeper of other people's fragments. It checks every order for itself, so a faulty master can
//! waste bandwidth but cannot lose data.

mod acceptor;
mod archive;
mod archive_keeper;
mod evictor;
mod expiry;
mod hand_over;
mod heartbeat;
mod inquirer;
mod log_contents;
mod parts;
mod ranks;
mod repairer;
mod reserve;
mod scrub;
mod sender;
mod shedder;
mod witnesses;
mod writer;

pub use self::acceptor::Acceptor;
pub use self::archive::Archive;
pub use self::inquirer::Inquirer;
pub use self::parts::Holder;
pub use self::ranks::Ranks;
pub use self::repairer::{Repaired, Repairer};
pub use self::sender::{Sender, Wanted};
pub use self::shedder::Shedder;
