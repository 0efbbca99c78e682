//! The trees that a merge makes, in memory, over those that the holders have.

use std::cell::RefCell;
use std::collections::HashMap;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::{LocalBoxFuture, ok};

use super::source::{ChunkSource, Kind, Read};
use super::walk::Pages;
use crate::format::ids::ChunkId;
use crate::format::keys::Keys;
use crate::format::tree::{Directory, Entry};
use crate::format::tree_writer::{DirectoryWriter, TreeSink};
use crate::repository::error::ReadError;

pub struct Overlay<'a> {
    below: &'a dyn ChunkSource,
    keys: &'a Keys,
    pages: RefCell<HashMap<ChunkId, Bytes>>,
}

impl<'a> Overlay<'a> {
    pub fn new(below: &'a dyn ChunkSource, keys: &'a Keys) -> Self {
        Self { below, keys, pages: RefCell::default() }
    }

    /// The entries must be in order of name.
    pub fn write(&self, entries: impl IntoIterator<Item = Entry>) -> Result<Directory, ReadError> {
        let mut writer = DirectoryWriter::default();
        let mut sink = self;
        for entry in entries {
            writer.push(&mut sink, entry)?;
        }
        writer.finish(&mut sink)
    }

    /// Whether a directory was written here, so that the holders may lack it.
    pub fn has_made(&self, directory: &Directory) -> bool {
        directory.page.is_some_and(|page| self.pages.borrow().contains_key(&page))
    }

    /// Whether some of a directory's entries are lost for good.
    pub async fn is_gone(&self, directory: &Directory) -> Result<bool, ReadError> {
        let mut pages = Pages::new(self, directory);
        while let Some(page) = pages.next().await {
            match page {
                Ok(_) => {}
                Err(ReadError::Gone) => return Ok(true),
                Err(error) => return Err(error),
            }
        }
        Ok(false)
    }

    pub fn into_pages(self) -> HashMap<ChunkId, Bytes> {
        self.pages.into_inner()
    }
}

impl ChunkSource for Overlay<'_> {
    fn chunk(&self, id: ChunkId, kind: Kind) -> LocalBoxFuture<'_, Read> {
        match self.pages.borrow().get(&id) {
            Some(made) => ok(made.clone()).boxed_local(),
            None => self.below.chunk(id, kind),
        }
    }
}

impl TreeSink for &Overlay<'_> {
    type Error = ReadError;

    fn put_tree(&mut self, bytes: &[u8]) -> Result<ChunkId, ReadError> {
        let id = self.keys.chunk_id(bytes);
        self.pages.borrow_mut().insert(id, Bytes::copy_from_slice(bytes));
        Ok(id)
    }
}
