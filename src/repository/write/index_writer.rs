//! Writes index files, and places them on holders.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use derive_new::new;
use postcard::experimental::serialized_size;

use super::pack_uploader::PackUploader;
use crate::format::FormatError;
use crate::format::ids::PackId;
use crate::format::index::{IndexFile, Link, Snapshot};
use crate::format::keys::Keys;
use crate::format::pack::PackWriter;
use crate::format::record::Record;
use crate::policy::room::Admission;
use crate::repository::error::{RepositoryError, Result};
use crate::repository::history::{History, Snapshots, TipSelector};
use crate::repository::holders::HolderStatus;
use crate::repository::index::{Index, Packs, PreparedPack, Records};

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
    /// The last one, from which the others can be reached.
    pub link: Link,
    pub files: Vec<Link>,
    pub recent: Vec<Link>,
    pub packs: BTreeSet<PackId>,
}

/// The file that is being filled, and those that are written.
#[derive(Default)]
struct Draft {
    file: IndexFile,
    bytes: usize,
    written: Vec<Link>,
}

/// Its writing belongs in a job.
#[derive(new)]
pub struct IndexWriter {
    keys: Arc<Keys>,
    packs: Arc<Packs>,
    index: Arc<Index>,
    records: Arc<Records>,
    holders: Arc<HolderStatus>,
    history: Arc<History>,
    tips: Arc<TipSelector>,
    snapshots: Arc<Snapshots>,
    uploader: Arc<PackUploader>,
}

impl IndexWriter {
    /// Lists what no index file has yet, on top of all the files that exist.
    pub fn news(&self, revived: &[PackId], snapshots: Vec<Snapshot>) -> io::Result<Listing> {
        // A chunk may be known from another device's index, so the indexes of all the tips are named.
        let mut previous = self.records.lineage.get().recent_indexes;
        let usable = self.history.snapshots_of(&self.tips.for_folder()?.heads)?.unwrap_or_default();
        let mut of_tips = self.history.tip_indexes()?;
        // The file of a tip that is set aside is left out. Readers find it through the tip, for as long as that stands.
        let set_aside = self.set_aside_indexes()?;
        of_tips.retain(|index| !set_aside.contains(index));
        for index in of_tips.into_iter().chain(usable.into_iter().map(|(_, head, _)| head.index)) {
            if !previous.contains(&index) {
                previous.push(index);
            }
        }
        // Another device's prune may have replaced some of them, and a reader must not be sent after those.
        previous.retain(|link| !self.packs.get(link.pack.id).is_released);

        let mut packs = self.index.unindexed_packs()?;
        packs.extend(revived);
        Ok(Listing { packs, snapshots, previous })
    }

    /// Adds all that is in use to a listing, so that it needs no earlier index file that this device has read.
    pub fn complete(&self, listing: &mut Listing) -> io::Result<()> {
        let set_aside = self.set_aside_indexes()?;
        listing.previous = self.history.unread_indexes()?;
        listing.previous.retain(|index| !set_aside.contains(index));
        let known = self.index.known_packs()?;
        listing.packs.extend(known.into_iter().filter(|&id| !self.packs.get(id).is_released));
        listing.snapshots.splice(..0, self.snapshots.kept()?.into_iter().map(|(_, snapshot)| snapshot));
        Ok(())
    }

    /// The unread index files of the tips that are set aside.
    fn set_aside_indexes(&self) -> io::Result<Vec<Link>> {
        let unread = self.history.unread_indexes()?;
        let indexes = self.tips.for_folder()?.set_aside.into_iter().map(|(_, head)| head.index);
        Ok(indexes.filter(|index| unread.contains(index)).collect())
    }

    pub async fn write(&self, listing: Listing, admission: Admission) -> Result<Written> {
        let Listing { packs, snapshots, previous } = listing;
        let mut draft = Draft { file: IndexFile { previous, ..IndexFile::default() }, ..Draft::default() };
        for &id in &packs {
            let contents = self.index.contents(id)?;
            self.make_room(&mut draft, size_of_item(&contents)?, admission).await?;
            draft.file.packs.extend(contents);
        }
        for snapshot in snapshots {
            self.make_room(&mut draft, size_of_item(&snapshot)?, admission).await?;
            draft.file.snapshots.push(snapshot);
        }
        let link = self.flush(&mut draft, admission).await?;
        Ok(Written { link, files: draft.written, recent: draft.file.previous, packs })
    }

    /// As `write`, for a head that deletes. It does without a new file if it can, so that a full circle can be pruned.
    pub async fn write_if_possible(&self, listing: Listing) -> Result<Written> {
        let lineage = self.records.lineage.get();
        let can_wait = listing.snapshots.is_empty() && listing.packs.is_subset(&self.index.unindexed_packs()?);
        let bases = self.history.snapshots_of(&lineage.bases)?.unwrap_or_default();
        let link = match &bases[..] {
            [(_, only, _)] if can_wait => only.index,
            _ => return self.write(listing, Admission::Reserve).await,
        };
        if !listing.packs.is_empty() {
            match self.write(listing, Admission::Reserve).await {
                Err(RepositoryError::Waiting(wait)) => {
                    tracing::debug!("the index file of the base is used again: {wait}")
                }
                written => return written,
            }
        }
        Ok(Written { link, files: Vec::new(), recent: lineage.recent_indexes, packs: BTreeSet::new() })
    }

    async fn make_room(&self, draft: &mut Draft, bytes: usize, admission: Admission) -> Result<()> {
        if draft.bytes + bytes > FULL_INDEX_BYTES {
            self.flush(draft, admission).await?;
        }
        draft.bytes += bytes;
        Ok(())
    }

    /// Places the draft's file, and begins one that names it.
    async fn flush(&self, draft: &mut Draft, admission: Admission) -> Result<Link> {
        let bytes = draft.file.encode();
        let chunk = self.keys.chunk_id(&bytes);
        let mut writer = PackWriter::new(&self.keys, 0)?;
        writer.add(chunk, &bytes)?;
        let prepared = PreparedPack::new(writer.finish()?, self.holders.outlook().plan.trees(), admission);
        self.uploader.place(&prepared).await?;
        let (_, position) = prepared.table.positions().next().ok_or(FormatError::Damaged("the pack"))?;
        let link = Link { chunk, pack: prepared.pack, position };

        let mut previous = std::mem::take(&mut draft.file).previous;
        previous.push(link);
        draft.file.previous = previous.split_off(previous.len().saturating_sub(PREVIOUS_INDEXES));
        draft.bytes = 0;
        draft.written.push(link);
        Ok(link)
    }
}

fn size_of_item(item: &impl serde::Serialize) -> io::Result<usize> {
    serialized_size(item).map_err(io::Error::other)
}
