//! `import`: copies a tree into the volume without going through the kernel. All of it belongs in a job.
//!
//! A file is built out of sight and takes its name when it is whole. The `Scanner` walks the source and decides what
//! has changed, the `Copier` moves content, and the `Destination` makes the changes in the volume.

mod compare;
mod copier;
mod destination;
mod direct;
mod disk;
mod hangs;
mod job;
mod origin;
mod scanner;

pub use self::compare::Comparer;
pub use self::copier::Copying;
pub use self::destination::VolumeAccess;
pub use self::direct::DirectUploader;
pub use self::hangs::{HangWatch, NO_ANSWER, Probes};
pub use self::job::{Import, ImportError, Imported, Job, Memory};
pub use self::scanner::Importer;
