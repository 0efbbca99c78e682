//! Takes in index files that no head leads to, and gives the newest snapshots in them a head again.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::io;
use std::sync::Arc;

use derive_new::new;

use super::index_reader::IndexReader;
use super::log::History;
use super::tips::{Reach, TipSelector};
use crate::disk::rows::{Table, id_in};
use crate::format::head::{Head, MAX_PARENTS, Pruning};
use crate::format::ids::{DeviceId, HeadId, SnapshotId};
use crate::format::index::{IndexFile, Link, Snapshot};
use crate::format::keys::Keys;
use crate::heads::Heads;
use crate::policy::relearning::may_readopt;
use crate::repository::index::{Database, Index, Records};
use crate::runtime::{Event, Events, Tasks};

/// The last head of each snapshot that has one, after its counter.
type LastHeads = HashMap<SnapshotId, (u64, HeadId)>;

/// A snapshot without a head, and the index file that lists it.
struct Found {
    id: SnapshotId,
    snapshot: Snapshot,
    index: Link,
}

#[derive(new)]
pub struct Adopter {
    keys: Arc<Keys>,
    database: Database,
    heads: Heads,
    index: Arc<Index>,
    records: Arc<Records>,
    history: Arc<History>,
    tips: Arc<TipSelector>,
    index_reader: Arc<IndexReader>,
    tasks: Tasks,
    events: Events,
}

impl Adopter {
    /// Whether an index file lists a snapshot that was made after every tip.
    pub fn has_newer_snapshot(&self, file: &IndexFile) -> io::Result<bool> {
        let next_counter = self.history.next_counter()?;
        Ok(file.snapshots.iter().any(|snapshot| snapshot.counter >= next_counter))
    }

    /// It blocks.
    pub fn take_index(&self, link: Link, mut file: IndexFile, writer: DeviceId) -> io::Result<()> {
        let relearning = self.records.relearning();
        let next_counter = self.history.next_counter()?;
        let is_own = writer == self.keys.device;
        let may_get_head = |snapshot: &Snapshot| !is_own || may_readopt(relearning, snapshot.counter, next_counter);
        if !file.snapshots.iter().all(may_get_head) {
            let used: HashSet<_> = self.index.snapshots()?.iter().map(|(_, snapshot)| snapshot.counter).collect();
            let fills_gap = |snapshot: &Snapshot| snapshot.counter < next_counter && !used.contains(&snapshot.counter);
            file.snapshots.retain(|snapshot| may_get_head(snapshot) || fills_gap(snapshot));
        }
        for snapshot in file.snapshots.iter().filter(|snapshot| may_get_head(snapshot)) {
            self.database.rows().put(Table::FoundSnapshot.key(&[&snapshot.id(&self.keys).0]), &link);
        }
        // The next index file names it, so that other devices find it too.
        self.records.lineage.update(|lineage| {
            lineage.recent_indexes.retain(|known| !file.previous.contains(known));
            lineage.recent_indexes.push(link);
        });
        self.index_reader.take(link, &file)
    }

    /// Gives a head to the newest snapshot of each line that was found, unless the history has it already.
    pub async fn adopt(self: &Arc<Self>) -> io::Result<()> {
        let this = self.clone();
        let has_changed = self.tasks.blocking(move || this.adopt_finds()).await?;
        if has_changed { self.database.commit().await } else { Ok(()) }
    }

    /// Returns whether any snapshot was waiting.
    fn adopt_finds(&self) -> io::Result<bool> {
        let mut finds = self.readable_finds()?;
        if finds.is_empty() {
            return Ok(false);
        }
        finds.sort_by_key(|found| found.snapshot.counter);
        let last_heads = self.last_heads()?;
        let mut covered = HashSet::new();
        self.cover(&mut covered, last_heads.keys().copied().collect())?;
        let mut seen_files = HashSet::new();
        for found in finds.iter().rev() {
            // The other snapshots of a file that lists many are the history of its newest, however thinned out.
            let is_newest_of_its_file = seen_files.insert(found.index.chunk);
            let is_settled = covered.contains(&found.id) || self.heads.is_dropped(self.keys.owner, found.id.0)?;
            if is_newest_of_its_file && !is_settled {
                self.give_head_if_mergeable(found, &last_heads)?;
                self.cover(&mut covered, vec![found.id])?;
            }
        }
        for Found { id, .. } in &finds {
            self.database.rows().delete(Table::FoundSnapshot.key(&[&id.0]));
        }
        Ok(true)
    }

    fn readable_finds(&self) -> io::Result<Vec<Found>> {
        let rows = self.database.rows().all::<Link>(Table::FoundSnapshot)?;
        let counted = self.tips.among(Reach::Counted);
        let mut found = Vec::new();
        for (key, index) in rows {
            let id = SnapshotId(id_in(&key));
            if let Some(snapshot) = self.index.snapshot(id)?
                && counted.can_open(&snapshot)?
            {
                found.push(Found { id, snapshot, index });
            }
        }
        Ok(found)
    }

    fn last_heads(&self) -> io::Result<LastHeads> {
        let mut last_heads = LastHeads::new();
        self.heads.each_head(self.keys.owner, |id, head| {
            let last = last_heads.entry(head.snapshot).or_insert((head.counter, id));
            *last = (head.counter, id).max(*last);
            Ok(())
        })?;
        Ok(last_heads)
    }

    /// Adds some snapshots to `covered`, with their ancestors as far as the index lists them.
    fn cover(&self, covered: &mut HashSet<SnapshotId>, mut stack: Vec<SnapshotId>) -> io::Result<()> {
        while let Some(id) = stack.pop() {
            if covered.insert(id)
                && let Some(snapshot) = self.index.snapshot(id)?
            {
                stack.extend(snapshot.parents);
            }
        }
        Ok(())
    }

    fn give_head_if_mergeable(&self, found: &Found, last_heads: &LastHeads) -> io::Result<()> {
        let Found { id, snapshot, index } = found;
        let parents = self.nearest_heads(snapshot, last_heads)?;
        // An old snapshot that is merged without a common ancestor would bring back all that was deleted since.
        if parents.is_empty() && !self.is_newest(snapshot)? {
            tracing::warn!(
                "snapshot {id} was found on the holders without its head or an ancestor's, so it is listed but not merged"
            );
            return Ok(());
        }
        let head = Head {
            owner: self.keys.owner,
            device: self.keys.device,
            counter: self.history.next_counter()?.max(snapshot.counter.saturating_add(1)),
            parents,
            snapshot: *id,
            index: *index,
            pruning: Pruning::default(),
        };
        self.history.add_head(&self.keys.sign(&head), &head)?;
        tracing::warn!("snapshot {id} was found on the holders without its head, and is in the history again");
        self.events.emit(Event::Heads);
        Ok(())
    }

    /// The heads of a snapshot's nearest ancestors that have one.
    fn nearest_heads(&self, snapshot: &Snapshot, last_heads: &LastHeads) -> io::Result<Vec<HeadId>> {
        let mut heads = BTreeSet::new();
        let mut stack = snapshot.parents.clone();
        let mut seen = HashSet::new();
        while let Some(ancestor) = stack.pop() {
            if let Some(&(_, head)) = last_heads.get(&ancestor) {
                heads.insert(head);
            } else if seen.insert(ancestor)
                && let Some(older) = self.index.snapshot(ancestor)?
            {
                stack.extend(older.parents);
            }
        }
        Ok(heads.into_iter().take(MAX_PARENTS).collect())
    }

    fn is_newest(&self, snapshot: &Snapshot) -> io::Result<bool> {
        let usable = self.history.snapshots_of(&self.tips.for_folder()?.heads)?.unwrap_or_default();
        Ok(usable.iter().all(|(.., other)| other.counter < snapshot.counter))
    }
}
