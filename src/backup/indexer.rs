//! Writes index files, and places them on holders.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use postcard::experimental::serialized_size;

use super::Result;
use super::remote::Remote;
use super::tips;
use crate::disk::rows::Table;
use crate::format::FormatError;
use crate::format::ids::PackId;
use crate::format::index::{IndexFile, Link, Snapshot};
use crate::format::pack::PackWriter;
use crate::format::record::Record;
use crate::policy::room::Admission;

/// An index file names this many before it, so the loss of one does not hide the rest.
const PREVIOUS_INDEXES: usize = 16;
const FULL_INDEX_BYTES: usize = 3 << 20;

/// What new index files are to say.
pub struct Listing {
    pub packs: BTreeSet<PackId>,
    pub snapshots: Vec<Snapshot>,
    pub previous: Vec<Link>,
}

/// Index files that no head names yet.
pub struct Written {
    /// The last, from which the others can be reached.
    pub link: Link,
    pub files: Vec<Link>,
    pub recent: Vec<Link>,
    pub packs: BTreeSet<PackId>,
}

struct IndexWriter<'a> {
    remote: &'a Arc<Remote>,
    admission: Admission,
    file: IndexFile,
    bytes: usize,
    written: Vec<Link>,
}

impl IndexWriter<'_> {
    fn make_room(&mut self, item: &impl serde::Serialize) -> Result<&mut IndexFile> {
        let bytes = serialized_size(item).map_err(io::Error::other)?;
        if self.bytes + bytes > FULL_INDEX_BYTES {
            self.flush()?;
        }
        self.bytes += bytes;
        Ok(&mut self.file)
    }

    fn flush(&mut self) -> Result<Link> {
        let (remote, bytes) = (self.remote, self.file.encode());
        let (chunk, mut writer) = (remote.keys.chunk_id(&bytes), PackWriter::new(&remote.keys, 0)?);
        writer.add(chunk, &bytes)?;
        let prepared = remote.prepare(writer.finish()?, remote.outlook().plan.trees(), self.admission);
        remote.runtime.block_on(remote.place(&prepared))?;
        let (_, position) = prepared.table.positions().next().ok_or(FormatError::Damaged("the pack"))?;
        let link = Link { chunk, pack: prepared.pack, position };
        let mut previous = std::mem::take(&mut self.file).previous;
        previous.push(link);
        self.file.previous = previous.split_off(previous.len().saturating_sub(PREVIOUS_INDEXES));
        self.bytes = 0;
        self.written.push(link);
        Ok(link)
    }
}

impl Remote {
    /// What no index file has yet, on top of all that exist.
    pub(super) fn news(&self, revived: &[PackId], snapshots: Vec<Snapshot>) -> io::Result<Listing> {
        // A chunk may be known from another device's index, so the indexes of all the tips are named.
        let mut previous = self.ledger.lineage.get().recent_indexes;
        let usable = self.snapshots_of(&tips::for_folder(self)?.heads)?.unwrap_or_default();
        let mut tips: Vec<_> = self.heads.tips(self.keys.owner)?.into_iter().map(|(_, head)| head.index).collect();
        // The file of a tip that is set aside is left out. Readers find it through the tip, for as long as that stands.
        let set_aside = self.set_aside_indexes()?;
        tips.retain(|index| !set_aside.contains(index));
        let tips = tips.into_iter().chain(usable.into_iter().map(|(_, head, _)| head.index));
        for index in tips {
            if !previous.contains(&index) {
                previous.push(index);
            }
        }
        // Another device's prune may have replaced some of them, and a reader must not be sent after those.
        previous.retain(|link| !self.ledger.pack(link.pack.id).is_released);
        let mut packs = self.ledger.listed_in(Table::Unindexed)?;
        packs.extend(revived);
        Ok(Listing { packs, snapshots, previous })
    }

    /// The unread index files of the tips that are set aside.
    pub(super) fn set_aside_indexes(&self) -> io::Result<Vec<Link>> {
        let unread = self.unread_indexes()?;
        let indexes = tips::for_folder(self)?.set_aside.into_iter().map(|(_, head)| head.index);
        Ok(indexes.filter(|index| unread.contains(index)).collect())
    }

    /// Adds all that is in use to a listing, so that it needs no earlier index file.
    pub(super) fn complete(&self, listing: &mut Listing) -> io::Result<()> {
        let packs = self.ledger.listed_in(Table::Contents)?;
        listing.packs.extend(packs.into_iter().filter(|&id| !self.ledger.pack(id).is_released));
        listing.snapshots.splice(..0, self.snapshots(false)?.into_iter().map(|(_, snapshot)| snapshot));
        Ok(())
    }

    /// It blocks.
    pub(super) fn write_index(
        self: &Arc<Self>,
        Listing { packs, snapshots, previous }: Listing,
        admission: Admission,
    ) -> Result<Written> {
        let file = IndexFile { previous, ..IndexFile::default() };
        let mut index = IndexWriter { remote: self, admission, file, bytes: 0, written: Vec::new() };
        for &id in &packs {
            let listing = self.ledger.contents(id)?;
            index.make_room(&listing)?.packs.extend(listing);
        }
        for snapshot in snapshots {
            index.make_room(&snapshot)?.snapshots.push(snapshot);
        }
        Ok(Written { link: index.flush()?, files: index.written, recent: index.file.previous, packs })
    }
}
