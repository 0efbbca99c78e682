//! The master's proactive repair: keeps every device that has a budget busy adding spare fragments.
//!
//! The master only hands out work. Each device paces its own transfers.

use std::sync::Arc;

use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use tokio::sync::watch;
use tokio::time::Instant;

use super::orders::Orders;
use crate::circle::Circle;
use crate::cluster::election::{Election, Place};
use crate::cluster::map::{Assessment, Assessor, PackView, RealIds, job};
use crate::format::ids::PackId;
use crate::format::wire::{FragmentSource, Purpose};
use crate::heads::Heads;
use crate::net::connection::CallError;
use crate::policy::repair_plan::proactive::{Assignment, Queued, Schedule, queue};
use crate::runtime::{Order, Random, Setback, Task, Tasks, Worker, pause};
use crate::settings::Settings;

type RunningJob = BoxFuture<'static, (PackId, Result<Vec<FragmentSource>, CallError>)>;

/// It lasts for as long as this device is the master, and its jobs end with it.
#[derive(Default)]
pub struct Term {
    schedule: Schedule<RealIds>,
    jobs: FuturesUnordered<RunningJob>,
    /// When the queue was last made with every pack given a chance.
    renewed_at: Option<Instant>,
}

pub struct ProactiveRepair {
    pub(super) circle: Arc<Circle>,
    pub(super) heads: Heads,
    pub(super) election: Arc<Election>,
    pub(super) assessor: Arc<Assessor>,
    pub(super) orders: Arc<Orders>,
    pub(super) settings: watch::Receiver<Settings>,
    pub(super) tasks: Tasks,
    pub(super) random: Random,
    pub(super) term: Option<Term>,
}

impl ProactiveRepair {
    fn make_queue(&self, assessment: Arc<Assessment>) -> Task<Vec<Queued<RealIds>>> {
        let circle = self.circle.clone();
        let heads = self.heads.clone();
        let assessor = self.assessor.clone();
        let wards = self.election.wards_at(Place::MASTER);
        let mut rng = self.random.generator();
        self.tasks.blocking(move || {
            let is_staying = |view: &PackView| {
                circle.welcomes(view.owner) && !heads.is_dropped(view.owner, view.pack.id.0).unwrap_or(false)
            };
            queue(&assessment, assessor.packs(&assessment, wards).filter(is_staying), &mut rng)
        })
    }

    fn start(&self, Assignment { repairer, view, rebuild }: Assignment<RealIds>) -> RunningJob {
        let orders = self.orders.clone();
        let job = job(view.owner, view.pack, Purpose::Proactive, rebuild);
        async move { (view.pack.id, orders.repair(repairer, job).await) }.boxed()
    }
}

impl Worker for ProactiveRepair {
    const NAME: &'static str = "adding spare fragments";
    const ORDER: Order = Order::WaitFirst;

    async fn work(&mut self) -> Result<(), Setback> {
        let mut term = self.term.take().unwrap_or_default();
        let assessor = self.assessor.clone();
        let assessment = Arc::new(self.tasks.blocking(move || assessor.assess()).await);
        let is_stale = term.renewed_at.is_none_or(|at| at.elapsed() >= self.settings.borrow().heartbeat);
        if is_stale || term.schedule.queue.is_empty() {
            let making = self.make_queue(assessment.clone());
            term.schedule.queue = making.await;
        }
        if is_stale {
            term.schedule.forget_failures();
            term.renewed_at = Some(Instant::now());
        }
        for assignment in term.schedule.assign(&assessment, &mut self.random.generator()) {
            term.jobs.push(self.start(assignment));
        }
        self.term = Some(term);
        Ok(())
    }

    async fn wait(&mut self) {
        if let Some(term) = &mut self.term {
            let mut changes = self.election.changes();
            tokio::select! {
                Some((pack, placed)) = term.jobs.next() => {
                    if placed.is_ok_and(|placed| !placed.is_empty()) {
                        term.schedule.succeeded(pack);
                    } else {
                        term.schedule.failed(pack);
                    }
                }
                () = changes.next() => {}
                () = pause(&self.settings, |settings| settings.heartbeat) => {}
            }
        }
        if !self.election.is_acting_at(Place::MASTER) {
            self.term = None;
            self.election.until(|election| election.is_acting_at(Place::MASTER)).await;
        }
    }
}
