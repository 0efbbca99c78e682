//! Gathers the facts about every pack, and asks `policy::prune` what becomes of each.

use std::collections::BTreeSet;
use std::sync::Arc;

use derive_new::new;

use super::preflight::has_finished;
use super::roots::{RootFinder, Roots};
use crate::circle::{Circle, Peers};
use crate::format::ids::PackId;
use crate::format::keys::Keys;
use crate::heads::Heads;
use crate::policy::prune::{self, Contents, LiveChunks, PackFacts, PrunePlan, Standing};
use crate::repository::census::{self, Counted};
use crate::repository::error::Result;
use crate::repository::history::{History, Orphan, Orphans};
use crate::repository::holders::{HolderStatus, Outlook};
use crate::repository::index::{Index, PackState, Packs, UnplacedPacks};
use crate::repository::tree::Marks;

pub struct Plan {
    pub roots: Roots,
    pub census: Vec<Counted>,
    pub released: BTreeSet<PackId>,
    pub revived: Vec<PackId>,
    /// The index files to release, if the index is to be written whole.
    pub old_indexes: Option<Vec<PackId>>,
}

#[derive(new)]
pub struct Planner {
    keys: Arc<Keys>,
    circle: Arc<Circle>,
    peers: Arc<Peers>,
    heads: Heads,
    packs: Arc<Packs>,
    index: Arc<Index>,
    unplaced: Arc<UnplacedPacks>,
    holders: Arc<HolderStatus>,
    history: Arc<History>,
    orphans: Arc<Orphans>,
    roots: Arc<RootFinder>,
}

impl Planner {
    /// Where a chunk is in several packs, those in `fresh` are preferred as its home.
    pub async fn plan(&self, marks: &mut Marks, fresh: &BTreeSet<PackId>) -> Result<Plan> {
        let roots = self.roots.find(marks).await?;
        let outlook = self.holders.outlook();
        let census = census::take(&self.index, &self.packs, &outlook, marks, fresh)?;
        let unread: BTreeSet<_> = self.history.unread_indexes()?.iter().map(|link| link.pack.id).collect();
        let count = marks.each().len();
        let are_all_counted = marks.each().all(|mark| mark.is_counted);
        let live = LiveChunks { count, are_all_listed: are_all_counted && unread.is_empty() };
        let facts = self.facts(&census, &roots, &unread);
        let PrunePlan { mut released, revived, old_indexes, possible_stubs } = prune::plan(&facts, live);
        for id in possible_stubs {
            if self.is_stub(&outlook, id).await {
                released.insert(id);
            }
        }
        Ok(Plan { roots, census, released, revived, old_indexes })
    }

    fn facts(&self, census: &[Counted], roots: &Roots, unread: &BTreeSet<PackId>) -> Vec<PackFacts<PackId>> {
        let facts = |id, contents, state: &PackState| PackFacts {
            id,
            contents,
            standing: self.standing(id, state),
            is_claimed: roots.packs.contains(&id),
        };
        let mut all = Vec::new();
        for counted in census {
            let contents = Contents::Chunks {
                count: counted.keeps.len(),
                is_needed: counted.is_needed(),
                is_lost: counted.is_lost,
            };
            all.push(facts(counted.pack.id, contents, &self.packs.get(counted.pack.id)));
        }
        let counted: BTreeSet<_> = census.iter().map(|counted| counted.pack.id).collect();
        for (id, state) in self.packs.all().into_iter().filter(|(id, _)| !counted.contains(id)) {
            let contents = if unread.contains(&id) {
                Contents::UnreadIndexFile
            } else if state.pack.is_some() {
                Contents::IndexFile
            } else {
                Contents::Unknown
            };
            all.push(facts(id, contents, &state));
        }
        all
    }

    /// Holders keep what a removed device released, until another device releases it. That waits for one grace, in
    /// which `revoke` and `unforget` can take it back.
    fn standing(&self, id: PackId, state: &PackState) -> Standing {
        if !state.is_released {
            return Standing::InUse;
        }
        let Ok(Some(fate)) = self.heads.fate(self.keys.owner, id.0) else { return Standing::Released };
        let has_waited = || self.heads.releases().is_ok_and(|open| open.iter().all(|(_, head, _)| *head != fate.head));
        let is_removed = self.circle.roster().is_removed(fate.device);
        if !state.holdings.is_empty() && is_removed && has_waited() {
            Standing::ReleasedInVain
        } else {
            Standing::Released
        }
    }

    /// Whether a pack that no index names is the stub of an upload that will never be published. One that can be read
    /// has been read by now, and then it has a name. So only one that all members together cannot rebuild goes unread.
    async fn is_stub(&self, outlook: &Outlook, id: PackId) -> bool {
        if !outlook.has_heard_all(&self.peers.own_holders()) || self.unplaced.contains(id) {
            return false;
        }
        let Some(Orphan { pack, writer }) = self.orphans.describe(id).await else { return false };
        has_finished(&self.keys, &self.circle, writer) && outlook.pack(pack, &self.packs.get(id)).lacking(|_| true) > 0
    }
}
