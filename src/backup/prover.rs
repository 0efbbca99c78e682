//! Has holders prove that they have a pack, just before a local copy of its content is dropped.

use std::collections::{HashMap, HashSet};
use std::io;
use std::time::{Duration, Instant};

use futures::StreamExt;

use super::examine::Finding;
use super::ledger::Holding;
use super::outlook::Outlook;
use super::remote::Remote;
use crate::format::ids::{ChunkId, PackId};
use crate::format::inventory::Rank;
use crate::format::manifest::PackRef;
use crate::format::wire::Purpose;
use crate::policy::local_copy::{Reason, is_worth_asking, may_drop};

/// One pack has many small files, which are dropped one after the other on the strength of one proof.
const PROOF_LASTS: Duration = Duration::from_secs(30);
const PACKS_AT_ONCE: usize = 8;

/// It serves one command, one pass over the cache or one turn of an import. Nothing is remembered beyond that.
pub struct Prover<'a> {
    remote: &'a Remote,
    outlook: Outlook,
    reason: Reason,
    /// Whether the copy may go, and when the holders were asked.
    answers: HashMap<PackId, (bool, Instant)>,
}

impl<'a> Prover<'a> {
    pub fn new(remote: &'a Remote, reason: Reason) -> Self {
        Self { remote, outlook: remote.outlook(), reason, answers: HashMap::new() }
    }

    /// False if nothing could be dropped now, which saves looking at every file.
    pub fn is_of_use(&self) -> bool {
        let Outlook { witnesses, plan, is_claim_unheard, .. } = &self.outlook;
        let online = witnesses.counted.values().filter(|holder| holder.is_online).count();
        let has_holders = match self.reason {
            Reason::Unasked => online.min(plan.data.total.into()) > plan.data.needed.into(),
            Reason::Asked | Reason::TightDisk => online > 0,
        };
        has_holders && !is_claim_unheard && !witnesses.awaits_history && self.remote.net.lanes.hold().is_none()
    }

    /// Those of the chunks whose local copy may go now. It blocks.
    pub fn droppable(&mut self, chunks: impl IntoIterator<Item = ChunkId>) -> io::Result<HashSet<ChunkId>> {
        if !self.is_of_use() {
            return Ok(HashSet::new());
        }
        self.answers.retain(|_, (may_go, at)| !*may_go || at.elapsed() < PROOF_LASTS);
        let mut homes = Vec::new();
        let mut unasked = HashSet::new();
        for chunk in chunks {
            let Some(pack) = self.pack_to_ask(chunk)? else { continue };
            homes.push((chunk, pack.id));
            if !self.answers.contains_key(&pack.id) {
                unasked.insert(pack);
            }
        }
        let challenges =
            futures::stream::iter(unasked).map(async |pack| (pack.id, (self.challenge(pack).await, Instant::now())));
        let answers: Vec<_> = self.remote.runtime.block_on(challenges.buffer_unordered(PACKS_AT_ONCE).collect());
        self.answers.extend(answers);
        homes.retain(|(_, pack)| self.answers.get(pack).is_some_and(|(may_go, _)| *may_go));
        Ok(homes.into_iter().map(|(chunk, _)| chunk).collect())
    }

    fn pack_to_ask(&self, chunk: ChunkId) -> io::Result<Option<PackRef>> {
        let mut places = self.remote.ledger.locate(chunk)?;
        places.retain(|(link, state)| {
            let pack = self.outlook.pack(link.pack, state);
            !state.is_released && is_worth_asking(self.reason, &self.outlook.witnesses, &pack)
        });
        Ok(places.first().map(|(link, _)| link.pack))
    }

    async fn challenge(&self, pack: PackRef) -> bool {
        let remote = self.remote;
        let mut holdings = remote.sources(pack, Some(remote.keys.device));
        holdings.retain(|holding| holding.is_good() && holding.rank == Rank::Core);
        let sources: Vec<_> = holdings.iter().map(Holding::source).collect();
        let findings = remote.examiner(pack, Purpose::Audit).challenge(&sources).await;
        let good = findings.iter().filter(|(_, finding)| *finding == Finding::Good);
        let proven: Vec<_> = good.map(|(source, _)| (source.device, source.index)).collect();
        remote.record(pack, &holdings, findings).await;
        let state = remote.ledger.pack(pack.id);
        !state.is_released && may_drop(self.reason, &self.outlook.witnesses, &self.outlook.pack(pack, &state), &proven)
    }
}
