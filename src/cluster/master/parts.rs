//! The types of this folder, wired together.

use std::sync::Arc;

use super::activity::ActivityLog;
use super::audit_worker::AuditWorker;
use super::auditor::Auditor;
use super::orders::Orders;
use super::overseer::Overseer;
use super::proactive::ProactiveRepair;
use super::reactive::ReactiveRepair;
use super::repair_worker::RepairWorker;
use crate::cluster::election::Election;
use crate::cluster::holder::Holder;
use crate::cluster::map::Map;
use crate::repository::Foundation;

pub struct Master {
    pub orders: Arc<Orders>,
    pub activity: Arc<ActivityLog>,
    auditor: Arc<Auditor>,
    reactive: Arc<ReactiveRepair>,
}

impl Master {
    pub fn new(base: &Foundation, election: &Arc<Election>, map: &Map, holder: &Holder) -> Self {
        let orders = Arc::new(Orders {
            circle: base.circle.clone(),
            connections: base.network.connections.clone(),
            lanes: base.network.lanes.clone(),
            ranks: holder.ranks.clone(),
            repairer: holder.repairer.clone(),
            map: map.shared.clone(),
        });
        let activity = Arc::new(ActivityLog::new(election.clone(), holder.repairer.clone()));
        let auditor = Arc::new(Auditor {
            circle: base.circle.clone(),
            examiner: base.fragments.examiner.clone(),
            map: map.shared.clone(),
        });
        let reactive = Arc::new(ReactiveRepair {
            this_device: base.keys.device,
            election: election.clone(),
            map: map.shared.clone(),
            collector: map.collector.clone(),
            assessor: map.assessor.clone(),
            accusations: map.accusations.clone(),
            auditor: auditor.clone(),
            orders: orders.clone(),
            activity: activity.clone(),
            tasks: base.runtime.tasks.clone(),
            random: base.runtime.random.clone(),
        });
        Self { orders, activity, auditor, reactive }
    }

    pub fn repair_worker(&self, base: &Foundation, election: &Arc<Election>, map: &Map) -> RepairWorker {
        RepairWorker {
            reactive: self.reactive.clone(),
            election: election.clone(),
            map: map.shared.clone(),
            settings: base.settings.clone(),
            last: None,
        }
    }

    pub fn overseer(&self, base: &Foundation, election: &Arc<Election>) -> Overseer {
        Overseer {
            reactive: self.reactive.clone(),
            election: election.clone(),
            settings: base.settings.clone(),
            looked_from: None,
            neglected_packs: None,
        }
    }

    pub fn proactive_repair(&self, base: &Foundation, election: &Arc<Election>, map: &Map) -> ProactiveRepair {
        ProactiveRepair {
            circle: base.circle.clone(),
            heads: base.heads.clone(),
            election: election.clone(),
            assessor: map.assessor.clone(),
            orders: self.orders.clone(),
            settings: base.settings.clone(),
            tasks: base.runtime.tasks.clone(),
            random: base.runtime.random.clone(),
            term: None,
        }
    }

    pub fn audit_worker(&self, base: &Foundation, election: &Arc<Election>, map: &Map) -> AuditWorker {
        AuditWorker {
            auditor: self.auditor.clone(),
            election: election.clone(),
            assessor: map.assessor.clone(),
            map: map.shared.clone(),
            settings: base.settings.clone(),
            tasks: base.runtime.tasks.clone(),
            random: base.runtime.random.clone(),
        }
    }
}
