//! The trees that a merge makes, over those that the holders have.

use std::cell::RefCell;
use std::collections::HashMap;

use bytes::Bytes;

use crate::backup::ReadError;
use crate::backup::reader::{Kind, Read};
use crate::backup::tree::{Source, pages};
use crate::format::ids::ChunkId;
use crate::format::keys::Keys;
use crate::format::tree::{Directory, Entry};
use crate::format::tree_writer::{DirectoryWriter, TreeSink};

pub struct Overlay<'a> {
    below: &'a dyn Source,
    keys: &'a Keys,
    pub pages: RefCell<HashMap<ChunkId, Bytes>>,
}

impl<'a> Overlay<'a> {
    pub fn new(below: &'a dyn Source, keys: &'a Keys) -> Self {
        Self { below, keys, pages: RefCell::default() }
    }

    /// Takes the entries in order of name.
    pub fn write(&self, entries: impl IntoIterator<Item = Entry>) -> Result<Directory, ReadError> {
        let (mut writer, sink) = (DirectoryWriter::default(), &mut &*self);
        entries.into_iter().try_for_each(|entry| writer.push(sink, entry))?;
        writer.finish(sink)
    }

    /// Whether the holders may lack it.
    pub fn has_made(&self, directory: &Directory) -> bool {
        directory.page.is_some_and(|page| self.pages.borrow().contains_key(&page))
    }

    /// Whether some of a directory's entries are lost for good.
    pub fn is_gone(&self, directory: &Directory) -> Result<bool, ReadError> {
        match pages(self, directory).find_map(Result::err) {
            None => Ok(false),
            Some(ReadError::Gone) => Ok(true),
            Some(error) => Err(error),
        }
    }
}

impl Source for Overlay<'_> {
    fn chunk(&self, id: ChunkId, kind: Kind) -> Read {
        let made = self.pages.borrow().get(&id).cloned();
        made.map_or_else(|| self.below.chunk(id, kind), Ok)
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
