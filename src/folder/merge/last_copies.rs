//! Tells which directories and files the holders have lost, so that this folder may have the last copy.
//!
//! Another device can remove or ignore them without ever having seen what is in them, and no older snapshot would bring
//! them back. So a merge leaves them alone.

use std::io;
use std::sync::Arc;

use derive_new::new;
use futures::FutureExt;
use futures::future::{LocalBoxFuture, err};

use crate::format::ids::ChunkId;
use crate::format::tree::{Content, Directory, Span};
use crate::policy::local_copy::Reason;
use crate::repository::ReadError;
use crate::repository::check::{Proofs, Prover};
use crate::repository::history::HealthCheck;
use crate::repository::holders::HolderStatus;
use crate::repository::index::Index;
use crate::repository::read::ChunkReader;
use crate::repository::tree::{ChunkSource, Kind, Pages, Read, Slices};
use crate::volume::inode::Inode;

const SLICES_AT_ONCE: usize = 1024;

#[derive(new)]
pub struct LastCopies {
    index: Arc<Index>,
    holders: Arc<HolderStatus>,
    reader: Arc<ChunkReader>,
    health: Arc<HealthCheck>,
    prover: Arc<Prover>,
}

/// What a file was last saved as, if all of it is on this machine.
pub fn spans_if_here(inode: &Inode) -> Option<&[Span]> {
    let is_here = inode.file().is_some_and(|file| !file.is_unloaded && file.absent_bytes == 0);
    match &inode.saved.as_ref()?.content {
        Content::File { spans, .. } if is_here => Some(spans),
        _ => None,
    }
}

impl LastCopies {
    /// Without a lost pack, no file needs a look.
    pub fn may_include_files(&self) -> io::Result<bool> {
        Ok(self.health.now()?.lost_packs > 0)
    }

    pub fn begin_proofs(&self) -> Proofs<'_> {
        self.prover.begin(Reason::Asked)
    }

    /// Whether the holders prove that they have a file, as they must before it is evicted.
    pub async fn is_proven(&self, proofs: &mut Proofs<'_>, spans: &[Span]) -> io::Result<bool> {
        let mut slices = Slices::new(self, spans);
        loop {
            let Ok(batch) = slices.take(SLICES_AT_ONCE).await else { return Ok(false) };
            if batch.is_empty() {
                return Ok(true);
            }
            let chunks = || batch.iter().map(|(_, slice)| slice.chunk);
            let proven = proofs.droppable(chunks()).await?;
            if !chunks().all(|chunk| proven.contains(&chunk)) {
                return Ok(false);
            }
        }
    }

    /// Whether the holders have lost some of a file.
    pub async fn include_file(&self, spans: &[Span]) -> bool {
        let mut slices = Slices::new(self, spans);
        while let Some(slice) = slices.next().await {
            let is_lost = slice.and_then(|(_, slice)| self.is_lost(slice.chunk));
            if matches!(is_lost, Ok(true) | Err(ReadError::Gone)) {
                return true;
            }
        }
        false
    }

    /// Whether the directory, as it was last saved, can no longer be listed. A copy in the cache does not count.
    pub async fn include_directory(&self, directory: &Inode) -> bool {
        match directory.saved.as_ref().map(|saved| &saved.content) {
            Some(Content::Directory(saved)) => self.has_lost_page(saved).await,
            _ => false,
        }
    }

    /// It reads on past a page that is only out of reach, since overlooking a lost one could cost the last copy.
    async fn has_lost_page(&self, directory: &Directory) -> bool {
        let mut pages = Pages::new(self, directory);
        while let Some(page) = pages.next().await {
            if page == Err(ReadError::Gone) {
                return true;
            }
        }
        false
    }

    /// What a prune has released was given up on purpose, and is not lost.
    fn is_lost(&self, chunk: ChunkId) -> Result<bool, ReadError> {
        let places = self.index.locate(chunk)?;
        let is_in_use = places.iter().any(|(_, state)| !state.is_released);
        Ok(is_in_use && self.holders.outlook().are_all_lost(&places))
    }
}

impl ChunkSource for LastCopies {
    fn chunk(&self, id: ChunkId, kind: Kind) -> LocalBoxFuture<'_, Read> {
        match self.is_lost(id) {
            Ok(false) => self.reader.chunk(id, kind),
            Ok(true) => err(ReadError::Gone).boxed_local(),
            Err(error) => err(error).boxed_local(),
        }
    }
}
