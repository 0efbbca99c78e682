//! The files that keep heads, claims and the roster beside the fragments, so that a store is enough by itself.
//!
//! A log is a sequence of frames. Each has a marker and a checksum, so damage costs only the frames that it touches.

use std::fs::{self, File};
use std::io::{self, BufReader, BufWriter, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::fragment_file::owner_named;
use crate::disk::files::{TEMPORARY_PREFIX, create_private_directory, if_found, names_in, naming, sync_directory};
use crate::disk::system::{sync_all, sync_data};
use crate::format::claim::Claim;
use crate::format::envelope::Envelope;
use crate::format::head::Head;
use crate::format::ids::{Digest, OwnerId};
use crate::format::membership::RosterRecord;
use crate::format::record::{Record, Signed};

const MARKER: [u8; 4] = *b"klog";
const CHECKSUM_BYTES: usize = 8;
const SECTOR_BYTES: u64 = 4096;
const HEADS_FILE: &str = "heads";
const ROSTER_SUFFIX: &str = ".roster";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Entry {
    Head(Signed<Head>),
    Claim(Signed<Claim>),
    Envelope(Signed<Envelope>),
    Roster(RosterRecord),
}

impl Record for Entry {
    const KIND: &'static str = "log entry";
    const MAX_BYTES: usize = 257 << 10;
}

pub struct Log {
    path: PathBuf,
}

impl Log {
    pub fn of_heads(store: &Path, owner: OwnerId) -> Self {
        Self { path: store.join(format!("{owner:#}")).join(HEADS_FILE) }
    }

    pub fn of_roster(store: &Path, circle: OwnerId) -> Self {
        Self { path: store.join(format!("{circle:#}{ROSTER_SUFFIX}")) }
    }

    /// The owners that have a directory in a store.
    pub fn owners_in(store: &Path) -> io::Result<Vec<OwnerId>> {
        Ok(names_in(store)?.iter().filter_map(|name| owner_named(name)).collect())
    }

    /// The circles whose roster is in a store.
    pub fn circles_in(store: &Path) -> io::Result<Vec<OwnerId>> {
        Ok(names_in(store)?.iter().filter_map(|name| owner_named(name.strip_suffix(ROSTER_SUFFIX)?)).collect())
    }

    /// The length is zero if there is no file.
    pub fn length(&self) -> io::Result<u64> {
        Ok(if_found(fs::metadata(&self.path)).map_err(naming(&self.path))?.map_or(0, |found| found.len()))
    }

    /// Visits every sound entry in order. Returns whether there was nothing else in the file.
    pub fn read(&self, mut visit: impl FnMut(Entry) -> io::Result<()>) -> io::Result<bool> {
        let Some(file) = if_found(File::open(&self.path)).map_err(naming(&self.path))? else { return Ok(true) };
        let length = file.metadata()?.len();
        let mut reader = BufReader::new(file);
        let mut offset = 0;
        let mut is_sound = true;
        while offset < length {
            match read_frame(&mut reader) {
                Ok(Some(entry)) => {
                    offset = reader.stream_position()?;
                    visit(entry)?;
                    continue;
                }
                // A sector that cannot be read is left behind as a whole.
                Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => {
                    offset = (offset + 1).next_multiple_of(SECTOR_BYTES)
                }
                _ => offset += 1,
            }
            is_sound = false;
            let position = reader.stream_position()?;
            reader.seek_relative(offset as i64 - position as i64)?;
        }
        Ok(is_sound)
    }

    /// Returns once the entries are on disk.
    pub fn append(&self, entries: &[Entry]) -> io::Result<()> {
        let append = || {
            create_private_directory(self.directory())?;
            let mut file = File::options().create(true).append(true).mode(0o600).open(&self.path)?;
            let is_new = file.seek(SeekFrom::End(0))? == 0;
            file.write_all(&entries.iter().flat_map(frame).collect::<Vec<_>>())?;
            sync_data(&file)?;
            if is_new { sync_directory(self.directory()) } else { Ok(()) }
        };
        append().map_err(naming(&self.path))
    }

    /// Replaces the file with the entries that `fill` passes to its argument. A crash leaves the old file or the new.
    pub fn replace(
        &self,
        fill: impl FnOnce(&mut dyn FnMut(&Entry) -> io::Result<()>) -> io::Result<()>,
    ) -> io::Result<()> {
        let replace = || {
            // One name for all attempts, so that crashes leave at most one such file.
            let partial = self.directory().join(format!("{TEMPORARY_PREFIX}log"));
            let file = File::options().create(true).write(true).truncate(true).mode(0o600).open(&partial)?;
            let mut writer = BufWriter::new(file);
            fill(&mut |entry| writer.write_all(&frame(entry)))?;
            sync_all(&writer.into_inner()?)?;
            fs::rename(partial, &self.path)?;
            sync_directory(self.directory())
        };
        replace().map_err(naming(&self.path))
    }

    fn directory(&self) -> &Path {
        self.path.parent().unwrap_or(&self.path)
    }
}

fn frame(entry: &Entry) -> Vec<u8> {
    let record = entry.encode();
    let length = (record.len() as u32).to_le_bytes();
    [&MARKER[..], &length, &record, &Digest::of(&record).0[..CHECKSUM_BYTES]].concat()
}

/// Returns the entry, if a sound frame begins here.
fn read_frame(reader: &mut impl Read) -> io::Result<Option<Entry>> {
    let mut words = [[0; 4]; 2];
    reader.read_exact(words.as_flattened_mut())?;
    let [marker, length] = words;
    let length = u32::from_le_bytes(length) as usize;
    if marker != MARKER || length > Entry::MAX_BYTES {
        return Ok(None);
    }
    let mut rest = vec![0; length + CHECKSUM_BYTES];
    reader.read_exact(&mut rest)?;
    let (record, checksum) = rest.split_at(length);
    if !Digest::of(record).0.starts_with(checksum) {
        return Ok(None);
    }
    Ok(Entry::decode(record).ok())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::keys::Keys;

    #[test]
    fn damage_anywhere_costs_only_the_entry_that_it_touches() {
        let keys = Keys::sample(1, "device");
        let directory = tempfile::tempdir().unwrap();
        let log = Log::of_heads(directory.path(), keys.owner);
        let entries: Vec<_> =
            (1..=3).map(|counter| Entry::Head(keys.sign(&Head::sample(&keys, counter, &[])))).collect();
        log.append(&entries[..1]).unwrap();
        log.append(&entries[1..]).unwrap();
        let read = || {
            let mut found = Vec::new();
            let is_sound = log.read(|entry| {
                found.push(entry);
                Ok(())
            });
            (is_sound.unwrap(), found)
        };
        assert_eq!(read(), (true, entries.clone()));

        let whole = fs::read(&log.path).unwrap();
        for at in 0..whole.len() {
            let mut bytes = whole.clone();
            bytes[at] ^= 0x55;
            fs::write(&log.path, bytes).unwrap();
            let mut others = entries.clone();
            others.remove(at / frame(&entries[0]).len());
            assert_eq!(read(), (false, others), "byte {at}");
        }

        // A write that a power cut tore does not hide what is appended after it.
        fs::write(&log.path, &whole[..whole.len() - 20]).unwrap();
        log.append(&entries[2..]).unwrap();
        assert_eq!(read(), (false, entries));
    }
}
