//! Signs a head, and moves the folder's bases on to it. This is the moment at which a snapshot or a prune exists.

use std::io;
use std::sync::Arc;

use derive_new::new;

use super::index_writer::Written;
use crate::format::head::{Head, Pruning};
use crate::format::ids::{HeadId, SnapshotId};
use crate::format::index::Snapshot;
use crate::format::keys::Keys;
use crate::repository::history::{Claims, History};
use crate::repository::index::{Database, Index, Packs, Records};

pub struct NewHead<'a> {
    pub snapshot: SnapshotId,
    /// The snapshot itself, if it is new.
    pub new_snapshot: Option<&'a Snapshot>,
    pub index: Written,
    pub pruning: Pruning,
    /// The lost tips that it supersedes, besides the bases.
    pub abandoned: Vec<HeadId>,
}

impl NewHead<'_> {
    /// A head for a snapshot that has one already.
    pub fn amending(snapshot: SnapshotId, index: Written, pruning: Pruning) -> Self {
        Self { snapshot, new_snapshot: None, index, pruning, abandoned: Vec::new() }
    }
}

#[derive(new)]
pub struct HeadWriter {
    keys: Arc<Keys>,
    database: Database,
    packs: Arc<Packs>,
    index: Arc<Index>,
    records: Arc<Records>,
    history: Arc<History>,
    claims: Arc<Claims>,
}

impl HeadWriter {
    /// Signs as many heads as the pruning takes, and commits. The caller is a job, and pushes them.
    pub async fn write(&self, new: NewHead<'_>) -> io::Result<()> {
        self.database.together(|| {
            self.enter_index(&new);
            self.sign_heads(new)?;
            self.claims.renew()
        })?;
        self.database.commit().await
    }

    fn enter_index(&self, new: &NewHead) {
        for link in &new.index.files {
            self.packs.change(link.pack.id, |state| state.is_own = true);
            self.index.mark_file_read(*link);
        }
        for &pack in &new.index.packs {
            self.index.mark_indexed(pack);
        }
        if let Some(snapshot) = new.new_snapshot {
            self.index.add_snapshot(new.snapshot, snapshot);
        }
        self.records.lineage.update(|lineage| {
            lineage.recent_indexes.clone_from(&new.index.recent);
            lineage.bases.extend(&new.abandoned);
        });
    }

    fn sign_heads(&self, NewHead { snapshot, index, mut pruning, .. }: NewHead) -> io::Result<()> {
        loop {
            let head = Head {
                owner: self.keys.owner,
                device: self.keys.device,
                counter: self.history.next_counter()?,
                parents: self.records.bases().into_iter().collect(),
                snapshot,
                index: index.link,
                pruning: pruning.take_front(),
            };
            let signed = self.keys.sign(&head);
            self.history.add_head(&signed, &head)?;
            tracing::debug!(head = %signed.id(), counter = head.counter, %snapshot, "signed");
            self.records.lineage.update(|lineage| {
                lineage.bases = [signed.id()].into();
                lineage.merging = None;
            });
            if pruning.count() == 0 {
                return Ok(());
            }
        }
    }
}
