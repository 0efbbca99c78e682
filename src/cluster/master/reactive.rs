//! Carries out reactive repair, for the master or for a successor that stands in for it.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use tokio::time::sleep;

use super::activity::ActivityLog;
use super::auditor::Auditor;
use super::orders::Orders;
use crate::cluster::accusations::Accusations;
use crate::cluster::election::{Election, Place};
use crate::cluster::map::{Assessment, Assessor, Collector, FailedAudits, RealIds, SharedMap, fragment_name, job};
use crate::format::ids::{DeviceId, PackId};
use crate::format::inventory::FragmentName;
use crate::format::wire::{FragmentSource, Purpose, Refusal};
use crate::net::connection::CallError;
use crate::policy::repair_plan::reactive::{Demotion, Failure, Failures, Pass, Repair, choose_repairer};
use crate::runtime::{Random, Tasks};

const REPAIRS_AT_ONCE: usize = 3;
const SHORTEST_PAUSE: Duration = Duration::from_millis(100);

/// What is left once there is nothing more to try.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Finished,
    /// Some packs were too new to be judged.
    Deferred,
}

pub struct ReactiveRepair {
    pub(super) this_device: DeviceId,
    pub(super) election: Arc<Election>,
    pub(super) map: Arc<SharedMap>,
    pub(super) collector: Arc<Collector>,
    pub(super) assessor: Arc<Assessor>,
    pub(super) accusations: Arc<Accusations>,
    pub(super) auditor: Arc<Auditor>,
    pub(super) orders: Arc<Orders>,
    pub(super) activity: Arc<ActivityLog>,
    pub(super) tasks: Tasks,
    pub(super) random: Random,
}

impl ReactiveRepair {
    /// Passes over the clusters in whose line this device has `place`, for as long as there is something to try.
    pub async fn repair_all(&self, place: Place) -> Outcome {
        let mut failures = Failures::<RealIds>::new();
        loop {
            self.collector.refresh().await;
            self.auditor.challenge_suspects().await;
            let (assessment, pass) = self.plan(place, failures).await;
            tracing::debug!(tally = ?pass.tally, repairs = pass.repairs.len(), "a pass over the map is done");
            if place == Place::MASTER {
                self.activity.record_pass(pass.tally);
            }
            if pass.repairs.is_empty() {
                self.demote(pass.demotions).await;
            }
            sleep(SHORTEST_PAUSE).await;
            if pass.repairs.is_empty() || !self.election.is_acting_at(place) {
                return if pass.has_deferred { Outcome::Deferred } else { Outcome::Finished };
            }
            failures = pass.failures;
            let repairs = futures::stream::iter(pass.repairs).map(|repair| self.carry_out(&assessment, repair, place));
            let outcomes: Vec<_> = repairs.buffer_unordered(REPAIRS_AT_ONCE).collect().await;
            failures.extend(outcomes.into_iter().filter_map(Result::err));
        }
    }

    pub async fn plan(&self, place: Place, failures: Failures<RealIds>) -> (Assessment, Pass<RealIds>) {
        let assessor = self.assessor.clone();
        let wards = self.election.wards_at(place);
        let mut rng = self.random.generator();
        let plan = move || {
            let assessment = assessor.assess();
            let pass = Pass::over(&assessment, assessor.packs(&assessment, wards), failures, &mut rng);
            (assessment, pass)
        };
        self.tasks.blocking(plan).await
    }

    async fn demote(&self, demotions: Vec<Demotion<RealIds>>) {
        for Demotion { owner, pack, holder, index, target } in demotions {
            if let Err(error) = self.orders.demote(holder, FragmentName { owner, pack, index }, target).await {
                tracing::debug!(%holder, %pack, "a surplus fragment stays core: {error}");
            }
        }
    }

    /// It fails if the pack gained nothing.
    async fn carry_out(
        &self,
        assessment: &Assessment,
        repair: Repair<RealIds>,
        place: Place,
    ) -> Result<(), (PackId, Failure)> {
        let Repair { view, promotions, rebuild, .. } = repair;
        let mut gained = Vec::new();
        for (device, index) in promotions {
            if self.orders.promote(device, fragment_name(&view, index)).await.is_ok() {
                gained.push(FragmentSource { device, index });
            }
        }
        let mut repairer = None;
        let mut failure = Failure::Other;
        if let Some(rebuild) = rebuild
            && self.election.is_acting_at(place)
        {
            let chosen = choose_repairer(assessment, &rebuild).unwrap_or(self.this_device);
            repairer = Some(chosen);
            match self.orders.repair(chosen, job(view.owner, view.pack, Purpose::Repair, rebuild)).await {
                Ok(placed) => gained.extend(placed),
                Err(CallError::Refused(Refusal::Full)) => failure = Failure::NoRoom,
                Err(_) => {}
            }
        }
        if gained.is_empty() {
            return Err((view.pack.id, failure));
        }
        // Neither the repairer's word nor the holder's makes a fragment count: one may have minted it for itself.
        let now = self.map.lock().pack(view.owner, view.pack.id, FailedAudits::LeftOut);
        let Some(now) = now else { return Ok(()) };
        let bad = self.auditor.challenge(&now).await;
        if let Some(repairer) = repairer
            && gained.iter().any(|source| source.device == repairer && bad.contains(source))
        {
            self.accusations.accuse(repairer);
        }
        if gained.iter().all(|source| bad.contains(source)) { Err((view.pack.id, failure)) } else { Ok(()) }
    }
}
