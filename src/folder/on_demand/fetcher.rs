//! Brings content back before it is read, and carries out `pin` and `unpin`.

use std::sync::Arc;

use derive_new::new;
use tokio::sync::watch;

use super::filler::{FileSlice, Filler};
use super::loader::Loader;
use super::read_ahead::ReadAhead;
use crate::folder::error::{FolderError, Result};
use crate::runtime::{Meter, report};
use crate::settings::Settings;
use crate::volume::inode::{Ino, Inode};
use crate::volume::{Volume, VolumeError};

const BATCH_BYTES: u64 = 64 << 20;
const BATCH_SLICES: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Wanted {
    /// What is pinned or ignored.
    Staying,
    /// As much as fits.
    Welcome,
}

/// What the folder has taken in from snapshots, and has still to check and fetch.
#[derive(Clone, PartialEq, Eq)]
pub struct Arrivals {
    /// The folder was filled from a snapshot.
    is_whole_tree: bool,
    merged: Vec<Ino>,
}

impl Arrivals {
    pub fn tops(&self) -> Vec<Ino> {
        if self.is_whole_tree { vec![Ino::ROOT] } else { self.merged.clone() }
    }
}

/// Its async methods belong in a job.
#[derive(new)]
pub struct Fetcher {
    volume: Arc<Volume>,
    loader: Arc<Loader>,
    filler: Arc<Filler>,
    read_ahead: Arc<ReadAhead>,
    settings: watch::Receiver<Settings>,
}

impl Fetcher {
    pub fn has_work(&self) -> Result<bool> {
        let totals = self.volume.totals();
        Ok(totals.pin_requests > 0 || totals.lacks_content || !self.volume.arrivals()?.is_empty())
    }

    pub fn arrivals(&self) -> Result<Arrivals> {
        Ok(Arrivals { is_whole_tree: self.volume.totals().lacks_content, merged: self.volume.arrivals()? })
    }

    /// Fetches what must stay local, if any of that may be new.
    pub async fn fetch_pinned(&self) -> Result<()> {
        let requests = self.volume.totals().pin_requests;
        if requests > 0 {
            self.fetch_below(&[Ino::ROOT], Wanted::Staying, &Meter::default()).await?;
            self.volume.fetched_pinned(requests);
        }
        Ok(())
    }

    /// Fetches what must stay local of the arrivals, and as much of the rest as fits.
    pub async fn fetch_arrivals(&self, arrivals: &Arrivals) -> Result<()> {
        let meter = Meter::default();
        let staying = self.fetch_below(&arrivals.merged, Wanted::Staying, &meter).await;
        self.fetch_below(&arrivals.tops(), Wanted::Welcome, &meter).await?;
        staying.map(drop)
    }

    pub fn strike_off(&self, arrivals: &Arrivals) {
        if arrivals.is_whole_tree {
            self.volume.fetched_content();
        }
        for &ino in &arrivals.merged {
            self.volume.fetched_arrival(ino);
        }
    }

    /// Returns the bytes fetched.
    async fn fetch_below(&self, tops: &[Ino], wanted: Wanted, meter: &Meter) -> Result<u64> {
        let mut download = Download {
            fetcher: self,
            wanted,
            meter,
            batch: Vec::new(),
            batch_bytes: 0,
            fetched_bytes: 0,
            outcome: Ok(()),
        };
        let mut unread = None;
        for &top in tops {
            let is_pinned = match self.volume.is_pinned(top) {
                Err(VolumeError::Refused(libc::ENOENT)) => continue,
                is_pinned => is_pinned?,
            };
            let visit = async |ino, inode: &Inode, is_below_pinned| download.add(ino, inode, is_below_pinned).await;
            unread = self.loader.visit(top, is_pinned, visit).await?.or(unread);
        }
        download.flush().await;
        unread.map_or(download.outcome, Err)?;
        Ok(download.fetched_bytes)
    }

    fn welcomes(&self, bytes: u64) -> Result<bool> {
        let limit = self.settings.borrow().cache_limit;
        Ok(self.volume.space()?.welcomes(bytes, self.volume.totals().cached_bytes, limit))
    }

    /// Returns the bytes fetched.
    pub async fn pin(&self, top: Ino, meter: &Meter) -> Result<u64> {
        self.volume.set_pinned(top, true)?;
        // A file with hard links is below no one directory, so it carries the flag itself.
        let pin_linked = async |ino, inode: &Inode, ()| {
            if inode.link.is_some() {
                self.volume.set_pinned(ino, true)?;
            }
            Ok(Some(()))
        };
        self.loader.visit(top, (), pin_linked).await?;
        let fetched = self.fetch_below(&[top], Wanted::Staying, meter).await;
        self.volume.commit()?;
        fetched
    }

    /// Unpins everything below as well. Returns whether a directory above still pins it.
    pub async fn unpin(&self, top: Ino) -> Result<bool> {
        let unpin = async |ino, _: &Inode, ()| {
            self.volume.set_pinned(ino, false)?;
            Ok(Some(()))
        };
        if let Some(unread) = self.loader.visit(top, (), unpin).await? {
            return Err(unread);
        }
        self.volume.commit()?;
        Ok(self.volume.is_pinned(top)?)
    }

    /// Whether anything below is only on holders.
    pub async fn lacks_content(&self, top: Ino) -> Result<bool> {
        let mut lacks = false;
        let until_lacking = async |_, inode: &Inode, ()| {
            lacks = inode.may_lack_content();
            Ok((!lacks).then_some(()))
        };
        let unread = self.loader.visit(top, (), until_lacking).await?;
        Ok(lacks || unread.is_some())
    }
}

/// The absent slices of many files, fetched in batches.
struct Download<'a> {
    fetcher: &'a Fetcher,
    wanted: Wanted,
    meter: &'a Meter,
    batch: Vec<FileSlice>,
    batch_bytes: u64,
    fetched_bytes: u64,
    /// The first failure does not stop the download.
    outcome: Result<()>,
}

impl Download<'_> {
    /// Returns whether the inode is pinned, or None once nothing more is welcome.
    async fn add(&mut self, ino: Ino, inode: &Inode, is_below_pinned: bool) -> Result<Option<bool>> {
        let Fetcher { volume, read_ahead, .. } = self.fetcher;
        let is_pinned = is_below_pinned || inode.attributes.pinned;
        let is_optional = self.wanted == Wanted::Welcome;
        if !inode.may_lack_content() || !(is_optional || is_pinned || inode.is_local_only()) {
            return Ok(Some(is_pinned));
        }
        let mut from = 0;
        loop {
            let mut absent = volume.absent(ino, from..u64::MAX)?;
            let Some(&(_, first)) = absent.first() else { return Ok(Some(is_pinned)) };
            if is_optional && self.batch.is_empty() && self.fetcher.welcomes(first.length.into())? {
                read_ahead.give_way().await;
                absent = volume.absent(ino, from..u64::MAX)?;
            }
            for (offset, slice) in absent {
                from = offset + u64::from(slice.length);
                let bytes = self.batch_bytes + u64::from(slice.length);
                if is_optional && !self.fetcher.welcomes(bytes)? {
                    return Ok(None);
                }
                if !volume.space()?.admits(bytes) {
                    return Err(FolderError::Volume(VolumeError::DiskFull));
                }
                self.batch.push(FileSlice { ino, offset, slice });
                self.batch_bytes = bytes;
                if self.batch_bytes >= BATCH_BYTES || self.batch.len() >= BATCH_SLICES {
                    self.flush().await;
                    // A reader may have fetched some of the rest meanwhile.
                    break;
                }
            }
        }
    }

    async fn flush(&mut self) {
        let filled = self.fetcher.filler.fill(std::mem::take(&mut self.batch)).await;
        if self.outcome.is_ok() {
            self.outcome = filled;
        }
        self.fetched_bytes += std::mem::take(&mut self.batch_bytes);
        report(self.meter, "fetching", self.fetched_bytes, 0);
    }
}
