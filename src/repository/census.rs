//! Gives each marked chunk the one pack that is to keep it.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::io;

use super::holders::Outlook;
use super::index::{Index, Packs};
use super::tree::Marks;
use crate::format::ids::PackId;
use crate::format::manifest::PackRef;
use crate::format::pack::{Position, Table};
use crate::policy::copies::Condition;

pub struct Counted {
    pub pack: PackRef,
    pub is_released: bool,
    pub is_lost: bool,
    pub has_trees: bool,
    /// It has a marked chunk, whether or not it is the pack that keeps it.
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

/// How good a home a pack is. The fields are compared in order, and the greatest gets the chunk.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Merit {
    is_readable: bool,
    is_in_use: bool,
    is_whole: bool,
    is_fresh: bool,
    /// In 1024ths of the pack.
    live_share: u64,
    needed: u8,
    length: u32,
    id: PackId,
}

/// A chunk's share of its compressed block, in 256ths of a byte.
fn weight(position: &Position) -> u64 {
    (u64::from(position.block.stored_length) << 8) * u64::from(position.length)
        / u64::from(position.block.plain_length.max(1))
}

fn total_weight(table: &Table) -> u64 {
    table.positions().map(|(_, position)| weight(&position)).sum::<u64>().max(1)
}

/// Counts every pack whose chunks are known. Among equals, those in `fresh` are preferred. It blocks.
pub fn take(
    index: &Index,
    packs: &Packs,
    outlook: &Outlook,
    marks: &mut Marks,
    fresh: &BTreeSet<PackId>,
) -> io::Result<Vec<Counted>> {
    for mark in marks.each() {
        mark.is_counted = false;
        mark.has_home = false;
    }

    let mut merits = Vec::new();
    for id in index.known_packs()? {
        let Some((pack, table)) = index.contents(id)? else { continue };
        let state = packs.get(id);
        let marked = table.positions().filter(|(chunk, _)| marks.get(*chunk).is_some());
        let live: u64 = marked.map(|(_, position)| weight(&position)).sum();
        merits.push(Merit {
            is_readable: outlook.is_readable(pack, &state),
            is_in_use: !state.is_released,
            is_whole: outlook.condition(pack, &state) == Condition::Whole,
            is_fresh: fresh.contains(&id),
            live_share: (live << 10) / total_weight(&table),
            needed: pack.needed,
            length: pack.length,
            id,
        });
    }
    merits.sort_by_key(|merit| Reverse(*merit));

    let mut census = Vec::new();
    for merit in merits {
        let Some((pack, table)) = index.contents(merit.id)? else { continue };
        let is_lost = outlook.condition(pack, &packs.get(pack.id)) == Condition::Lost;
        census.push(count(pack, &table, merit, is_lost, marks));
    }
    Ok(census)
}

/// Gives a pack the marked chunks that no better pack has.
fn count(pack: PackRef, table: &Table, merit: Merit, is_lost: bool, marks: &mut Marks) -> Counted {
    let mut keeps = Vec::new();
    let mut has_trees = false;
    let mut has_marked = false;
    let mut live = 0;
    for (chunk, position) in table.positions() {
        let mark = marks.get(chunk);
        has_marked |= mark.is_some();
        // While no copy can be read, each of them may be the one that comes back.
        let homeless = mark.filter(|mark| !mark.has_home);
        keeps.push(homeless.is_some());
        if let Some(mark) = homeless {
            mark.is_counted = true;
            mark.has_home = merit.is_readable;
            has_trees |= mark.is_tree();
            live += weight(&position);
        }
    }
    let live_bytes = (u128::from(pack.length) * u128::from(live) / u128::from(total_weight(table))) as u64;
    Counted { pack, is_released: !merit.is_in_use, is_lost, has_trees, has_marked, keeps, live_bytes }
}
