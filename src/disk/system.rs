//! The calls that make writes durable and that measure a disk. A simulated disk has to know of each, so `clippy.toml`
//! refuses them elsewhere.

#![expect(clippy::disallowed_methods, reason = "this is where files are synced")]

use std::fs::File;
use std::io;

use crate::policy::room::Space;

/// Makes a file or a directory durable.
pub fn sync_all(file: &File) -> io::Result<()> {
    #[cfg(any(test, feature = "simulation"))]
    simulated::with_disk(|disk| disk.sync_file(file));
    file.sync_all()
}

/// As `sync_all`, without the metadata that reading does not need.
pub fn sync_data(file: &File) -> io::Result<()> {
    #[cfg(any(test, feature = "simulation"))]
    simulated::with_disk(|disk| disk.sync_file(file));
    file.sync_data()
}

/// Makes everything on the file's filesystem durable.
pub fn sync_filesystem(file: &File) -> io::Result<()> {
    #[cfg(any(test, feature = "simulation"))]
    simulated::with_disk(|disk| disk.sync_filesystem(file));
    Ok(rustix::fs::syncfs(file)?)
}

pub fn space_of(file: &File) -> io::Result<Space> {
    #[cfg(any(test, feature = "simulation"))]
    if let Some(space) = simulated::with_disk(|disk| disk.space(file)) {
        return Ok(space);
    }
    let found = rustix::fs::fstatvfs(file)?;
    Ok(Space {
        free_bytes: found.f_bavail.saturating_mul(found.f_frsize),
        total_bytes: found.f_blocks.saturating_mul(found.f_frsize),
    })
}

pub fn is_simulated() -> bool {
    #[cfg(any(test, feature = "simulation"))]
    return simulated::with_disk(|_| ()).is_some();
    #[cfg(not(any(test, feature = "simulation")))]
    false
}

#[cfg(any(test, feature = "simulation"))]
pub mod simulated {
    use std::cell::OnceCell;
    use std::fs::File;
    use std::path::Path;
    use std::rc::Rc;

    use crate::policy::room::Space;

    pub trait Disk {
        fn sync_file(&self, file: &File);

        fn sync_filesystem(&self, file: &File);

        /// redb syncs its file by itself, so this is told before each of its commits.
        fn begin_commit(&self, database: &Path);

        fn space(&self, file: &File) -> Space;
    }

    thread_local! {
        static DISK: OnceCell<Rc<dyn Disk>> = const { OnceCell::new() };
    }

    /// Puts a disk under everything that this thread does from now on.
    pub fn install(disk: Rc<dyn Disk>) {
        DISK.with(|installed| assert!(installed.set(disk).is_ok(), "a thread has one simulated disk"));
    }

    pub fn with_disk<T>(action: impl FnOnce(&dyn Disk) -> T) -> Option<T> {
        DISK.with(|installed| installed.get().map(|disk| action(&**disk)))
    }
}
