//! Judges the fragments of any owner's pack without a key: by challenges, and by rebuilding the pack.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::join_all;
use rand::RngExt;
use tokio::time::timeout;

use super::client::HolderClient;
use super::fanout::PATIENCE;
use super::findings::{Finding, Findings};
use crate::circle::Circle;
use crate::format::ids::{Digest, OwnerId};
use crate::format::inventory::FragmentName;
use crate::format::manifest::{FragmentLabel, Manifest, PackRef};
use crate::format::record::Signed;
use crate::format::wire::{Evidence, FragmentSource, MAX_NAMED, Purpose, Refusal};
use crate::format::{erasure, proof, rebuild};
use crate::net::connection::CallError;
use crate::runtime::{Random, Tasks};

const CHALLENGE_BYTES: u32 = 16 << 10;
/// The fragments that are in memory at once while a pack is rebuilt take about this much.
const REBUILD_BYTES: usize = 96 << 20;

pub struct Examiner {
    pub(super) client: Arc<HolderClient>,
    pub(super) circle: Arc<Circle>,
    pub(super) tasks: Tasks,
    pub(super) random: Random,
}

impl Examiner {
    pub fn examine(&self, owner: OwnerId, pack: PackRef, purpose: Purpose) -> Examination<'_> {
        Examination { examiner: self, owner, pack, purpose }
    }
}

/// One pack, looked at for one purpose.
#[derive(Clone, Copy)]
pub struct Examination<'a> {
    examiner: &'a Examiner,
    owner: OwnerId,
    pack: PackRef,
    purpose: Purpose,
}

pub struct Rebuilt {
    pub bytes: Bytes,
    pub manifest: Signed<Manifest>,
}

/// Which fragments a rebuild judges.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Judge {
    /// It judges only those that it had to fetch.
    Fetched,
    All,
}

/// How a fragment compares with others of its pack.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CrossCheck {
    Fits,
    /// It contradicts fragments that the owner has vouched for.
    Wrong,
    /// Too few others answered, or those that contradict it may be wrong themselves.
    Undecided,
}

/// A range of a fragment, proven against its label.
struct Answer {
    source: FragmentSource,
    bytes: Bytes,
    /// The owner's manifest has its label's hash. Otherwise that is only its minter's word.
    is_vouched_for: bool,
}

/// The label's manifest, if a device of the owner signed it, for this very pack.
fn signed_manifest(circle: &Circle, owner: OwnerId, pack: PackRef, label: &FragmentLabel) -> Option<Manifest> {
    let manifest = label.manifest.open().ok()?;
    let is_owners = circle.roster().owner_of(manifest.device) == Some(owner);
    let is_for_pack = manifest.owner == owner && manifest.pack == pack;
    (is_owners && is_for_pack && !label.contradicts(&manifest)).then_some(manifest)
}

/// Takes as many sources as are still lacking off the front, and at least one.
fn next_group<'a>(sources: &mut &'a [FragmentSource], needed: u8, found: usize) -> &'a [FragmentSource] {
    let lacking = usize::from(needed).saturating_sub(found);
    let (group, rest) = sources.split_at(lacking.clamp(1, sources.len()));
    *sources = rest;
    group
}

/// Judges a fragment by its hash. Without the pack, only a whole copy is known to be wrong.
fn judge_hash(pack: PackRef, bytes: Option<&Bytes>, index: u8, hash: Digest) -> Finding {
    match bytes {
        Some(bytes) if rebuild::mint(bytes, pack.needed, index).is_some_and(|right| Digest::of(&right) == hash) => {
            Finding::Good
        }
        None if pack.needed > 1 => Finding::Silent,
        _ => Finding::Bad,
    }
}

impl Examination<'_> {
    fn name(&self, index: u8) -> FragmentName {
        FragmentName { owner: self.owner, pack: self.pack.id, index }
    }

    /// The label's manifest, if a device of the owner signed it, for this very pack. It checks a signature.
    pub fn manifest(&self, label: &FragmentLabel) -> Option<Manifest> {
        signed_manifest(&self.examiner.circle, self.owner, self.pack, label)
    }

    /// Fetches a range with its label. Once the label is found to be the owner's, `check` gets both, off the async
    /// threads.
    async fn fetch<T: Send + 'static>(
        &self,
        source: FragmentSource,
        range: Range<u32>,
        evidence: Evidence,
        check: impl FnOnce(FragmentLabel, Manifest, Vec<u8>) -> Option<T> + Send + 'static,
    ) -> Result<T, CallError> {
        let Self { examiner, owner, pack, purpose } = *self;
        let name = self.name(source.index);
        let (label, bytes) = examiner.client.fetch_range(source.device, name, range, evidence, purpose).await?;
        let circle = examiner.circle.clone();
        let checked = examiner.tasks.blocking(move || {
            let label = label.filter(|label| label.index == source.index)?;
            let manifest = signed_manifest(&circle, owner, pack, &label)?;
            check(label, manifest, bytes)
        });
        checked.await.ok_or(Refusal::Damaged.into())
    }

    async fn fetch_proven(&self, source: FragmentSource, range: Range<u32>) -> Result<Answer, CallError> {
        let length = self.pack.fragment_length();
        let asked = range.clone();
        let check = move |label: FragmentLabel, manifest: Manifest, proof: Vec<u8>| {
            let bytes = proof::check(&proof, label.hash, length, &asked).ok()?;
            Some(Answer { source, bytes: bytes.into(), is_vouched_for: label.is_vouched_for(&manifest) })
        };
        self.fetch(source, range, Evidence::Proof, check).await
    }

    async fn fetch_whole(&self, source: FragmentSource) -> Result<(FragmentLabel, Bytes), CallError> {
        let check =
            |label: FragmentLabel, _, bytes: Vec<u8>| (Digest::of(&bytes) == label.hash).then(|| (label, bytes.into()));
        self.fetch(source, 0..self.pack.fragment_length(), Evidence::Label, check).await
    }

    fn random_range(&self) -> Range<u32> {
        let length = self.pack.fragment_length();
        let start = self.examiner.random.generator().random_range(0..length) / CHALLENGE_BYTES * CHALLENGE_BYTES;
        start..length.min(start + CHALLENGE_BYTES)
    }

    /// `needed` answers with distinct indexes, vouched ones first. None if there are too few.
    fn basis<'a>(&self, answers: &'a [Answer]) -> Option<Vec<&'a Answer>> {
        let needed = usize::from(self.pack.needed);
        let mut basis: Vec<&Answer> = Vec::new();
        for answer in answers.iter().filter(|answer| answer.is_vouched_for).chain(answers) {
            if basis.len() < needed && basis.iter().all(|known| known.source.index != answer.source.index) {
                basis.push(answer);
            }
        }
        (basis.len() == needed).then_some(basis)
    }

    fn agrees(&self, basis: &[&Answer], index: u8, bytes: &[u8]) -> bool {
        let known: Vec<_> = basis.iter().map(|answer| (answer.source.index, answer.bytes.clone())).collect();
        erasure::derive(self.pack.needed, &known, &[index]).is_ok_and(|derived| derived[0] == bytes)
    }

    /// Has each holder prove the same random range. Minted fragments must also fit the others there.
    pub async fn challenge(&self, sources: &[FragmentSource]) -> Findings {
        let range = self.random_range();
        let outcomes = join_all(sources.iter().map(|&source| self.fetch_proven(source, range.clone()))).await;
        let mut findings = Findings::default();
        let mut answers = Vec::new();
        for (&source, outcome) in sources.iter().zip(outcomes) {
            match outcome {
                Ok(answer) => {
                    findings.push(source, Finding::Good);
                    answers.push(answer);
                }
                Err(error) => findings.push(source, Finding::of_failure(&error)),
            }
        }
        let has_minted = answers.iter().any(|answer| !answer.is_vouched_for);
        let all_fit =
            |basis: Vec<&Answer>| answers.iter().all(|answer| self.agrees(&basis, answer.source.index, &answer.bytes));
        if has_minted && !self.basis(&answers).is_none_or(all_fit) {
            // A range shows that one of them is wrong. Only the whole pack shows which.
            let (_, findings) = self.rebuild(sources, Judge::All).await;
            return findings;
        }
        findings
    }

    /// Checks an offered fragment against two random ranges of others.
    pub async fn cross_check(&self, index: u8, fragment: &[u8], witnesses: &[FragmentSource]) -> CrossCheck {
        let mut ranges = vec![self.random_range(), self.random_range()];
        ranges.dedup();
        for range in ranges {
            let mut answers = Vec::new();
            let mut unasked = witnesses;
            while self.basis(&answers).is_none() && !unasked.is_empty() {
                let group = next_group(&mut unasked, self.pack.needed, answers.len());
                let outcomes = join_all(group.iter().map(|&source| self.fetch_proven(source, range.clone()))).await;
                answers.extend(outcomes.into_iter().flatten());
            }
            let Some(basis) = self.basis(&answers) else { return CrossCheck::Undecided };
            if !self.agrees(&basis, index, &fragment[range.start as usize..range.end as usize]) {
                let is_certain = basis.iter().all(|answer| answer.is_vouched_for);
                return if is_certain { CrossCheck::Wrong } else { CrossCheck::Undecided };
            }
        }
        CrossCheck::Fits
    }

    /// Fetches fragments in order until some of them give the pack's id, and then judges each exactly.
    pub async fn rebuild(&self, mut sources: &[FragmentSource], judge: Judge) -> (Option<Rebuilt>, Findings) {
        let pack = self.pack;
        let tasks = &self.examiner.tasks;
        let most = (REBUILD_BYTES / pack.fragment_length() as usize).max(usize::from(pack.needed) + 1);
        let mut findings = Findings::default();
        let mut rebuilt = None;
        let mut fragments = Vec::new();
        let mut unjudged = Vec::new();
        while !sources.is_empty() && fragments.len() < most && (judge == Judge::All || rebuilt.is_none()) {
            let group = next_group(&mut sources, pack.needed, fragments.len());
            let outcomes = join_all(group.iter().map(|&source| self.fetch_whole(source))).await;
            for (&source, outcome) in group.iter().zip(outcomes) {
                let (label, bytes) = match outcome {
                    Ok(fetched) => fetched,
                    Err(error) => {
                        findings.push(source, Finding::of_failure(&error));
                        continue;
                    }
                };
                unjudged.push((source, label.hash));
                if rebuilt.is_some() {
                    continue;
                }
                fragments.push((source.index, bytes));
                let tried = fragments.clone();
                let whole = tasks.blocking(move || rebuild::with_last(pack, &tried)).await;
                rebuilt = whole.map(|bytes| Rebuilt { bytes, manifest: label.manifest });
                // A wrong whole copy is of no use together with another.
                if rebuilt.is_some() || pack.needed == 1 {
                    fragments.clear();
                }
            }
        }
        let bytes = rebuilt.as_ref().map(|rebuilt| rebuilt.bytes.clone());
        let judged = tasks.blocking(move || {
            for (source, hash) in unjudged {
                findings.push(source, judge_hash(pack, bytes.as_ref(), source.index, hash));
            }
            findings
        });
        (rebuilt, judged.await)
    }

    /// Asks the holders of bad fragments to look for themselves. An honest one then makes room for a good fragment.
    pub async fn raise_doubts(&self, findings: &Findings) {
        let mut doubts = Vec::new();
        for source in findings.with(Finding::Bad) {
            let others = findings.with(Finding::Good).take(MAX_NAMED).collect();
            doubts.push(async move {
                if let Err(error) = self.examiner.client.doubt(source.device, self.name(source.index), others).await {
                    tracing::debug!(holder = %source.device, pack = %self.pack.id, "a doubt was not heard: {error}");
                }
            });
        }
        if timeout(PATIENCE, join_all(doubts)).await.is_err() {
            tracing::debug!(pack = %self.pack.id, "a holder is still looking into a doubt");
        }
    }
}
