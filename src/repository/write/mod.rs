//! The way out, in the order that makes a crash harmless: chunks into packs, packs to holders, an index file, a head.

mod head_sender;
mod head_writer;
mod index_writer;
mod pack_uploader;
mod packer;
mod publisher;
mod revivals;
mod shipment;
mod top_up;

pub use self::head_sender::HeadSender;
pub use self::head_writer::{HeadWriter, NewHead};
pub use self::index_writer::{IndexWriter, Listing, Written};
pub use self::pack_uploader::PackUploader;
pub use self::packer::{Packer, Packing};
pub use self::publisher::{Indexing, Publisher, Tree};
pub use self::revivals::Reviver;
pub use self::shipment::{MAX_UNSETTLED_ITEMS, Shipment, Shipper};
pub use self::top_up::{TopUp, Urgency};
