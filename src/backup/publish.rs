//! The last steps of a snapshot: its index file, then its head.

use std::io;
use std::sync::Arc;
use std::time::SystemTime;

use futures::future::join_all;
use postcard::experimental::serialized_size;

use super::Result;
use super::remote::Remote;
use super::walk::Walked;
use crate::disk::rows::Table;
use crate::format::FormatError;
use crate::format::head::Head;
use crate::format::index::{IndexFile, Link, Snapshot};
use crate::format::membership::RosterRecord;
use crate::format::pack::PackWriter;
use crate::format::record::Record;
use crate::format::wire::Request;

/// An index file names this many before it, so the loss of one does not hide the rest.
const PREVIOUS_INDEXES: usize = 16;
const FULL_INDEX_BYTES: usize = 3 << 20;

struct IndexWriter<'a> {
    remote: &'a Arc<Remote>,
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
        let prepared = remote.prepare(writer.finish()?, remote.outlook().plan.trees());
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
    /// The snapshot that the volume descends from.
    pub(super) fn base(&self) -> Result<Option<(Head, Snapshot)>> {
        let Some(signed) = self.ledger.notes().base.map(|id| self.heads.get(id)).transpose()?.flatten() else {
            return Ok(None);
        };
        let head = signed.open_trusted()?;
        Ok(self.ledger.snapshot(head.counter, head.snapshot)?.map(|snapshot| (head, snapshot)))
    }

    /// Stores a snapshot, unless it would be the same as the last. `is_whole` writes the whole index again, for when
    /// some of it was lost. It blocks.
    pub(super) fn publish(self: &Arc<Self>, walked: &Walked, is_whole: bool) -> Result<()> {
        let (notes, base, is_checkpoint) = (self.ledger.notes(), self.base()?, !walked.is_finished);
        let is_same = |base: &Snapshot| {
            (&base.root, base.links) == (&walked.root, walked.links) && (is_checkpoint || !base.is_checkpoint)
        };
        if !is_whole && base.as_ref().is_some_and(|(_, base)| is_same(base)) {
            return Ok(());
        }
        let snapshot = Snapshot {
            counter: self.newest_head()?.map_or(1, |(_, head)| head.counter.saturating_add(1)),
            parents: base.iter().map(|(head, _)| head.snapshot).collect(),
            time: SystemTime::now().into(),
            device: self.keys.device,
            device_name: self.keys.name.clone(),
            is_checkpoint,
            root: walked.root.clone(),
            links: walked.links,
        };
        // A chunk may be known from another device's index, so the indexes of all the tips are named.
        let mut previous = if is_whole { self.unread_indexes()? } else { notes.recent_indexes };
        let tips = self.heads.tips(self.keys.owner)?.into_iter().map(|(_, head)| head.index);
        previous.extend(tips.filter(|index| !is_whole && !previous.contains(index)).collect::<Vec<_>>());
        let mut index = IndexWriter {
            remote: self,
            file: IndexFile { previous, ..Default::default() },
            bytes: 0,
            written: Vec::new(),
        };
        let packs = self.ledger.db.lock().all::<()>(if is_whole { Table::Contents } else { Table::Unindexed })?;
        for (id, ()) in &packs {
            let listing = self.ledger.db.lock().get(&Table::Contents.key(&[id]))?;
            index.make_room(&listing)?.packs.extend(listing);
        }
        let earlier = if is_whole { self.ledger.snapshots()? } else { Vec::new() };
        for listed in earlier.into_iter().map(|(_, earlier)| earlier).chain([snapshot.clone()]) {
            index.make_room(&listed)?.snapshots.push(listed);
        }
        let (id, parents) = (snapshot.id(&self.keys), notes.base.into_iter().collect());
        let (owner, device) = (self.keys.owner, self.keys.device);
        let head = Head { owner, device, counter: snapshot.counter, parents, snapshot: id, index: index.flush()? };
        let signed = self.keys.sign(&head);
        // A commit by another task must see all of this or none of it.
        self.ledger.db.together(|| {
            for link in &index.written {
                self.ledger.change_pack(link.pack.id, |state| state.is_own = true);
                self.mark_index_read(*link);
            }
            packs.iter().for_each(|(id, ())| self.ledger.db.lock().delete(Table::Unindexed.key(&[id])));
            self.ledger.add_snapshot(id, &snapshot);
            self.heads.add(&signed, &head)?;
            self.ledger.note(|notes| (notes.base, notes.recent_indexes) = (Some(signed.id()), index.file.previous));
            io::Result::Ok(())
        })?;
        self.ledger.db.commit()?;
        Ok(self.runtime.block_on(self.push_head())?)
    }

    /// Gives the newest head to every online member that is not known to have it.
    pub async fn push_head(&self) -> io::Result<()> {
        let Some((signed, head)) = self.newest_head()? else { return Ok(()) };
        let (id, known) = (signed.id(), self.ledger.notes().head_holders);
        let mut records = self.net.circle.roster().chain(head.owner);
        records.push(RosterRecord::Certificate(self.keys.certificate().clone()));
        let request = &Request::Publish { records, heads: vec![signed] };
        let lacking = self.net.peers().into_iter().filter(|peer| known.get(&peer.device) != Some(&id));
        let pushes = lacking.filter_map(|peer| peer.connection).map(|connection| async move {
            if connection.tell(request).await.is_ok() {
                self.ledger.note(|notes| notes.head_holders.insert(connection.device, id));
                self.net.changed();
            }
        });
        join_all(pushes).await;
        self.commit().await
    }
}
