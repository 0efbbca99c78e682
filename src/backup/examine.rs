//! Judges fragments without any key: by challenges, and by rebuilding their pack. For any owner's packs.

use std::ops::Range;

use bytes::Bytes;
use futures::future::join_all;

use super::blocking;
use super::remote::{PATIENCE, Remote};
use crate::format::ids::{Digest, OwnerId};
use crate::format::inventory::FragmentName;
use crate::format::manifest::{FragmentLabel, Manifest, PackRef};
use crate::format::record::Signed;
use crate::format::wire::{Evidence, Purpose, Refusal, Request, Source};
use crate::format::{erasure, proof, rebuild};
use crate::net::connection::CallError;

const CHALLENGE_BYTES: u32 = 16 << 10;
/// Fragments that are in memory at once while a pack is rebuilt.
const REBUILD_BYTES: usize = 96 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Finding {
    Good,
    /// Damaged, missing or wrong.
    Bad,
    Silent,
}

pub type Findings = Vec<(Source, Finding)>;

/// A pack, for some purpose.
#[derive(Clone, Copy)]
pub struct Examiner<'a> {
    pub remote: &'a Remote,
    pub owner: OwnerId,
    pub pack: PackRef,
    pub purpose: Purpose,
}

pub struct Rebuilt {
    pub bytes: Bytes,
    pub manifest: Signed<Manifest>,
}

/// A range of a fragment, proven against its label.
struct Answer {
    source: Source,
    bytes: Bytes,
    /// The owner's manifest has its label's hash. Otherwise that is only its minter's word.
    is_vouched_for: bool,
}

fn finding(error: &CallError) -> Finding {
    if error.is_damage() { Finding::Bad } else { Finding::Silent }
}

impl Examiner<'_> {
    fn name(&self, index: u8) -> FragmentName {
        FragmentName { owner: self.owner, pack: self.pack.id, index }
    }

    /// The label's manifest, if a device of the owner signed it, for this very pack.
    pub fn manifest(&self, label: &FragmentLabel) -> Option<Manifest> {
        let manifest = label.manifest.open().ok()?;
        let signer = self.remote.net.circle.roster().owner_of(manifest.device);
        (signer == Some(self.owner)
            && (manifest.owner, manifest.pack) == (self.owner, self.pack)
            && !label.contradicts(&manifest))
        .then_some(manifest)
    }

    async fn fetch(
        &self,
        source: Source,
        range: Range<u32>,
        evidence: Evidence,
    ) -> Result<(FragmentLabel, bool, Vec<u8>), CallError> {
        let (label, bytes) =
            self.remote.fetch_range(source.device, self.name(source.index), range, evidence, self.purpose).await?;
        let label = label.filter(|label| label.index == source.index).ok_or(Refusal::Damaged)?;
        let is_vouched_for = label.is_vouched_for(&self.manifest(&label).ok_or(Refusal::Damaged)?);
        Ok((label, is_vouched_for, bytes))
    }

    fn random_range(&self) -> Range<u32> {
        let length = self.pack.fragment_length();
        let start = rand::random_range(0..length) / CHALLENGE_BYTES * CHALLENGE_BYTES;
        start..length.min(start + CHALLENGE_BYTES)
    }

    async fn ask(&self, source: Source, range: Range<u32>) -> Result<Answer, CallError> {
        let (label, is_vouched_for, proof) = self.fetch(source, range.clone(), Evidence::Proof).await?;
        let bytes =
            proof::check(&proof, label.hash, self.pack.fragment_length(), &range).map_err(|_| Refusal::Damaged)?;
        Ok(Answer { source, bytes: bytes.into(), is_vouched_for })
    }

    /// `needed` answers with distinct indexes, vouched ones first. None if there are too few.
    fn basis<'a>(&self, answers: &'a [Answer]) -> Option<Vec<&'a Answer>> {
        let mut basis: Vec<&Answer> = Vec::new();
        for answer in answers.iter().filter(|it| it.is_vouched_for).chain(answers) {
            if basis.len() < self.pack.needed.into()
                && basis.iter().all(|known| known.source.index != answer.source.index)
            {
                basis.push(answer);
            }
        }
        (basis.len() == usize::from(self.pack.needed)).then_some(basis)
    }

    fn agrees(&self, basis: &[&Answer], index: u8, bytes: &[u8]) -> bool {
        let known: Vec<_> = basis.iter().map(|answer| (answer.source.index, answer.bytes.clone())).collect();
        erasure::derive(self.pack.needed, &known, &[index]).is_ok_and(|derived| derived[0] == bytes)
    }

    /// Has each holder prove the same random range. Minted fragments must also fit the others there.
    pub async fn challenge(&self, sources: &[Source]) -> Findings {
        let (range, mut findings, mut answers) = (self.random_range(), Findings::new(), Vec::new());
        for (&source, answer) in
            sources.iter().zip(join_all(sources.iter().map(|&source| self.ask(source, range.clone()))).await)
        {
            findings.push((source, answer.as_ref().map_or_else(finding, |_| Finding::Good)));
            answers.extend(answer);
        }
        let is_minted = answers.iter().any(|answer| !answer.is_vouched_for);
        let fits = |basis: Vec<&Answer>| answers.iter().all(|it| self.agrees(&basis, it.source.index, &it.bytes));
        if is_minted && !self.basis(&answers).is_none_or(fits) {
            // A range shows that one of them is wrong. Only the whole pack shows which.
            return self.rebuild(sources, true).await.1;
        }
        findings
    }

    /// Checks an offered fragment against two random ranges of others. `Err(true)` proves it wrong; `Err(false)` leaves that open.
    pub async fn cross_check(&self, index: u8, fragment: &[u8], witnesses: &[Source]) -> Result<(), bool> {
        let mut ranges = vec![self.random_range(), self.random_range()];
        ranges.dedup();
        for range in ranges {
            let (mut answers, mut unasked) = (Vec::new(), witnesses);
            while self.basis(&answers).is_none() && !unasked.is_empty() {
                let group;
                (group, unasked) = unasked
                    .split_at(usize::from(self.pack.needed).saturating_sub(answers.len()).clamp(1, unasked.len()));
                answers.extend(
                    join_all(group.iter().map(|&source| self.ask(source, range.clone()))).await.into_iter().flatten(),
                );
            }
            let basis = self.basis(&answers).ok_or(false)?;
            if !self.agrees(&basis, index, &fragment[range.start as usize..range.end as usize]) {
                return Err(basis.iter().all(|answer| answer.is_vouched_for));
            }
        }
        Ok(())
    }

    async fn whole(&self, source: Source) -> Result<(FragmentLabel, Bytes), CallError> {
        let (label, _, bytes) = self.fetch(source, 0..self.pack.fragment_length(), Evidence::Label).await?;
        blocking(move || {
            if Digest::of(&bytes) == label.hash { Ok((label, bytes.into())) } else { Err(Refusal::Damaged.into()) }
        })
        .await
    }

    /// Fetches fragments in order until some of them give the pack's id. Each one that was fetched is then judged
    /// exactly; with `judges_all`, so are the rest.
    pub async fn rebuild(&self, mut sources: &[Source], judges_all: bool) -> (Option<Rebuilt>, Findings) {
        let (pack, mut findings, mut rebuilt) = (self.pack, Findings::new(), None::<Rebuilt>);
        let (mut fragments, mut unjudged) = (Vec::new(), Vec::new());
        let most = (REBUILD_BYTES / pack.fragment_length() as usize).max(usize::from(pack.needed) + 1);
        while !sources.is_empty() && fragments.len() < most && (judges_all || rebuilt.is_none()) {
            let group;
            (group, sources) =
                sources.split_at(usize::from(pack.needed).saturating_sub(fragments.len()).clamp(1, sources.len()));
            for (&source, fetched) in group.iter().zip(join_all(group.iter().map(|&source| self.whole(source))).await) {
                let Ok((label, bytes)) = fetched.inspect_err(|error| findings.push((source, finding(error)))) else {
                    continue;
                };
                unjudged.push((source, label.hash));
                if rebuilt.is_none() {
                    fragments.push((source.index, bytes));
                    let tried = fragments.clone();
                    rebuilt = blocking(move || rebuild::with_last(pack, &tried))
                        .await
                        .map(|bytes| Rebuilt { bytes, manifest: label.manifest });
                    fragments.retain(|_| rebuilt.is_none() && pack.needed > 1);
                }
            }
        }
        let bytes = rebuilt.as_ref().map(|rebuilt| rebuilt.bytes.clone());
        let judge = move |(source, hash): (Source, Digest)| match &bytes {
            Some(bytes)
                if rebuild::mint(bytes, pack.needed, source.index).is_some_and(|right| Digest::of(&right) == hash) =>
            {
                (source, Finding::Good)
            }
            None if pack.needed > 1 => (source, Finding::Silent),
            _ => (source, Finding::Bad),
        };
        findings.extend(blocking(move || unjudged.into_iter().map(judge).collect::<Vec<_>>()).await);
        (rebuilt, findings)
    }

    /// Asks the holders of bad fragments to look for themselves. An honest one then makes room for a good fragment.
    pub async fn raise_doubts(&self, findings: &Findings) {
        let with = |wanted| findings.iter().filter(move |(_, finding)| *finding == wanted).map(|(source, _)| *source);
        let doubts = with(Finding::Bad).map(|source| async move {
            let fragment = self.name(source.index);
            match self.remote.net.connection(source.device) {
                Some(connection) => {
                    _ = connection
                        .tell(&Request::Doubt { fragment, others: with(Finding::Good).take(256).collect() })
                        .await
                }
                None if source.device == self.remote.keys.device => _ = self.remote.store.condemn(fragment),
                None => {}
            }
        });
        _ = tokio::time::timeout(PATIENCE, join_all(doubts)).await;
    }
}
