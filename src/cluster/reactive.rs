//! The master's reactive repair: packs whose estimate is below their target get fragments, the most endangered first.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use serde::{Deserialize, Serialize};

use super::Cluster;
use super::assess::{Assessment, is_fresh};
use super::map::PackView;
use crate::backup::{Result, blocking};
use crate::format::ids::{DeviceId, PackId};
use crate::format::inventory::Rank;
use crate::format::wire::{Job, Purpose, Refusal, Request, Source};
use crate::policy::redundancy::Code;
use crate::policy::repair::{assess, balance, is_surplus, margin};

/// After this many the estimates are made again, since holders may have returned.
const REPAIRS_PER_PASS: usize = 64;
const REPAIRS_AT_ONCE: usize = 3;
const DEMOTIONS_PER_PASS: usize = 4096;
const SHORTEST_PAUSE: Duration = Duration::from_millis(100);

/// What the master found in its last pass over the whole cluster, and what this device is doing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Activity {
    /// Since the daemon started.
    pub passes: u64,
    pub packs: u64,
    /// Core and spare, on members that are not gone.
    pub fragments: u64,
    /// Below their target.
    pub short_packs: u64,
    /// Of those: too few of their fragments are online to rebuild them.
    pub waiting_packs: u64,
    /// Of those: no holder can take another fragment.
    pub crowded_packs: u64,
    /// The packs that this device is rebuilding now.
    pub rebuilding: u64,
}

struct Repair {
    margin: isize,
    view: PackView,
    promotions: Vec<Source>,
    job: Option<Job>,
}

/// The packs that were tried in vain on this occasion, each with whether room was lacking. They must not keep the rest waiting.
type Failed = HashMap<PackId, bool>;

#[derive(Default)]
struct Pass {
    failed: Failed,
    found: Activity,
    repairs: Vec<Repair>,
    demotions: Vec<(DeviceId, Request)>,
    has_deferred: bool,
}

impl Cluster {
    /// With the master's findings, if this device is the master.
    pub fn activity(&self) -> (Activity, bool) {
        let is_master = self.is_acting_master();
        let activity = *self.activity.lock();
        (
            if is_master { activity } else { Activity { rebuilding: activity.rebuilding, ..Activity::default() } },
            is_master,
        )
    }

    /// Passes over the map for as long as there is something to try, and then waits for the next occasion.
    pub async fn repair(self: &Arc<Self>) -> Result<()> {
        self.wait(|_| Duration::MAX, || self.is_acting_master()).await;
        let (before, mut failed) = (self.circumstances(), Failed::new());
        let has_deferred = loop {
            let (assessment, mut pass) = self.pass(failed).await;
            failed = std::mem::take(&mut pass.failed);
            for (device, request) in std::mem::take(&mut pass.demotions).into_iter().filter(|_| pass.repairs.is_empty())
            {
                _ = self.ask(device, request).await;
            }
            tokio::time::sleep(SHORTEST_PAUSE).await;
            if pass.repairs.is_empty() || !self.is_acting_master() {
                break pass.has_deferred;
            }
            let repairs = futures::stream::iter(pass.repairs).map(|repair| self.carry_out(&assessment, repair));
            failed.extend(repairs.buffer_unordered(REPAIRS_AT_ONCE).collect::<Vec<_>>().await.into_iter().flatten());
        };
        let longest = if has_deferred { self.settle() } else { Duration::MAX };
        tokio::select! {
            () = self.news.notified() => {}
            () = self.wait(|settings| settings.repair_interval.min(longest), || self.circumstances() != before) => {}
        }
        Ok(())
    }

    async fn pass(self: &Arc<Self>, failed: Failed) -> (Assessment, Pass) {
        self.refresh().await;
        self.challenge_suspects().await;
        let cluster = self.clone();
        let (assessment, mut pass) = blocking(move || {
            let (assessment, mut pass) = (cluster.assess(), Pass { failed, ..Pass::default() });
            cluster.each_pack(&assessment, false, |view| pass.consider(&assessment, view, cluster.settle()));
            (assessment, pass)
        })
        .await;
        let mut activity = self.activity.lock();
        *activity = Activity { passes: activity.passes + 1, rebuilding: activity.rebuilding, ..pass.found };
        pass.keep_most_endangered();
        let mut loads = HashMap::<DeviceId, u64>::new();
        for job in pass.repairs.iter_mut().filter_map(|repair| repair.job.as_mut()) {
            balance(&mut job.sources, job.pack.needed, job.pack.fragment_length().into(), |source, more| {
                charge(&mut loads, source, more)
            });
        }
        (assessment, pass)
    }

    /// Returns the pack if it gained nothing, with whether that was for lack of room.
    async fn carry_out(
        self: &Arc<Self>,
        assessment: &Assessment,
        Repair { view, promotions, job, .. }: Repair,
    ) -> Option<(PackId, bool)> {
        let (mut gained, mut repairer, mut is_crowded) = (Vec::new(), None, false);
        for source in promotions {
            gained
                .extend(self.ask(source.device, Request::Promote(view.name(source.index))).await.ok().map(|_| source));
        }
        if let Some(job) = job.filter(|_| self.is_acting_master()) {
            // Best is a taker, which then need not be sent its fragment.
            let mut candidates = job.takers.iter().copied().chain(job.sources.iter().map(|source| source.device));
            let chosen =
                candidates.find(|device| !assessment.accused.contains(device)).unwrap_or(self.remote.keys.device);
            let placed = self.order(chosen, job).await;
            (repairer, is_crowded) = (Some(chosen), placed == Err(Refusal::Full.into()));
            gained.extend(placed.unwrap_or_default());
        }
        // Neither the repairer's word nor the holder's makes a fragment count: one may have minted it for itself.
        let now = self.map.lock().pack(view.owner, view.pack.id, false).filter(|_| !gained.is_empty());
        let bad = if let Some(now) = now { self.challenge(&now).await } else { Vec::new() };
        self.accused
            .lock()
            .extend(repairer.filter(|&it| bad.iter().any(|source| source.device == it && gained.contains(source))));
        gained.iter().all(|source| bad.contains(source)).then_some((view.pack.id, is_crowded))
    }
}

pub fn charge(loads: &mut HashMap<DeviceId, u64>, source: &Source, more: u64) -> u64 {
    let load = loads.entry(source.device).or_default();
    *load += more;
    *load
}

impl Pass {
    fn consider(&mut self, assessment: &Assessment, view: PackView, settle: Duration) {
        let (fates, needed) = (assessment.core_fates(&view), view.pack.needed);
        let target = assessment.target(&view, &fates);
        self.found.packs += 1;
        self.found.fragments +=
            view.holdings.iter().filter(|(source, _)| assessment.members[&source.device].fate.gone.0 <= 0.5).count()
                as u64;
        let online = |wanted| {
            view.holdings
                .iter()
                .filter(move |(source, rank)| *rank == wanted && assessment.is_online(source.device))
                .map(|(source, _)| *source)
        };
        let cores: Vec<_> = online(Rank::Core).map(|source| (source.index, source.device)).collect();
        let code = Code { needed, total: (target.min(255) as u8).max(view.pack.total) };
        for &(index, device) in
            cores.iter().filter(|&&own| is_surplus(own, &cores, code)).take(DEMOTIONS_PER_PASS - self.demotions.len())
        {
            self.demotions.push((device, Request::Demote { fragment: view.name(index), target: code.total }));
        }
        let lacking = assess(needed, target, &fates).shortfall;
        if lacking == 0 || is_fresh(&view, settle) {
            self.has_deferred |= lacking > 0;
            return;
        }
        self.found.short_packs += 1;
        if let Some(&is_crowded) = self.failed.get(&view.pack.id) {
            self.found.crowded_packs += u64::from(is_crowded);
            return;
        }
        let mut taken: Vec<_> =
            view.holdings.iter().filter(|(_, rank)| *rank == Rank::Core).map(|(source, _)| source.index).collect();
        let is_new =
            |spare: &Source| needed == 1 || (!taken.contains(&spare.index)).then(|| taken.push(spare.index)).is_some();
        let promotions: Vec<_> = online(Rank::Spare).filter(is_new).take(lacking).collect();
        let mut takers = assessment.takers(&view, |rank| rank == Rank::Core, |_, member| member.room.core_bytes);
        takers.retain(|&device| promotions.iter().all(|source| source.device != device));
        // An index that a silent holder has is not used again, so that it adds to the count if it returns.
        let unused = (0..=u8::MAX).filter(|&index| view.holdings.iter().all(|(source, _)| source.index != index));
        let indexes: Vec<_> = unused.take((lacking - promotions.len()).min(takers.len())).collect();
        let sources = assessment.sources(&view, |_| true);
        self.found.waiting_packs += u64::from(sources.is_none());
        self.found.crowded_packs += u64::from(sources.is_some() && promotions.len() + takers.len() < lacking);
        let job = sources.filter(|_| !indexes.is_empty()).map(|sources| Job {
            owner: view.owner,
            pack: view.pack,
            purpose: Purpose::Repair,
            sources,
            indexes,
            takers,
        });
        if job.is_some() || !promotions.is_empty() {
            self.repairs.push(Repair { margin: margin(needed, &fates), view, promotions, job });
        }
        if self.repairs.len() >= 16 * REPAIRS_PER_PASS {
            self.keep_most_endangered();
        }
    }

    fn keep_most_endangered(&mut self) {
        self.repairs.sort_by_key(|repair| repair.margin);
        self.repairs.truncate(REPAIRS_PER_PASS);
    }
}
