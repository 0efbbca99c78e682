//! One owner's heads in a temporary database, and random histories to fill it with.

use std::collections::BTreeSet;
use std::ops::Deref;
use std::sync::{Arc, LazyLock};

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use tempfile::TempDir;

use crate::disk::db::Db;
use crate::disk::schema::Schema;
use crate::format::claim::Claim;
use crate::format::head::{Head, Pruning};
use crate::format::ids::HeadId;
use crate::format::keys::Keys;
use crate::format::record::Signed;
use crate::heads::Heads;

/// These two are devices of one owner.
pub static DESK: LazyLock<Arc<Keys>> = LazyLock::new(|| Keys::sample(1, "desk"));
pub static LAPTOP: LazyLock<Arc<Keys>> = LazyLock::new(|| Keys::sample(1, "laptop"));

pub fn config(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

pub fn head(counter: u64, parents: &[&Signed<Head>], pruning: Pruning) -> Signed<Head> {
    DESK.sign(&Head { pruning, ..Head::sample(&DESK, counter, parents) })
}

pub struct History {
    heads: Heads,
    _directory: TempDir,
}

impl Deref for History {
    type Target = Heads;

    fn deref(&self) -> &Heads {
        &self.heads
    }
}

impl History {
    pub fn new() -> Self {
        let directory = tempfile::tempdir().unwrap();
        let db = Db::open(&directory.path().join("db"), &Schema::FIRST, Ok).unwrap();
        Self { heads: Heads::new(Arc::new(db)), _directory: directory }
    }

    /// Returns whether the head is new.
    pub fn receive(&self, signed: &Signed<Head>) -> bool {
        self.add(signed, &signed.open_trusted().unwrap()).unwrap()
    }

    pub fn publish(&self, counter: u64, parents: &[&Signed<Head>], pruning: Pruning) -> Signed<Head> {
        let signed = head(counter, parents, pruning);
        self.receive(&signed);
        signed
    }

    /// Returns whether the claim is the laptop's latest.
    pub fn laptop_claims(&self, counter: u64, heads: &[HeadId]) -> bool {
        let claim = Claim { device: LAPTOP.device, counter, heads: heads.iter().copied().collect(), packs: None };
        self.add_claim(&LAPTOP.sign(&claim), &claim).unwrap()
    }
}

/// For each head, how far back each of its parents is. A distance beyond the first head leads to that one.
pub fn shape(most_heads: usize) -> impl Strategy<Value = Vec<Vec<usize>>> {
    vec(vec(1..=6usize, 1..=2), 1..=most_heads)
}

/// The heads of a shape, by counter.
pub struct Line {
    pub heads: Vec<Signed<Head>>,
    /// The counters of each head's ancestors, with its own.
    pub ancestors: Vec<BTreeSet<usize>>,
}

impl Line {
    pub fn new(shape: &[Vec<usize>], pruning: impl Fn(usize) -> Pruning) -> Self {
        let mut line = Self { heads: Vec::new(), ancestors: Vec::new() };
        for (counter, distances) in shape.iter().enumerate() {
            let mut ancestors = BTreeSet::from([counter]);
            let mut parents = Vec::new();
            for parent in distances.iter().map(|&distance| counter.saturating_sub(distance)) {
                if parent < counter {
                    ancestors.extend(&line.ancestors[parent]);
                    parents.push(&line.heads[parent]);
                }
            }
            let signed = head(counter as u64, &parents, pruning(counter));
            line.heads.push(signed);
            line.ancestors.push(ancestors);
        }
        line
    }

    pub fn received(&self) -> History {
        let history = History::new();
        for signed in &self.heads {
            history.receive(signed);
        }
        history
    }

    pub fn descends(&self, later: usize, earlier: usize) -> bool {
        self.ancestors[later].contains(&earlier)
    }

    /// Those of some heads that no other of them descends from.
    pub fn latest(&self, among: &BTreeSet<usize>) -> Vec<usize> {
        let is_latest = |&one: &usize| among.iter().all(|&other| other == one || !self.descends(other, one));
        among.iter().copied().filter(is_latest).collect()
    }
}
