//! Compares a file in the folder with one in a source, without fetching anything.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use derive_new::new;

use super::hangs::HangWatch;
use super::job::COPY_BYTES;
use crate::folder::error::Result;
use crate::folder::on_demand::Loader;
use crate::format::keys::Keys;
use crate::format::tree::Slice;
use crate::repository::holders::HolderStatus;
use crate::repository::index::Index;
use crate::repository::write::Shipper;
use crate::volume::inode::Ino;
use crate::volume::{Supplied, Volume};

#[derive(new)]
pub struct Comparer {
    keys: Arc<Keys>,
    volume: Arc<Volume>,
    loader: Arc<Loader>,
    index: Arc<Index>,
    holders: Arc<HolderStatus>,
    shipper: Arc<Shipper>,
}

impl Comparer {
    /// Whether the folder has the first `size` bytes of the source, here or readable on holders. In doubt it is false.
    pub async fn has_same_content(&self, ino: Ino, size: u64, path: &Path, watch: &HangWatch) -> Result<bool> {
        let Ok(source) = watch.at(path, || File::open(path)) else { return Ok(false) };
        let read_source = |offset: u64, length: usize| {
            let mut bytes = vec![0; length];
            watch.at(path, || source.read_exact_at(&mut bytes, offset)).ok()?;
            Some(bytes)
        };
        let mut outlook = None;
        let mut offset = 0;
        while offset < size {
            let end = size.min(offset + COPY_BYTES as u64);
            let absent = self.loader.with(|volume| volume.absent(ino, offset..end)).await?;
            match absent.first().copied() {
                Some((start, slice)) if start <= offset => {
                    let outlook = outlook.get_or_insert_with(|| self.holders.outlook());
                    let id = read_source(start, slice.length as usize).map(|bytes| self.keys.chunk_id(&bytes));
                    if id != Some(slice.chunk) || !self.shipper.is_stored(outlook, slice.chunk)? {
                        return Ok(false);
                    }
                    offset = start + u64::from(slice.length);
                }
                later => {
                    let length = (later.map_or(end, |(start, _)| start) - offset) as usize;
                    let local = self.volume.read(ino, offset, length, &Supplied::new()).ok();
                    if local.is_none() || local != read_source(offset, length) {
                        return Ok(false);
                    }
                    offset += length as u64;
                }
            }
        }
        Ok(true)
    }

    /// Whether some of a file's content has been given up for lost, so that the source must supply it again.
    pub async fn has_lost_content(&self, ino: Ino) -> bool {
        let is_gone = |(_, slice): &(u64, Slice)| {
            self.index.locate(slice.chunk).is_ok_and(|places| places.iter().all(|(_, state)| state.is_written_off))
        };
        let mut from = 0;
        loop {
            let Ok(absent) = self.loader.with(|volume| volume.absent(ino, from..u64::MAX)).await else { return true };
            if absent.iter().any(is_gone) {
                return true;
            }
            let Some((offset, last)) = absent.last() else { return false };
            from = offset + u64::from(last.length);
        }
    }
}
