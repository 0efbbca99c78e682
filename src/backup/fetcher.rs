//! Brings content back before it is read, and carries out `pin`, `unpin` and `evict`. All but `fetch` block.

use std::sync::Arc;

use futures::StreamExt;
use serde::{Deserialize, Serialize};

use super::evictor::Evictor;
use super::folder::Folder;
use super::gather::REDIAL_REST;
use super::reader::Kind;
use super::{Meter, Result, blocking, report};
use crate::format::tree::Slice;
use crate::policy::local_copy::Reason;
use crate::volume::VolumeError;
use crate::volume::inode::{Ino, Inode};

const BATCH_BYTES: u64 = 64 << 20;
const BATCH_SLICES: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Wanted {
    /// What is pinned or ignored.
    Staying,
    /// As much as fits.
    Welcome,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Eviction {
    pub evicted_bytes: u64,
    pub unsafe_bytes: u64,
    /// Pinned or ignored.
    pub staying_bytes: u64,
}

impl Folder {
    /// Fetches slices into their files. One that cannot be read does not stop the rest.
    pub(super) async fn fetch(self: &Arc<Self>, slices: Vec<(Ino, u64, Slice)>) -> Result<()> {
        let chunks = self.remote.stream(slices.iter().map(|(_, _, slice)| slice.chunk).collect(), Kind::Bulk);
        let (mut batches, mut outcome) =
            (std::pin::pin!(futures::stream::iter(slices).zip(chunks).ready_chunks(64)), Ok(()));
        while let Some(batch) = batches.next().await {
            let folder = self.clone();
            let fill = move |((ino, offset, slice), chunk): (_, super::reader::Read)| {
                Ok(folder.volume.fill(ino, offset, slice, &chunk?)?)
            };
            outcome =
                outcome.and(blocking(move || batch.into_iter().map(fill).reduce(Result::and).unwrap_or(Ok(()))).await);
        }
        outcome
    }

    /// Fetches what must stay local, then as much as fits of a recovered volume and of other devices' changes.
    pub fn catch_up(self: &Arc<Self>) -> Result<()> {
        let (totals, meter) = (self.volume.totals(), Meter::default());
        let mut outcome = Ok(());
        if totals.pin_requests > 0 {
            outcome = self
                .fetch_below(&[Ino::ROOT], Wanted::Staying, &meter)
                .map(|_| self.volume.fetched_pinned(totals.pin_requests));
        }
        if totals.lacks_content {
            self.fetch_below(&[Ino::ROOT], Wanted::Welcome, &meter)?;
            self.volume.fetched_content();
        }
        let arrivals = self.volume.arrivals()?;
        self.fetch_below(&arrivals, Wanted::Staying, &meter)?;
        self.fetch_below(&arrivals, Wanted::Welcome, &meter)?;
        arrivals.into_iter().for_each(|ino| self.volume.fetched_arrival(ino));
        outcome
    }

    fn welcomes(&self, bytes: u64) -> Result<bool> {
        let (cached, limit) = (self.volume.totals().cached_bytes, self.remote.settings.borrow().cache_limit);
        Ok(self.volume.space()?.welcomes(bytes, cached, limit))
    }

    /// Returns the bytes fetched.
    fn fetch_below(self: &Arc<Self>, tops: &[Ino], wanted: Wanted, meter: &Meter) -> Result<u64> {
        let (mut batch, mut batch_bytes, mut fetched_bytes, mut outcome) = (Vec::new(), 0, 0, Ok(()));
        let mut flush = |batch: &mut Vec<_>, bytes: u64| {
            let fetched = self.remote.runtime.block_on(self.fetch(std::mem::take(batch)));
            outcome = std::mem::replace(&mut outcome, Ok(())).and(fetched);
            fetched_bytes += bytes;
            report(meter, "fetching", fetched_bytes, 0);
        };
        let mut gather = |ino, inode: &Inode, is_pinned: bool| {
            let is_pinned = is_pinned || inode.attributes.pinned;
            let mut from = 0;
            while inode.may_lack_content() && (wanted == Wanted::Welcome || is_pinned || inode.is_local_only()) {
                let mut absent = self.volume.absent(ino, from..u64::MAX)?;
                let Some(&(_, first)) = absent.first() else { break };
                if wanted == Wanted::Welcome && batch.is_empty() && self.welcomes(first.length.into())? {
                    self.supply.give_way();
                    absent = self.volume.absent(ino, from..u64::MAX)?;
                }
                for (offset, slice) in absent {
                    from = offset + u64::from(slice.length);
                    let bytes = batch_bytes + u64::from(slice.length);
                    if wanted == Wanted::Welcome && !self.welcomes(bytes)? {
                        return Ok(None);
                    }
                    if !self.volume.space()?.admits(bytes) {
                        return Err(VolumeError::Crowded.into());
                    }
                    batch.push((ino, offset, slice));
                    batch_bytes = bytes;
                    if batch_bytes >= BATCH_BYTES || batch.len() >= BATCH_SLICES {
                        flush(&mut batch, std::mem::take(&mut batch_bytes));
                        // A reader may have fetched some of the rest meanwhile.
                        break;
                    }
                }
            }
            Ok(Some(is_pinned))
        };
        let mut failure = None;
        for &top in tops {
            match self.volume.is_pinned(top) {
                Err(VolumeError::Refused(libc::ENOENT)) => {}
                is_pinned => failure = self.visit(top, is_pinned?, &mut gather)?.or(failure),
            }
        }
        flush(&mut batch, batch_bytes);
        failure.map_or(outcome, Err).map(|()| fetched_bytes)
    }

    /// Returns the bytes fetched.
    pub fn pin(self: &Arc<Self>, top: Ino, meter: &Meter) -> Result<u64> {
        self.volume.set_pinned(top, true)?;
        // A file with hard links is below no one directory, so it carries the flag itself.
        self.visit(top, (), |ino, inode, ()| {
            Ok(inode.link.map(|_| self.volume.set_pinned(ino, true)).transpose().map(|_| Some(()))?)
        })?;
        let fetched = self.fetch_below(&[top], Wanted::Staying, meter);
        self.volume.commit()?;
        fetched
    }

    /// Unpins everything below as well. Returns whether a directory above still pins it.
    pub fn unpin(&self, top: Ino) -> Result<bool> {
        self.visit(top, (), |ino, _, ()| Ok(self.volume.set_pinned(ino, false).map(|_| Some(()))?))?
            .map_or(Ok(()), Err)?;
        self.volume.commit()?;
        Ok(self.volume.is_pinned(top)?)
    }

    /// Whether anything below is only on holders.
    pub fn lacks_content(&self, top: Ino) -> Result<bool> {
        let mut lacks = false;
        let failure = self.visit(top, (), |_, inode, ()| {
            lacks = inode.may_lack_content();
            Ok((!lacks).then_some(()))
        })?;
        Ok(lacks || failure.is_some())
    }

    pub fn evict(&self, top: Ino) -> Result<Eviction> {
        if top.is_history() {
            return Err(VolumeError::Refused(libc::EROFS).into());
        }
        self.finish_keeping();
        // A holder that has only just come back can prove its part too.
        self.remote.runtime.block_on(self.remote.net.reach(REDIAL_REST));
        let mut evictor = Evictor::new(self, Reason::Asked);
        let mut eviction = Eviction::default();
        self.visit(top, (), |ino, inode, ()| {
            let Some(file) = inode.file() else { return Ok(Some(())) };
            let evicted = evictor.evict(ino, u64::MAX)?;
            let left = (file.pending_bytes + file.cached_bytes).saturating_sub(evicted);
            let stays = left > 0 && (inode.is_local_only() || self.volume.is_pinned(ino)?);
            *if stays { &mut eviction.staying_bytes } else { &mut eviction.unsafe_bytes } += left;
            eviction.evicted_bytes += evicted;
            if evicted > 0 {
                self.announce(ino, None);
            }
            self.volume.commit_if_large()?;
            Ok(Some(()))
        })?;
        self.volume.commit()?;
        self.volume.reclaim(None)?;
        Ok(eviction)
    }
}
