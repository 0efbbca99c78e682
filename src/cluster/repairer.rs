//! Keyless repair: any member rebuilds a pack, checks it against its id, and mints fresh fragments.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;

use super::Cluster;
use crate::backup::blocking;
use crate::backup::examine::{Examiner, Finding, Rebuilt};
use crate::format::ids::{DeviceId, Digest};
use crate::format::inventory::{FragmentName, Item, Rank};
use crate::format::manifest::FragmentLabel;
use crate::format::rebuild::mint;
use crate::format::wire::{Job, MAX_FAILED_AUDITS, Offer, Purpose, Refusal, Request, Response, Source};
use crate::net::connection::CallError;

const PATIENCE: Duration = Duration::from_secs(60);
/// A job is a pack and a few fragments, at a budget that may be very small.
const LONGEST_JOB: Duration = Duration::from_secs(12 * 3600);

impl Cluster {
    /// Has a device do a job, and puts what it reports into the map. Returns the fragments that it placed.
    pub(super) async fn order(self: &Arc<Self>, repairer: DeviceId, job: Job) -> Result<Vec<Source>, CallError> {
        let (owner, pack, purpose, takers) = (job.owner, job.pack, job.purpose, job.takers.clone());
        let outcome = async {
            if repairer == self.remote.keys.device {
                return self.do_job(job).await;
            }
            self.remote.net.lanes.admit(true, purpose).await.ok();
            let mut exchange = self
                .remote
                .net
                .connection(repairer)
                .ok_or(CallError::Lost)?
                .open(&Request::Repair(job), PATIENCE)
                .await?;
            exchange.longest_work = LONGEST_JOB;
            exchange.answer().await
        };
        let (mut placed, wrong) = match outcome.await {
            Ok(Response::Repaired { placed, wrong }) => (placed, wrong),
            other => {
                let (name, error) =
                    (self.remote.net.circle.roster().name_of(repairer), other.err().unwrap_or(CallError::UNEXPECTED));
                tracing::debug!("{name} did not repair pack {}: {error}", pack.id);
                return Err(error);
            }
        };
        let (name, mut map) =
            (|source: &Source| FragmentName { owner, pack: pack.id, index: source.index }, self.map.lock());
        placed.retain(|source| takers.contains(&source.device));
        placed.iter().for_each(|source| {
            map.add(source.device, Item { name: name(source), rank: purpose.rank(), pack: Some(pack) })
        });
        let room = MAX_FAILED_AUDITS.saturating_sub(map.suspects.len());
        map.suspects.extend(wrong.iter().map(|source| (source.device, name(source))).take(room));
        if !wrong.is_empty() {
            self.news.notify_one();
        }
        Ok(placed)
    }

    pub(super) async fn do_job(self: &Arc<Self>, job: Job) -> Result<Response, CallError> {
        let is_proactive = job.purpose == Purpose::Proactive;
        if !is_proactive && job.purpose != Purpose::Repair {
            return Err(Refusal::Invalid.into());
        }
        let _permit = self.repairing[usize::from(is_proactive)].acquire().await;
        let _rebuilding = Rebuilding::new(self);
        let takers = self.willing(&job).await?;
        let examiner = Examiner { remote: &self.remote, owner: job.owner, pack: job.pack, purpose: job.purpose };
        let downloading = if is_proactive { self.downloading.acquire().await.ok() } else { None };
        let (rebuilt, findings) = examiner.rebuild(&job.sources, false).await;
        drop(downloading);
        examiner.raise_doubts(&findings).await;
        let with = |wanted| {
            findings.iter().filter(|(_, finding)| *finding == wanted).map(|(source, _)| *source).collect::<Vec<_>>()
        };
        let (mut placed, mut takers, witnesses) = (Vec::new(), takers.into_iter(), with(Finding::Good));
        for &index in rebuilt.iter().flat_map(|_| &job.indexes) {
            let Some(Rebuilt { bytes, manifest }) = rebuilt.as_ref().filter(|_| takers.len() > 0) else { break };
            let (pack, manifest) = (bytes.clone(), manifest.clone());
            let minted =
                blocking(move || mint(&pack, job.pack.needed, index).map(|bytes| (Digest::of(&bytes), bytes))).await;
            let (hash, bytes) = minted.ok_or(Refusal::Invalid)?;
            let offer = Offer {
                label: FragmentLabel { manifest, index, hash },
                purpose: job.purpose,
                witnesses: witnesses.clone(),
            };
            for device in takers.by_ref() {
                let outcome = if device == self.remote.keys.device {
                    self.keep_own(&offer, bytes.clone()).await
                } else {
                    self.remote.offer(device, offer.clone(), &bytes).await
                };
                match outcome {
                    Ok(()) => {
                        placed.push(Source { device, index });
                        break;
                    }
                    Err(error) => tracing::debug!(
                        "{} did not take a fragment: {error}",
                        self.remote.net.circle.roster().name_of(device)
                    ),
                }
            }
        }
        Ok(Response::Repaired { placed, wrong: with(Finding::Bad) })
    }

    /// Asked before anything is downloaded. The master does not know what an owner's share leaves.
    async fn willing(self: &Arc<Self>, job: &Job) -> Result<Vec<DeviceId>, CallError> {
        let asked = &job.takers[..job.takers.len().min(job.indexes.len() + 3)];
        self.remote.net.lanes.admit(true, job.purpose).await?;
        let answers = join_all(
            asked.iter().map(|&device| self.ask(device, Request::Ask { owner: job.owner, pack: job.pack.id })),
        )
        .await;
        let is_willing = |answer: &Result<Response, CallError>| matches!(answer, Ok(Response::Held { fragment, room, .. }) if room.core_bytes >= job.pack.fragment_length().into() && fragment.is_none_or(|(_, rank)| rank != Rank::Core && rank != job.purpose.rank()));
        let willing: Vec<_> =
            asked.iter().zip(&answers).filter(|(_, answer)| is_willing(answer)).map(|(device, _)| *device).collect();
        if willing.is_empty() { Err(Refusal::Full.into()) } else { Ok(willing) }
    }
}

/// Counts a job in the status for as long as it runs.
struct Rebuilding<'a>(&'a Cluster);

impl<'a> Rebuilding<'a> {
    fn new(cluster: &'a Cluster) -> Self {
        cluster.activity.lock().rebuilding += 1;
        Self(cluster)
    }
}

impl Drop for Rebuilding<'_> {
    fn drop(&mut self) {
        self.0.activity.lock().rebuilding -= 1;
    }
}
