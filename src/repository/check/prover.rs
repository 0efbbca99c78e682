//! Has holders prove that they have a pack, just before a local copy of its content is dropped.

use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use derive_new::new;
use futures::StreamExt;

use crate::format::ids::{ChunkId, PackId};
use crate::format::inventory::Rank;
use crate::format::manifest::PackRef;
use crate::fragments::Finding;
use crate::net::lanes::Lanes;
use crate::policy::eviction::can_prove_anything;
use crate::policy::local_copy::{Reason, is_worth_asking, may_drop};
use crate::repository::holders::{HolderStatus, Outlook, Surveyor};
use crate::repository::index::{Index, Packs};
use crate::runtime::Clock;

/// One pack has many small files, which are dropped one after the other on the strength of one proof.
const PROOF_LASTS: Duration = Duration::from_secs(30);
/// A proof that took longer may have waited while this machine slept, and the holder may have lost the pack since.
const SLOWEST_PROOF: Duration = Duration::from_secs(60);
const PACKS_AT_ONCE: usize = 8;

#[derive(new)]
pub struct Prover {
    lanes: Arc<Lanes>,
    packs: Arc<Packs>,
    index: Arc<Index>,
    holders: Arc<HolderStatus>,
    surveyor: Arc<Surveyor>,
    clock: Clock,
}

impl Prover {
    pub fn begin(&self, reason: Reason) -> Proofs<'_> {
        Proofs { prover: self, outlook: self.holders.outlook(), reason, answers: HashMap::new() }
    }
}

struct Answer {
    may_drop: bool,
    /// This is a time since boot, which goes on during a sleep.
    asked_at: Duration,
}

impl Answer {
    fn is_younger_than(&self, age: Duration, clock: Clock) -> bool {
        clock.since_boot().saturating_sub(self.asked_at) < age
    }
}

/// It serves one command, one pass over the cache or one turn of an import. Nothing is remembered beyond that.
pub struct Proofs<'a> {
    prover: &'a Prover,
    outlook: Outlook,
    reason: Reason,
    answers: HashMap<PackId, Answer>,
}

impl Proofs<'_> {
    /// False if nothing could be dropped now, which saves looking at every file.
    pub fn are_possible(&self) -> bool {
        let Outlook { witnesses, plan, is_claim_unheard, .. } = &self.outlook;
        can_prove_anything(self.reason, witnesses, plan.data) && !is_claim_unheard && self.prover.lanes.hold().is_none()
    }

    /// Those of the chunks whose local copy may go now.
    pub async fn droppable(&mut self, chunks: impl IntoIterator<Item = ChunkId>) -> io::Result<HashSet<ChunkId>> {
        if !self.are_possible() {
            return Ok(HashSet::new());
        }
        let clock = self.prover.clock;
        self.answers.retain(|_, answer| !answer.may_drop || answer.is_younger_than(PROOF_LASTS, clock));
        let mut homes = Vec::new();
        let mut unasked = HashSet::new();
        for chunk in chunks {
            let Some(pack) = self.pack_to_ask(chunk)? else { continue };
            homes.push((chunk, pack.id));
            if !self.answers.contains_key(&pack.id) {
                unasked.insert(pack);
            }
        }
        let challenges = futures::stream::iter(unasked).map(|pack| self.challenge(pack));
        let answers: Vec<_> = challenges.buffer_unordered(PACKS_AT_ONCE).collect().await;
        self.answers.extend(answers);
        let allows_dropping = |answer: &Answer| answer.may_drop && answer.is_younger_than(SLOWEST_PROOF, clock);
        homes.retain(|(_, pack)| self.answers.get(pack).is_some_and(allows_dropping));
        Ok(homes.into_iter().map(|(chunk, _)| chunk).collect())
    }

    fn pack_to_ask(&self, chunk: ChunkId) -> io::Result<Option<PackRef>> {
        let mut places = self.prover.index.locate(chunk)?.into_iter();
        let worth_asking = places.find(|(link, state)| {
            !state.is_released
                && is_worth_asking(self.reason, &self.outlook.witnesses, &self.outlook.pack(link.pack, state))
        });
        Ok(worth_asking.map(|(link, _)| link.pack))
    }

    async fn challenge(&self, pack: PackRef) -> (PackId, Answer) {
        let Prover { packs, holders, surveyor, clock, .. } = self.prover;
        let asked_at = clock.since_boot();
        let witnesses = &self.outlook.witnesses;
        let mut holdings = holders.reachable(pack);
        holdings.retain(|holding| {
            holding.device != witnesses.this_device && holding.is_good() && holding.rank == Rank::Core
        });
        let findings = surveyor.challenge(pack, &holdings).await;
        let proven: Vec<_> = findings.with(Finding::Good).map(|source| (source.device, source.index)).collect();
        let state = packs.get(pack.id);
        let may_drop =
            !state.is_released && may_drop(self.reason, witnesses, &self.outlook.pack(pack, &state), &proven);
        (pack.id, Answer { may_drop, asked_at })
    }
}
