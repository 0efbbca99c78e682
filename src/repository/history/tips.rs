//! Chooses the heads to build on: the tips, and in place of a tip that cannot be read, its newest ancestors that can.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use derive_new::new;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::log::History;
use crate::format::head::Head;
use crate::format::ids::{ChunkId, HeadId};
use crate::format::index::{Link, Snapshot};
use crate::heads::Heads;
use crate::repository::holders::{HolderStatus, Outlook};
use crate::repository::index::{Index, Packs, Records};
use crate::repository::read::PackCache;

/// Looking past a tip walks the history, so the answer is kept for this long unless the index learns something.
const CACHED_FOR: Duration = Duration::from_secs(10);
/// The trees of a head that were found to be lost are tried again after this long, in case a holder has returned.
const BROKEN_FOR: Duration = Duration::from_secs(3600);

#[derive(Clone, Debug, Default)]
pub struct Selection {
    /// None of them descends from another.
    pub heads: BTreeSet<HeadId>,
    /// The tips that cannot be read.
    pub set_aside: Vec<(HeadId, Head)>,
    /// The search ended at a head that has not arrived.
    pub needs_older_heads: bool,
}

/// Which holders a snapshot may be read from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    /// All that are not gone.
    Counted,
    Online,
}

/// What a selection was made from.
#[derive(PartialEq)]
struct Inputs {
    tips: BTreeSet<HeadId>,
    bases: BTreeSet<HeadId>,
    index_revision: u64,
}

#[derive(new)]
pub struct TipSelector {
    heads: Heads,
    packs: Arc<Packs>,
    index: Arc<Index>,
    records: Arc<Records>,
    holders: Arc<HolderStatus>,
    pack_cache: Arc<PackCache>,
    history: Arc<History>,
    /// It is locked before all that a selection looks at.
    #[new(default)]
    cached: Mutex<Option<(Inputs, Instant, Selection)>>,
    /// The heads that have lost a tree below their root, and when that was found.
    #[new(default)]
    broken: Mutex<BTreeMap<HeadId, Instant>>,
}

impl TipSelector {
    /// The heads that the folder should descend from. They always cover those that it descends from already.
    pub fn for_folder(&self) -> io::Result<Selection> {
        let inputs =
            Inputs { tips: self.history.tips()?, bases: self.records.bases(), index_revision: self.index.revision() };
        if inputs.tips == inputs.bases {
            return Ok(Selection { heads: inputs.tips, ..Selection::default() });
        }
        let mut cached = self.cached.lock();
        if let Some((known, at, selection)) = &*cached
            && *known == inputs
            && at.elapsed() < CACHED_FOR
        {
            return Ok(selection.clone());
        }
        let selection = self.among(Reach::Counted).select(&inputs.tips, &inputs.bases)?;
        *cached = Some((inputs, Instant::now(), selection.clone()));
        Ok(selection)
    }

    /// The newest heads that can be read from the holders that are online.
    pub fn for_reading(&self) -> io::Result<Selection> {
        self.among(Reach::Online).select(&self.history.tips()?, &BTreeSet::new())
    }

    /// Whether there is a head that can be read, and that the folder does not descend from.
    pub fn is_behind(&self) -> io::Result<bool> {
        Ok(self.for_folder()?.heads != self.records.bases())
    }

    pub fn mark_broken(&self, head: HeadId) {
        self.broken.lock().insert(head, Instant::now());
        *self.cached.lock() = None;
    }

    /// Tries every head again, because chunks have turned up that no index listed.
    pub fn reconsider(&self) {
        self.broken.lock().clear();
        *self.cached.lock() = None;
    }

    /// Whether a tip is set aside although its snapshot is known, while an index file cannot be read. That file may be
    /// all that the tip lacks.
    pub fn may_lack_only_an_index(&self) -> io::Result<bool> {
        for (_, head) in self.for_folder()?.set_aside {
            if self.index.snapshot(head.snapshot)?.is_some() {
                return Ok(!self.history.unread_indexes()?.is_empty());
            }
        }
        Ok(false)
    }

    pub fn among(&self, reach: Reach) -> Search<'_> {
        Search { selector: self, outlook: self.holders.outlook(), reach }
    }
}

/// A look at the history under one outlook.
pub struct Search<'a> {
    selector: &'a TipSelector,
    outlook: Outlook,
    reach: Reach,
}

impl Search<'_> {
    fn can_read(&self, link: &Link) -> bool {
        let TipSelector { packs, pack_cache, .. } = self.selector;
        let state = packs.get(link.pack.id);
        let is_held = match self.reach {
            Reach::Counted => self.outlook.is_readable(link.pack, &state),
            Reach::Online => self.outlook.is_readable_now(link.pack, &state),
        };
        is_held || pack_cache.has(link.pack.id)
    }

    fn can_read_page(&self, page: Option<ChunkId>) -> io::Result<bool> {
        let Some(page) = page else { return Ok(true) };
        Ok(self.selector.index.locate(page)?.iter().any(|(link, _)| self.can_read(link)))
    }

    /// Whether the top of a snapshot can be listed. What is missing further down is named by whoever reads it.
    pub fn can_open(&self, snapshot: &Snapshot) -> io::Result<bool> {
        let root = snapshot.root.directory().and_then(|root| root.page);
        Ok(self.can_read_page(root)? && self.can_read_page(snapshot.links.page)?)
    }

    fn is_usable(&self, id: HeadId, head: &Head) -> io::Result<bool> {
        let TipSelector { index, broken, .. } = self.selector;
        let is_broken = broken.lock().get(&id).is_some_and(|at| at.elapsed() < BROKEN_FOR);
        match index.snapshot(head.snapshot)? {
            Some(snapshot) if !is_broken => self.can_open(&snapshot),
            _ => Ok(false),
        }
    }

    /// Walks back from `tips`, highest counter first, until every line has met a usable head. `trusted` ones are
    /// usable.
    pub fn select(&self, tips: &BTreeSet<HeadId>, trusted: &BTreeSet<HeadId>) -> io::Result<Selection> {
        let heads = &self.selector.heads;
        let is_usable = |id, head: &Head| io::Result::Ok(trusted.contains(&id) || self.is_usable(id, head)?);
        let mut selection = Selection::default();
        let mut queue = BTreeMap::new();
        // These are the chosen heads and their ancestors.
        let mut covered = HashSet::new();
        for &id in tips {
            let Some(head) = heads.open(id)? else { continue };
            if is_usable(id, &head)? {
                selection.heads.insert(id);
                covered.insert(id);
            } else {
                selection.set_aside.push((id, head.clone()));
            }
            queue.insert((head.counter, id), head);
        }

        let mut seen: HashSet<_> = tips.iter().copied().collect();
        let mut missing = Vec::new();
        while queue.keys().any(|(_, id)| !covered.contains(id))
            && let Some(((_, id), head)) = queue.pop_last()
        {
            if !covered.contains(&id) && !tips.contains(&id) && is_usable(id, &head)? {
                selection.heads.insert(id);
                covered.insert(id);
            }
            if covered.contains(&id) {
                covered.extend(&head.parents);
            }
            for &parent in head.parents.iter().filter(|&&parent| seen.insert(parent)) {
                if let Some(older) = heads.open(parent)? {
                    queue.insert((older.counter, parent), older);
                } else {
                    missing.push(parent);
                }
            }
        }
        selection.needs_older_heads = missing.iter().any(|id| !covered.contains(id));
        Ok(selection)
    }

    /// For each line of heads whose snapshots are not known, the newest index file that can be read instead.
    pub fn fallback_indexes(&self) -> io::Result<Vec<Link>> {
        let TipSelector { heads, index, history, .. } = self.selector;
        let mut seen = history.tips()?;
        let mut stack: Vec<_> = seen.iter().copied().collect();
        let mut found = Vec::new();
        while let Some(id) = stack.pop() {
            let Some(head) = heads.open(id)? else { continue };
            if index.snapshot(head.snapshot)?.is_some() {
                continue;
            }
            let is_of_use = !index.has_read_file(head.index)? && !history.is_released(head.index.pack.id)?;
            if is_of_use && self.can_read(&head.index) {
                found.push(head.index);
            } else {
                stack.extend(head.parents.iter().filter(|&&parent| seen.insert(parent)));
            }
        }
        Ok(found)
    }
}
