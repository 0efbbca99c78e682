//! The parts of this module, wired together.

use std::sync::Arc;

use super::client::HolderClient;
use super::examiner::Examiner;
use super::fanout::Fanout;
use crate::circle::Circle;
use crate::format::ids::DeviceId;
use crate::net::Connections;
use crate::net::lanes::Lanes;
use crate::runtime::Runtime;
use crate::store::fragments::Store;

#[derive(Clone)]
pub struct Fragments {
    pub client: Arc<HolderClient>,
    pub examiner: Arc<Examiner>,
    pub fanout: Arc<Fanout>,
}

impl Fragments {
    pub fn new(
        this_device: DeviceId,
        circle: Arc<Circle>,
        connections: Arc<Connections>,
        lanes: Arc<Lanes>,
        store: Arc<Store>,
        runtime: &Runtime,
    ) -> Self {
        let client = Arc::new(HolderClient { this_device, connections, lanes, store, tasks: runtime.tasks.clone() });
        let examiner =
            Examiner { client: client.clone(), circle, tasks: runtime.tasks.clone(), random: runtime.random.clone() };
        Self { client, examiner: Arc::new(examiner), fanout: Arc::new(Fanout::new(runtime.tasks.clone())) }
    }
}
