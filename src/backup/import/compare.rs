//! Compares a file in the folder with one in a source, without fetching anything.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::COPY_BYTES;
use super::watch::Watch;
use crate::backup::Result;
use crate::backup::folder::Folder;
use crate::volume::Supplied;
use crate::volume::inode::Ino;

/// Whether the folder has the first `size` bytes of the source, here or readable on holders. In doubt it is false.
pub fn has_same_content(folder: &Folder, ino: Ino, size: u64, path: &Path, watch: &Watch) -> Result<bool> {
    let Ok(source) = watch.at(path, || File::open(path)) else { return Ok(false) };
    let read_source = |offset: u64, length: usize| {
        let mut bytes = vec![0; length];
        watch.at(path, || source.read_exact_at(&mut bytes, offset)).ok().map(|()| bytes)
    };
    let remote = &folder.remote;
    let mut outlook = None;
    let mut offset = 0;
    while offset < size {
        let end = size.min(offset + COPY_BYTES as u64);
        let absent = folder.with(|volume| volume.absent(ino, offset..end))?;
        match absent.first().copied() {
            Some((start, slice)) if start <= offset => {
                let outlook = outlook.get_or_insert_with(|| remote.outlook());
                let id = read_source(start, slice.length as usize).map(|bytes| remote.keys.chunk_id(&bytes));
                if id != Some(slice.chunk) || remote.pack_with(outlook, slice.chunk, false)?.is_none() {
                    return Ok(false);
                }
                offset = start + u64::from(slice.length);
            }
            later => {
                let length = (later.map_or(end, |(start, _)| start) - offset) as usize;
                let local = folder.volume.read(ino, offset, length, &Supplied::new()).ok();
                if local.is_none() || local != read_source(offset, length) {
                    return Ok(false);
                }
                offset += length as u64;
            }
        }
    }
    Ok(true)
}
