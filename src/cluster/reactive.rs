//! The master's reactive repair: packs whose estimate is below their target get fragments, the most endangered first.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use serde::{Deserialize, Serialize};

use super::Cluster;
use super::assess::{Assessment, is_fresh};
use super::map::PackView;
use crate::backup::{Result, blocking};
use crate::format::ids::{DeviceId, OwnerId, PackId};
use crate::format::inventory::Rank;
use crate::format::wire::{Job, Purpose, Refusal, Request, Source};
use crate::policy::election::STEWARDS;
use crate::policy::placement::widens;
use crate::policy::redundancy::Code;
use crate::policy::repair::{assess, balance, is_surplus, margin};
use crate::settings::Settings;

/// After this many the estimates are made again, since holders may have returned.
const REPAIRS_PER_PASS: usize = 64;
const REPAIRS_AT_ONCE: usize = 3;
const DEMOTIONS_PER_PASS: usize = 4096;
const LEAST_PATIENCE: Duration = Duration::from_secs(30);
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

pub(super) struct Repair {
    margin: isize,
    view: PackView,
    promotions: Vec<Source>,
    job: Option<Job>,
}

/// The packs that were tried in vain on this occasion, each with whether room was lacking. They must not keep the rest waiting.
type Failed = HashMap<PackId, bool>;

#[derive(Default)]
pub(super) struct Pass {
    failed: Failed,
    pub found: Activity,
    pub repairs: Vec<Repair>,
    /// Once there are enough repairs, the margin of the least urgent.
    bar: Option<isize>,
    demotions: Vec<(DeviceId, Request)>,
    has_deferred: bool,
}

impl Cluster {
    /// With the master's findings, if this device is the master.
    pub fn activity(&self) -> (Activity, bool) {
        let is_master = self.is_acting_master() && self.stewards().first() == Some(&self.remote.keys.device);
        let activity = *self.activity.lock();
        (
            if is_master { activity } else { Activity { rebuilding: activity.rebuilding, ..Activity::default() } },
            is_master,
        )
    }

    /// Passes over the map for as long as there is something to try, and then waits for the next occasion.
    pub async fn repair(self: &Arc<Self>) -> Result<()> {
        self.wait(|_| Duration::MAX, || self.is_acting_master()).await;
        let before = self.circumstances();
        let has_deferred = self.mend(0).await;
        let longest = if has_deferred { self.settle() } else { Duration::MAX };
        tokio::select! {
            () = self.news.notified() => {}
            () = self.wait(|settings| settings.repair_interval.min(longest), || self.circumstances() != before) => {}
        }
        Ok(())
    }

    /// A successor's watch over its master: it repairs what has been left for too long.
    pub async fn oversee(self: &Arc<Self>) -> Result<()> {
        let place = || (1..STEWARDS).find(|&place| self.is_acting_at(place));
        self.wait(|_| Duration::MAX, || place().is_some()).await;
        let mut neglected = None;
        while let Some(place) = place() {
            let pass = self.judge(place, Failed::new()).await.1;
            let short = Some(pass.found.short_packs).filter(|_| !pass.repairs.is_empty());
            if std::mem::replace(&mut neglected, short).zip(short).is_some_and(|(before, now)| now >= before) {
                tracing::warn!("the master is not repairing, so this machine does");
                self.mend(place).await;
                neglected = None;
            }
            let patience = |it: &Settings| {
                it.heartbeat.saturating_mul(4).max(it.repair_interval.saturating_mul(2)).max(LEAST_PATIENCE)
            };
            self.wait(|settings| patience(settings).saturating_mul(place as u32), || false).await;
        }
        Ok(())
    }

    /// For the clusters in whose line this device has `place`. Returns whether packs were too new to be judged.
    async fn mend(self: &Arc<Self>, place: usize) -> bool {
        let mut failed = Failed::new();
        loop {
            self.refresh().await;
            self.challenge_suspects().await;
            let (assessment, mut pass) = self.judge(place, failed).await;
            if place == 0 {
                let mut activity = self.activity.lock();
                *activity = Activity { passes: activity.passes + 1, rebuilding: activity.rebuilding, ..pass.found };
            }
            failed = std::mem::take(&mut pass.failed);
            for (device, request) in std::mem::take(&mut pass.demotions).into_iter().filter(|_| pass.repairs.is_empty())
            {
                _ = self.ask(device, request).await;
            }
            tokio::time::sleep(SHORTEST_PAUSE).await;
            if pass.repairs.is_empty() || !self.is_acting_at(place) {
                return pass.has_deferred;
            }
            let repairs = futures::stream::iter(pass.repairs).map(|repair| self.carry_out(&assessment, repair, place));
            failed.extend(repairs.buffer_unordered(REPAIRS_AT_ONCE).collect::<Vec<_>>().await.into_iter().flatten());
        }
    }

    async fn judge(self: &Arc<Self>, place: usize, failed: Failed) -> (Assessment, Pass) {
        let cluster = self.clone();
        let (assessment, mut pass) = blocking(move || {
            let assessment = cluster.assess();
            let pass = cluster.pass(&assessment, &cluster.wards_at(|it| it == place), failed, cluster.fresh_for());
            (assessment, pass)
        })
        .await;
        let mut loads = HashMap::<DeviceId, u64>::new();
        for job in pass.repairs.iter_mut().filter_map(|repair| repair.job.as_mut()) {
            balance(&mut job.sources, job.pack.needed, job.pack.fragment_length().into(), |source, more| {
                charge(&mut loads, source, more)
            });
        }
        (assessment, pass)
    }

    pub(super) fn pass(
        &self,
        assessment: &Assessment,
        wards: &BTreeSet<OwnerId>,
        failed: Failed,
        fresh_for: Duration,
    ) -> Pass {
        let mut pass = Pass { failed, ..Pass::default() };
        self.each_pack(assessment, wards, |view| pass.consider(assessment, view, fresh_for));
        pass.keep_most_endangered();
        pass
    }

    /// Returns the pack if it gained nothing, with whether that was for lack of room.
    async fn carry_out(
        self: &Arc<Self>,
        assessment: &Assessment,
        Repair { view, promotions, job, .. }: Repair,
        place: usize,
    ) -> Option<(PackId, bool)> {
        let (mut gained, mut repairer, mut is_crowded) = (Vec::new(), None, false);
        for source in promotions {
            gained
                .extend(self.ask(source.device, Request::Promote(view.name(source.index))).await.ok().map(|_| source));
        }
        if let Some(job) = job.filter(|_| self.is_acting_at(place)) {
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
    fn consider(&mut self, assessment: &Assessment, view: PackView, fresh_for: Duration) {
        let (fates, needed) = (assessment.core_fates(&view), view.pack.needed);
        let target = assessment.target(&view, &fates);
        self.found.packs += 1;
        self.found.fragments += view
            .holdings
            .iter()
            .filter(|(source, _)| !assessment.members[&source.device].fate.gone.means_gone())
            .count() as u64;
        let online = |wanted| {
            view.holdings
                .iter()
                .filter(move |(source, rank)| *rank == wanted && assessment.is_online(source.device))
                .map(|(source, _)| *source)
        };
        let cores: Vec<_> = online(Rank::Core)
            .filter(|source| assessment.members[&source.device].owner != view.owner)
            .map(|source| (source.index, source.device))
            .collect();
        let code = Code { needed, total: (target.min(255) as u8).max(view.pack.total) };
        let site = |(_, device): &(u8, DeviceId)| assessment.members[device].site.as_deref();
        let staying =
            || cores.iter().filter(|&&own| !is_surplus(own, &cores, code)).filter_map(site).collect::<Vec<_>>();
        let may_go = |own| is_surplus(own, &cores, code) && !site(&own).is_some_and(|site| widens(site, &staying()));
        for &(index, device) in cores.iter().filter(|&&own| may_go(own)).take(DEMOTIONS_PER_PASS - self.demotions.len())
        {
            self.demotions.push((device, Request::Demote { fragment: view.name(index), target: code.total }));
        }
        let lacking = assess(needed, target, &fates).shortfall;
        if lacking == 0 || is_fresh(&view, fresh_for) {
            self.has_deferred |= lacking > 0;
            return;
        }
        self.found.short_packs += 1;
        if let Some(&is_crowded) = self.failed.get(&view.pack.id) {
            self.found.crowded_packs += u64::from(is_crowded);
            return;
        }
        // Choosing holders is the dearest part, and its turn will not come in this pass.
        let margin = margin(needed, &fates);
        if self.bar.is_some_and(|bar| margin >= bar) {
            self.found.waiting_packs += u64::from(assessment.sources(&view, |_| true).is_none());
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
            self.repairs.push(Repair { margin, view, promotions, job });
        }
        if self.repairs.len() >= 16 * REPAIRS_PER_PASS {
            self.keep_most_endangered();
        }
    }

    fn keep_most_endangered(&mut self) {
        self.repairs.sort_by_key(|repair| repair.margin);
        self.repairs.truncate(REPAIRS_PER_PASS);
        self.bar = self.repairs.get(REPAIRS_PER_PASS - 1).map(|repair| repair.margin);
    }
}
