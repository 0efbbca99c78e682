//! Fetches slices from holders into their files.

use std::sync::Arc;

use derive_new::new;
use futures::StreamExt;

use crate::folder::error::Result;
use crate::format::tree::Slice;
use crate::repository::read::ChunkReader;
use crate::repository::tree::{Kind, Read};
use crate::runtime::Tasks;
use crate::volume::Volume;
use crate::volume::inode::Ino;

const SLICES_AT_ONCE: usize = 64;

/// A slice of a file, at its offset.
#[derive(Clone, Copy)]
pub struct FileSlice {
    pub ino: Ino,
    pub offset: u64,
    pub slice: Slice,
}

#[derive(new)]
pub struct Filler {
    volume: Arc<Volume>,
    reader: Arc<ChunkReader>,
    tasks: Tasks,
}

impl Filler {
    /// A slice that cannot be read does not stop the rest. The error is the first.
    pub async fn fill(&self, slices: Vec<FileSlice>) -> Result<()> {
        let chunks = self.reader.stream(slices.iter().map(|wanted| wanted.slice.chunk).collect(), Kind::Bulk);
        let mut batches = std::pin::pin!(futures::stream::iter(slices).zip(chunks).ready_chunks(SLICES_AT_ONCE));
        let mut outcome = Ok(());
        while let Some(batch) = batches.next().await {
            let volume = self.volume.clone();
            let written = self.tasks.blocking(move || write_all(&volume, batch)).await;
            outcome = outcome.and(written);
        }
        outcome
    }
}

fn write_all(volume: &Volume, batch: Vec<(FileSlice, Read)>) -> Result<()> {
    let write =
        |(FileSlice { ino, offset, slice }, chunk): (FileSlice, Read)| Ok(volume.fill(ino, offset, slice, &chunk?)?);
    batch.into_iter().map(write).fold(Ok(()), Result::and)
}
