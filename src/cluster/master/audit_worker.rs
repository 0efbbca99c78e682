//! The stewards' regular audits. The successors audit too, so that someone audits the master.

use std::sync::Arc;

use tokio::sync::watch;

use super::auditor::Auditor;
use crate::cluster::election::Election;
use crate::cluster::map::{Assessor, SharedMap};
use crate::policy::repair_plan::audit::sample;
use crate::runtime::{Order, Random, Setback, Tasks, Worker, pause};
use crate::settings::Settings;

pub struct AuditWorker {
    pub(super) auditor: Arc<Auditor>,
    pub(super) election: Arc<Election>,
    pub(super) assessor: Arc<Assessor>,
    pub(super) map: Arc<SharedMap>,
    pub(super) settings: watch::Receiver<Settings>,
    pub(super) tasks: Tasks,
    pub(super) random: Random,
}

impl Worker for AuditWorker {
    const NAME: &'static str = "auditing";
    const ORDER: Order = Order::WaitFirst;

    async fn work(&mut self) -> Result<(), Setback> {
        if !self.election.is_steward() {
            return Ok(());
        }
        let assessor = self.assessor.clone();
        let wards = self.election.wards();
        let mut rng = self.random.generator();
        let draw = move || {
            let assessment = assessor.assess();
            sample(&assessment, assessor.packs(&assessment, wards), &mut rng)
        };
        for view in self.tasks.blocking(draw).await {
            self.auditor.challenge(&view).await;
        }
        self.map.lock().retry_failed_audits();
        self.auditor.challenge_suspects().await;
        Ok(())
    }

    async fn wait(&mut self) {
        pause(&self.settings, |settings| settings.audit_interval).await;
    }
}
