//! Gives each marked chunk the one pack that is to keep it.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use super::marks::Marks;
use crate::backup::Result;
use crate::backup::outlook::Outlook;
use crate::backup::remote::Remote;
use crate::disk::rows::Table;
use crate::format::ids::PackId;
use crate::format::index::Snapshot;
use crate::format::manifest::PackRef;
use crate::format::pack::Position;
use crate::policy::copies::Condition;

pub struct Counted {
    pub pack: PackRef,
    pub is_released: bool,
    pub is_lost: bool,
    pub has_trees: bool,
    /// Whether or not it is the pack that keeps them.
    pub has_marked: bool,
    /// For each chunk of its table, whether this is the pack that keeps it.
    pub keeps: Vec<bool>,
    pub live_bytes: u64,
}

impl Counted {
    pub fn is_needed(&self) -> bool {
        self.keeps.contains(&true)
    }
}

/// A chunk's share of its compressed block, in 1/256ths of a byte.
fn weight(position: &Position) -> u64 {
    (u64::from(position.block.stored_length) << 8) * u64::from(position.length)
        / u64::from(position.block.plain_length.max(1))
}

impl Remote {
    /// Of every pack whose chunks are known. Among equals, those in `fresh` are preferred.
    pub(super) fn census(
        &self,
        outlook: &Outlook,
        marks: &mut Marks,
        fresh: &BTreeSet<PackId>,
    ) -> io::Result<Vec<Counted>> {
        marks.each().for_each(|mark| (mark.is_counted, mark.has_home) = (false, false));
        let mut order = Vec::new();
        for id in self.ledger.listed_in(Table::Contents)? {
            let (Some((pack, table)), state) = (self.ledger.contents(id)?, self.ledger.pack(id)) else { continue };
            let live =
                table.positions().filter(|(id, _)| marks.get(*id).is_some()).map(|(_, it)| weight(&it)).sum::<u64>();
            let share = (live << 10) / table.positions().map(|(_, it)| weight(&it)).sum::<u64>().max(1);
            let (is_readable, is_whole) =
                (outlook.is_readable(pack, &state), outlook.condition(pack, &state) == Condition::Whole);
            order.push((
                is_readable,
                !state.is_released,
                is_whole,
                fresh.contains(&id),
                share,
                pack.needed,
                pack.length,
                id,
            ));
        }
        order.sort_by_key(|rank| Reverse(*rank));
        let mut census = Vec::new();
        for (is_readable, is_in_use, .., id) in order {
            let Some((pack, table)) = self.ledger.contents(id)? else { continue };
            let (mut keeps, mut has_trees, mut live, mut all) = (Vec::new(), false, 0, 0);
            for (id, position) in table.positions() {
                // While no copy can be read, each of them may be the one that comes back.
                let mark = marks.get(id).filter(|mark| !mark.has_home);
                keeps.push(mark.is_some());
                all += weight(&position);
                if let Some(mark) = mark {
                    (mark.is_counted, mark.has_home) = (true, is_readable);
                    has_trees |= mark.is_tree();
                    live += weight(&position);
                }
            }
            let live_bytes = (u128::from(pack.length) * u128::from(live) / u128::from(all.max(1))) as u64;
            let has_marked = table.positions().any(|(id, _)| marks.get(id).is_some());
            let is_lost = outlook.condition(pack, &self.ledger.pack(id)) == Condition::Lost;
            census.push(Counted { pack, is_released: !is_in_use, is_lost, has_trees, has_marked, keeps, live_bytes });
        }
        Ok(census)
    }

    /// The released packs that a head with these snapshots must take back, and whether the snapshots are whole
    /// then. Without `is_audit`, only what this device has claimed can have been released unawares. It blocks.
    pub(in crate::backup) fn revivals(
        self: &Arc<Self>,
        snapshots: &[Snapshot],
        is_audit: bool,
    ) -> Result<(Vec<PackId>, bool)> {
        let reliance = self.reliance()?;
        let mut revived: BTreeSet<_> = reliance.packs.into_iter().filter(|&id| self.may_be_released(id)).collect();
        let has_released = || self.ledger.all_packs().iter().any(|(id, _)| self.may_be_released(*id));
        if !(is_audit || (reliance.is_open && has_released())) {
            return Ok((revived.into_iter().collect(), true));
        }
        let mut is_certain = self.runtime.block_on(self.read_released_indexes()).is_ok();
        let mut marks = Marks::default();
        marks.is_vital = true;
        let is_read = snapshots.iter().filter(|snapshot| marks.add(self, snapshot).is_err()).count() == 0;
        marks.is_vital = false;
        self.snapshots(false)?.iter().for_each(|(_, snapshot)| is_certain &= marks.add(self, snapshot).is_ok());
        let outlook = self.outlook();
        let census = self.census(&outlook, &mut marks, &BTreeSet::new())?;
        let is_wanted = |it: &&Counted| {
            let is_in_doubt = it.is_released && !(is_certain && is_read);
            !it.is_lost && (is_in_doubt || (it.is_needed() && self.may_be_released(it.pack.id)))
        };
        revived.extend(census.iter().filter(is_wanted).map(|it| it.pack.id));
        // What is missing may be with a holder that has not answered, in any pack that is still in its grace.
        if outlook.witnesses.unsurveyed > 0 && !(is_certain && is_read && marks.each().all(|mark| mark.has_home)) {
            for (_, release, _) in self.heads.releases()?.into_iter().filter(|(owner, ..)| *owner == self.keys.owner) {
                revived.extend(self.heads.open(release)?.into_iter().flat_map(|head| head.pruning.released));
            }
        }
        let is_intact = is_read && marks.each().all(|mark| mark.has_home || !mark.is_vital);
        Ok((revived.into_iter().collect(), is_intact))
    }
}
