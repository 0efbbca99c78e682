//! Takes this device's own roster records to its disk and to the other members.

use std::io;
use std::sync::Arc;

use futures::future::join_all;
use tokio::time::timeout;

use crate::circle::{Circle, Peers};
use crate::format::ids::DeviceId;
use crate::format::keys::Keys;
use crate::format::membership::{Removal, RosterRecord};
use crate::format::wire::Request;
use crate::fragments::PATIENCE;
use crate::net::Connections;
use crate::repository::index::Database;
use crate::runtime::Tasks;

pub struct Announcer {
    pub(super) keys: Arc<Keys>,
    pub(super) circle: Arc<Circle>,
    pub(super) peers: Arc<Peers>,
    pub(super) connections: Arc<Connections>,
    pub(super) database: Database,
    pub(super) tasks: Tasks,
}

impl Announcer {
    pub fn removal(&self, device: DeviceId) -> RosterRecord {
        let circle = self.circle.roster().circle;
        RosterRecord::Removal(self.keys.sign(&Removal { circle, device, by: self.keys.device }))
    }

    /// Whether the roster would take a record. It is asked first, so that nothing is copied for a command that then
    /// fails.
    pub async fn is_entitled(&self, record: &RosterRecord) -> bool {
        let mut roster = self.circle.roster().clone();
        let record = record.clone();
        self.tasks.blocking(move || !roster.merge([record]).is_empty()).await
    }

    /// Puts records on this device's roster, and on its disk.
    pub async fn save(&self, records: Vec<RosterRecord>) -> io::Result<()> {
        let circle = self.circle.clone();
        self.tasks.blocking(move || circle.merge(records)).await;
        self.database.commit().await
    }

    /// Gives records to every member that is online, and returns how many took them.
    pub async fn publish(&self, records: Vec<RosterRecord>) -> usize {
        let request = Request::publish(records);
        let connections = self.connections.to(&self.peers.acquaintances());
        let answers = join_all(connections.iter().map(|connection| timeout(PATIENCE, connection.tell(&request)))).await;
        answers.iter().filter(|answer| matches!(answer, Ok(Ok(())))).count()
    }

    pub async fn save_and_publish(&self, records: Vec<RosterRecord>) -> io::Result<usize> {
        self.save(records.clone()).await?;
        Ok(self.publish(records).await)
    }
}
