//! The master's proactive repair: keeps every device that has a budget busy adding spare fragments.
//!
//! The master only hands out work. Each device paces its own transfers.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Instant;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use rand::seq::SliceRandom;

use super::Cluster;
use super::assess::{Assessment, Member, is_fresh};
use super::map::PackView;
use super::reactive::charge;
use crate::backup::{Result, blocking};
use crate::format::ids::{DeviceId, PackId};
use crate::format::wire::{Job, Purpose};
use crate::policy::repair::{balance, spare_need};

/// Some download while the rest upload, so that waiting for a busy holder leaves no budget unused.
pub const JOBS_PER_REPAIRER: usize = 5;
pub const DOWNLOADS_PER_REPAIRER: usize = 2;
/// One decode pays for several fragments.
const MINTED_PER_JOB: usize = 3;
const QUEUE_LENGTH: usize = 512;

#[derive(Default)]
struct Schedule {
    /// The most deserving last, each with how many more it may get.
    queue: Vec<(PackView, usize)>,
    running: HashMap<PackId, DeviceId>,
    /// Tried without success since the holders were last heard.
    resting: HashSet<PackId>,
    loads: HashMap<DeviceId, u64>,
}

impl Cluster {
    /// Runs for as long as this device is the master.
    pub async fn add_spares(self: &Arc<Self>) -> Result<()> {
        self.wait(|_| std::time::Duration::MAX, || self.is_acting_master()).await;
        let (mut schedule, mut jobs, mut queued_at) = (Schedule::default(), FuturesUnordered::new(), None::<Instant>);
        while self.is_acting_master() {
            let assessment = Arc::new(self.assess());
            let is_stale = queued_at.is_none_or(|at| at.elapsed() >= self.remote.settings().heartbeat);
            if is_stale {
                schedule.resting.clear();
            }
            if is_stale || schedule.queue.is_empty() {
                let (cluster, assessment) = (self.clone(), assessment.clone());
                schedule.queue = blocking(move || cluster.queue(&assessment)).await;
                queued_at = queued_at.filter(|_| !is_stale).or(Some(Instant::now()));
            }
            for (repairer, job) in schedule.next_jobs(&assessment) {
                jobs.push(async move { (job.pack.id, self.order(repairer, job).await.unwrap_or_default().is_empty()) });
            }
            let before = self.circumstances();
            tokio::select! {
                Some((pack, has_failed)) = jobs.next() => {
                    schedule.running.remove(&pack);
                    schedule.resting.extend(has_failed.then_some(pack));
                }
                () = self.wait(|settings| settings.heartbeat, || self.circumstances() != before) => {}
            }
        }
        Ok(())
    }

    fn queue(&self, assessment: &Assessment) -> Vec<(PackView, usize)> {
        let (mut queue, fresh_for) = (Vec::new(), self.fresh_for());
        let shorten = |queue: &mut Vec<(isize, PackView, usize)>| {
            queue.sort_by_cached_key(|(place, ..)| (*place, rand::random::<u32>()));
            queue.truncate(QUEUE_LENGTH);
        };
        if assessment.members.values().filter(|member| member.is_online && member.budget > 0).count() >= 2 {
            self.each_pack(assessment, &self.wards_at(|place| place == 0), |view| {
                let need = spare_need(view.pack.code(), &assessment.fates(&view, |_, _| true));
                // A pack with fewer than it was written with is reactive repair's, or its owner's.
                let is_ready = !is_fresh(&view, fresh_for) && view.holdings.len() >= view.pack.total.into();
                let is_leaving = !self.remote.net.welcomes(view.owner)
                    || self.remote.heads.is_dropped(view.owner, view.pack.id.0).unwrap_or(false);
                let is_ready = is_ready && !is_leaving;
                let need = need.filter(|_| {
                    is_ready && assessment.sources(&view, has_budget).is_some() && !takers(assessment, &view).is_empty()
                });
                queue.extend(need.map(|(place, more)| (place, view, more)));
                (queue.len() >= 8 * QUEUE_LENGTH).then(|| shorten(&mut queue));
            });
        }
        shorten(&mut queue);
        queue.into_iter().rev().map(|(_, view, more)| (view, more)).collect()
    }
}

fn has_budget(member: &Member) -> bool {
    member.budget > 0
}

/// A full store is asked to evict only for a pack that is less available than its owner wishes.
fn takers(assessment: &Assessment, view: &PackView) -> Vec<DeviceId> {
    let may_evict = assessment.is_below_wish(view);
    let room = |_, member: &Member| match member.room {
        _ if !has_budget(member) => 0,
        room if may_evict => {
            room.free_bytes.max(room.core_bytes.min(crate::policy::placement::room_for(2 * view.pack.length)))
        }
        room => room.free_bytes,
    };
    assessment.takers(view, |_| true, room)
}

impl Schedule {
    /// Gives each idle repairer the most deserving pack that it can take a fragment of.
    fn next_jobs(&mut self, assessment: &Assessment) -> Vec<(DeviceId, Job)> {
        let mut jobs = Vec::new();
        self.queue
            .retain(|(view, _)| !self.running.contains_key(&view.pack.id) && !self.resting.contains(&view.pack.id));
        for at in (0..self.queue.len()).rev() {
            let (view, more) = &self.queue[at];
            let is_idle =
                |device: &DeviceId| self.running.values().filter(|&busy| busy == device).count() < JOBS_PER_REPAIRER;
            let mut takers = takers(assessment, view);
            let Some(first) = takers.iter().position(|device| is_idle(device) && !assessment.accused.contains(device))
            else {
                continue;
            };
            let Some(mut sources) = assessment.sources(view, has_budget) else { continue };
            takers[..=first].rotate_right(1);
            balance(&mut sources, view.pack.needed, view.pack.fragment_length().into(), |source, more| {
                charge(&mut self.loads, source, more)
            });
            // At random, so that it does not meet the index that a reactive repair or the owner takes meanwhile.
            let mut indexes: Vec<_> = (view.pack.total..=u8::MAX)
                .filter(|&index| view.holdings.iter().all(|(source, _)| source.index != index))
                .collect();
            indexes.shuffle(&mut rand::rng());
            indexes.truncate(MINTED_PER_JOB.min(*more));
            self.running.insert(view.pack.id, takers[0]);
            jobs.push((
                takers[0],
                Job { owner: view.owner, pack: view.pack, purpose: Purpose::Proactive, sources, indexes, takers },
            ));
            self.queue.remove(at);
        }
        jobs
    }
}
