//! Gives an order to any holder, this device included.

use std::sync::Arc;
use std::time::Duration;

use crate::circle::Circle;
use crate::cluster::holder::{Ranks, Repaired, Repairer};
use crate::cluster::map::SharedMap;
use crate::format::ids::DeviceId;
use crate::format::inventory::{FragmentName, Item};
use crate::format::wire::{FragmentSource, Job, Request, Response};
use crate::net::Connections;
use crate::net::connection::CallError;
use crate::net::lanes::{Direction, Lanes};

const REPAIRER_PATIENCE: Duration = Duration::from_secs(60);
/// A job is a pack and a few fragments, at a budget that may be very small.
const LONGEST_JOB: Duration = Duration::from_secs(12 * 3600);

pub struct Orders {
    pub(super) circle: Arc<Circle>,
    pub(super) connections: Arc<Connections>,
    pub(super) lanes: Arc<Lanes>,
    pub(super) ranks: Arc<Ranks>,
    pub(super) repairer: Arc<Repairer>,
    pub(super) map: Arc<SharedMap>,
}

impl Orders {
    pub async fn promote(&self, holder: DeviceId, fragment: FragmentName) -> Result<(), CallError> {
        if holder == self.circle.own_device() {
            return Ok(self.ranks.promote(fragment).await?);
        }
        self.send(holder, Request::Promote(fragment)).await
    }

    pub async fn demote(&self, holder: DeviceId, fragment: FragmentName, target: u8) -> Result<(), CallError> {
        if holder == self.circle.own_device() {
            return Ok(self.ranks.demote(fragment, target).await?);
        }
        self.send(holder, Request::Demote { fragment, target }).await
    }

    async fn send(&self, holder: DeviceId, request: Request) -> Result<(), CallError> {
        self.connections.get(holder).ok_or(CallError::Lost)?.ask(&request).await.map(drop)
    }

    /// Has a device do a job, and puts what it reports into the map. Returns the fragments that it placed.
    pub async fn repair(&self, repairer: DeviceId, job: Job) -> Result<Vec<FragmentSource>, CallError> {
        let Job { owner, pack, purpose, .. } = job;
        let takers = job.takers.clone();
        let Repaired { mut placed, wrong } = match self.have_done(repairer, job).await {
            Ok(repaired) => repaired,
            Err(error) => {
                tracing::debug!("{} did not repair pack {}: {error}", self.circle.name_of(repairer), pack.id);
                return Err(error);
            }
        };
        placed.retain(|source| takers.contains(&source.device));
        let name = |source: &FragmentSource| FragmentName { owner, pack: pack.id, index: source.index };
        let mut map = self.map.lock();
        for source in &placed {
            map.add(source.device, Item { name: name(source), rank: purpose.rank(), pack: Some(pack) });
        }
        map.suspect(wrong.iter().map(|source| (source.device, name(source))));
        if !wrong.is_empty() {
            self.map.announce_loss();
        }
        Ok(placed)
    }

    async fn have_done(&self, repairer: DeviceId, job: Job) -> Result<Repaired, CallError> {
        if repairer == self.circle.own_device() {
            return self.repairer.repair(job).await;
        }
        // The order is paced like a transfer, but it moves no data here, so a hold on this device does not stop it.
        if let Err(error) = self.lanes.admit(Direction::Outward, job.purpose).await {
            tracing::debug!("a repair is ordered although this machine could not do it: {error}");
        }
        let connection = self.connections.get(repairer).ok_or(CallError::Lost)?;
        let mut exchange = connection.open(&Request::Repair(job), REPAIRER_PATIENCE).await?;
        exchange.longest_work = LONGEST_JOB;
        match exchange.answer().await? {
            Response::Repaired { placed, wrong } => Ok(Repaired { placed, wrong }),
            _ => Err(CallError::UNEXPECTED),
        }
    }
}
