//! Supplies a program's request with what the volume lacks.

use std::sync::Arc;

use derive_new::new;
use tokio::sync::Semaphore;

use super::filler::FileSlice;
use super::loader::Loader;
use super::read_ahead::ReadAhead;
use super::read_cache::ReadCache;
use crate::folder::error::Result;
use crate::format::tree::Slice;
use crate::repository::read::ChunkReader;
use crate::repository::tree::Kind;
use crate::runtime::Tasks;
use crate::volume::Supplied;
use crate::volume::inode::Ino;

/// A load takes one thread while it needs another, so loads must not take them all.
const LOADS_AT_ONCE: usize = 32;

#[derive(new)]
pub struct Supplier {
    reader: Arc<ChunkReader>,
    loader: Arc<Loader>,
    read_ahead: Arc<ReadAhead>,
    read_cache: Arc<ReadCache>,
    tasks: Tasks,
    #[new(value = "Semaphore::new(LOADS_AT_ONCE)")]
    loads: Semaphore,
}

impl Supplier {
    /// Supplies what a read lacks if all of it is in memory, and returns whether it was. It never waits for a holder.
    pub fn supply_at_once(&self, ino: Ino, absent: &[(u64, Slice)], supplied: &mut Supplied) -> bool {
        self.read_ahead.follow_file(ino, absent);
        for &(offset, slice) in absent {
            let wanted = FileSlice { ino, offset, slice };
            let Some(chunk) = self.read_cache.recent(wanted).or_else(|| self.take_from_memory(wanted)) else {
                return false;
            };
            supplied.insert(slice.chunk, chunk);
        }
        true
    }

    fn take_from_memory(&self, wanted: FileSlice) -> Option<bytes::Bytes> {
        let link = self.reader.likeliest_place(wanted.slice.chunk)?;
        self.read_ahead.follow_pack(link);
        let chunk = self.reader.cached(&link)?;
        let room = self.read_cache.try_room(wanted.slice)?;
        self.read_cache.keep(wanted, &chunk, room);
        Some(chunk)
    }

    /// Fetches what a read lacks.
    pub async fn supply(&self, ino: Ino, absent: Vec<(u64, Slice)>, supplied: &mut Supplied) -> Result<()> {
        let ids: Vec<_> = absent.iter().map(|(_, slice)| slice.chunk).collect();
        let chunks = self.reader.chunks(&ids, Kind::Data).await;
        for ((offset, slice), chunk) in absent.into_iter().zip(chunks) {
            let chunk = chunk?;
            if let Some(room) = self.read_cache.room(slice).await {
                self.read_cache.keep(FileSlice { ino, offset, slice }, &chunk, room);
            }
            supplied.insert(slice.chunk, chunk);
        }
        self.read_ahead.note_read();
        Ok(())
    }

    /// Fetches a directory's entries, or a file's list of chunks. That goes on if the caller stops waiting.
    pub async fn load(&self, ino: Ino) -> Result<()> {
        let _one_of_few = self.loads.acquire().await;
        let loader = self.loader.clone();
        self.tasks.job(async move || loader.load(ino).await).await
    }
}
