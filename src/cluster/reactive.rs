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
use crate::format::ids::DeviceId;
use crate::format::inventory::Rank;
use crate::format::wire::{Job, Purpose, Request, Source};
use crate::policy::redundancy::Code;
use crate::policy::repair::{balance, is_surplus, margin, shortfall};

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

#[derive(Default)]
struct Pass {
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

    /// One pass, and the wait for the next.
    pub async fn repair(self: &Arc<Self>) -> Result<()> {
        self.wait(|_| Duration::MAX, || self.is_acting_master()).await;
        let (before, cluster) = (self.circumstances(), self.clone());
        self.refresh().await;
        self.challenge_suspects().await;
        let (assessment, mut pass) = blocking(move || {
            let (assessment, mut pass) = (cluster.assess(), Pass::default());
            cluster.each_pack(&assessment, false, |view| pass.consider(&assessment, view, cluster.settle()));
            (assessment, pass)
        })
        .await;
        {
            let mut activity = self.activity.lock();
            *activity = Activity { passes: activity.passes + 1, rebuilding: activity.rebuilding, ..pass.found };
        }
        pass.keep_most_endangered();
        let mut loads = HashMap::<DeviceId, u64>::new();
        for job in pass.repairs.iter_mut().filter_map(|repair| repair.job.as_mut()) {
            balance(&mut job.sources, job.pack.needed, job.pack.fragment_length().into(), |source, more| {
                charge(&mut loads, source, more)
            });
        }
        let repairs = futures::stream::iter(pass.repairs).map(|repair| self.carry_out(&assessment, repair));
        let has_progressed = repairs.buffer_unordered(REPAIRS_AT_ONCE).fold(false, async |any, this| any || this).await;
        for (device, request) in pass.demotions {
            _ = self.ask(device, request).await;
        }
        tokio::time::sleep(SHORTEST_PAUSE).await;
        if !has_progressed {
            let longest = if pass.has_deferred { self.settle() } else { Duration::MAX };
            tokio::select! {
                () = self.news.notified() => {}
                () = self.wait(|settings| settings.repair_interval.min(longest), || self.circumstances() != before) => {}
            }
        }
        Ok(())
    }

    /// Returns whether the pack gained anything.
    async fn carry_out(
        self: &Arc<Self>,
        assessment: &Assessment,
        Repair { view, promotions, job, .. }: Repair,
    ) -> bool {
        if !self.is_acting_master() {
            return false;
        }
        let mut has_gained = false;
        for source in promotions {
            has_gained |= self.ask(source.device, Request::Promote(view.name(source.index))).await.is_ok();
        }
        let Some(job) = job else { return has_gained };
        // Best is a taker, which then need not be sent its fragment.
        let candidates = job.takers.iter().copied().chain(job.sources.iter().map(|source| source.device));
        let repairer =
            candidates.clone().find(|device| !assessment.accused.contains(device)).unwrap_or(self.remote.keys.device);
        let placed = self.order(repairer, job).await;
        // Progress is what the takers say, not the repairer: one that lies must not keep the master busy.
        for connection in placed.iter().filter_map(|source| self.remote.net.connection(source.device)) {
            self.hear(&connection).await;
        }
        let now = self.map.lock().pack(view.owner, view.pack.id, false);
        has_gained || now.is_some_and(|now| placed.iter().any(|&source| now.holdings.contains(&(source, Rank::Core))))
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
            assessment.fates(&view, |_, _| true).iter().filter(|fate| fate.gone.0 <= 0.5).count() as u64;
        let online = |wanted| {
            view.holdings
                .iter()
                .filter(move |(source, rank)| *rank == wanted && assessment.is_online(source.device))
                .map(|(source, _)| *source)
        };
        let cores: Vec<_> = online(Rank::Core).map(|source| (source.index, source.device)).collect();
        let code = Code { needed, total: target.min(255) as u8 };
        for &(index, device) in
            cores.iter().filter(|&&own| is_surplus(own, &cores, code)).take(DEMOTIONS_PER_PASS - self.demotions.len())
        {
            self.demotions.push((device, Request::Demote { fragment: view.name(index), target: code.total }));
        }
        let lacking = shortfall(needed, target, &fates);
        if lacking == 0 || is_fresh(&view, settle) {
            self.has_deferred |= lacking > 0;
            return;
        }
        self.found.short_packs += 1;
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

    /// Equals go in random order, so that a few that always fail cannot keep the rest waiting.
    fn keep_most_endangered(&mut self) {
        self.repairs.sort_by_cached_key(|repair| (repair.margin, rand::random::<u32>()));
        self.repairs.truncate(REPAIRS_PER_PASS);
    }
}
