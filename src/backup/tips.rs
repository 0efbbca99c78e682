//! Chooses the heads to build on: the tips, and in place of a tip that cannot be read, its newest ancestors that can.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::io;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::outlook::Outlook;
use super::remote::Remote;
use crate::format::head::Head;
use crate::format::ids::{ChunkId, HeadId};
use crate::format::index::{Link, Snapshot};

/// Looking past a tip walks the history, so the answer is kept for this long unless the ledger learns something.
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

type TipsAndBases = [BTreeSet<HeadId>; 2];

/// What the selection of the folder's heads remembers.
#[derive(Default)]
pub struct TipMemory {
    cached: Mutex<Option<(TipsAndBases, Instant, Selection)>>,
    /// Heads that have lost a tree below their root.
    broken: Mutex<BTreeMap<HeadId, Instant>>,
}

impl TipMemory {
    pub fn invalidate(&self) {
        *self.cached.lock() = None;
    }

    pub fn mark_broken(&self, head: HeadId) {
        self.broken.lock().insert(head, Instant::now());
        self.invalidate();
    }

    fn is_broken(&self, head: HeadId) -> bool {
        self.broken.lock().get(&head).is_some_and(|at| at.elapsed() < BROKEN_FOR)
    }
}

/// Which holders a snapshot may be read from.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Reach {
    /// All that are not gone.
    Counted,
    Online,
}

pub struct Selector<'a> {
    remote: &'a Remote,
    outlook: Outlook,
    reach: Reach,
}

/// The heads that the folder should descend from. They always cover those that it descends from already.
pub fn for_folder(remote: &Remote) -> io::Result<Selection> {
    let key = [remote.tips()?, remote.ledger.lineage.get().bases];
    let [tips, bases] = &key;
    if tips == bases {
        return Ok(Selection { heads: tips.clone(), ..Selection::default() });
    }
    let mut cached = remote.tip_memory.cached.lock();
    if let Some((_, _, selection)) = cached.as_ref().filter(|(known, at, _)| *known == key && at.elapsed() < CACHED_FOR)
    {
        return Ok(selection.clone());
    }
    let selection = Selector::among_counted(remote).select(tips, bases)?;
    *cached = Some((key, Instant::now(), selection.clone()));
    Ok(selection)
}

/// The newest heads that can be read from the holders that are online.
pub fn for_reading(remote: &Remote) -> io::Result<Selection> {
    Selector::among_online(remote).select(&remote.tips()?, &BTreeSet::new())
}

impl<'a> Selector<'a> {
    pub fn among_counted(remote: &'a Remote) -> Self {
        Self { remote, outlook: remote.outlook(), reach: Reach::Counted }
    }

    pub fn among_online(remote: &'a Remote) -> Self {
        Self { remote, outlook: remote.outlook(), reach: Reach::Online }
    }

    fn can_read(&self, link: &Link) -> bool {
        let state = self.remote.ledger.pack(link.pack.id);
        let is_held = match self.reach {
            Reach::Counted => self.outlook.is_readable(link.pack, &state),
            Reach::Online => self.outlook.is_readable_now(link.pack, &state),
        };
        is_held || self.remote.caches.has_pack(link.pack.id)
    }

    fn can_read_page(&self, page: Option<ChunkId>) -> io::Result<bool> {
        let Some(page) = page else { return Ok(true) };
        Ok(self.remote.ledger.locate(page)?.iter().any(|(link, _)| self.can_read(link)))
    }

    /// Whether the top of a snapshot can be listed. What is missing further down is named by whoever reads it.
    pub fn can_open(&self, snapshot: &Snapshot) -> io::Result<bool> {
        let root = snapshot.root.directory().and_then(|root| root.page);
        Ok(self.can_read_page(root)? && self.can_read_page(snapshot.links.page)?)
    }

    fn is_usable(&self, id: HeadId, head: &Head) -> io::Result<bool> {
        match self.remote.ledger.snapshot(head.snapshot)? {
            Some(snapshot) if !self.remote.tip_memory.is_broken(id) => self.can_open(&snapshot),
            _ => Ok(false),
        }
    }

    /// Walks back from `tips`, highest counter first, until every line has met a usable head. `trusted` ones are usable.
    pub fn select(&self, tips: &BTreeSet<HeadId>, trusted: &BTreeSet<HeadId>) -> io::Result<Selection> {
        let mut selection = Selection::default();
        let mut queue = BTreeMap::new();
        // The chosen heads and their ancestors.
        let mut covered = HashSet::new();
        let mut missing = Vec::new();
        for &id in tips {
            let Some(head) = self.remote.heads.open(id)? else { continue };
            if trusted.contains(&id) || self.is_usable(id, &head)? {
                selection.heads.insert(id);
                covered.insert(id);
            } else {
                selection.set_aside.push((id, head.clone()));
            }
            queue.insert((head.counter, id), head);
        }
        let mut seen: HashSet<_> = tips.iter().copied().collect();
        while queue.keys().any(|(_, id)| !covered.contains(id))
            && let Some(((_, id), head)) = queue.pop_last()
        {
            if !covered.contains(&id) && !tips.contains(&id) && (trusted.contains(&id) || self.is_usable(id, &head)?) {
                selection.heads.insert(id);
                covered.insert(id);
            }
            if covered.contains(&id) {
                covered.extend(&head.parents);
            }
            for &parent in head.parents.iter().filter(|&&parent| seen.insert(parent)) {
                match self.remote.heads.open(parent)? {
                    Some(older) => _ = queue.insert((older.counter, parent), older),
                    None => missing.push(parent),
                }
            }
        }
        selection.needs_older_heads = missing.iter().any(|id| !covered.contains(id));
        Ok(selection)
    }

    /// For each line of heads whose snapshots are not known, the newest index file that can be read instead.
    pub fn fallback_indexes(&self) -> io::Result<Vec<Link>> {
        let Remote { heads, ledger, keys, .. } = self.remote;
        let mut seen = self.remote.tips()?;
        let mut stack: Vec<_> = seen.iter().copied().collect();
        let mut found = Vec::new();
        while let Some(id) = stack.pop() {
            let Some(head) = heads.open(id)? else { continue };
            if ledger.snapshot(head.snapshot)?.is_some() {
                continue;
            }
            let is_of_use =
                !ledger.has_read_index(head.index)? && !heads.is_dropped(keys.owner, head.index.pack.id.0)?;
            if is_of_use && self.can_read(&head.index) {
                found.push(head.index);
            } else {
                stack.extend(head.parents.iter().filter(|&&parent| seen.insert(parent)));
            }
        }
        Ok(found)
    }
}
