//! Calls many members at once, without being held up by one that stalls.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use parking_lot::Mutex;
use tokio::time::timeout;

use crate::format::ids::DeviceId;
use crate::net::connection::Connection;
use crate::runtime::Tasks;

/// How long work that concerns all holders waits for the slowest.
pub const PATIENCE: Duration = Duration::from_secs(20);

pub struct Fanout {
    tasks: Tasks,
    /// How many calls to each member have outlasted their patience, and still run.
    overdue: Arc<Mutex<HashMap<DeviceId, u32>>>,
}

impl Fanout {
    pub fn new(tasks: Tasks) -> Self {
        Self { tasks, overdue: Arc::default() }
    }

    /// Makes a call to each, and waits for those that answer in time. The others go on alone, and their members are
    /// left out until they end, so one that stalls holds nothing up twice.
    pub async fn call_each<F: Future<Output = ()> + Send + 'static>(
        &self,
        connections: impl IntoIterator<Item = Arc<Connection>>,
        call: impl Fn(Arc<Connection>) -> F,
    ) {
        let mut calls = Vec::new();
        for connection in connections {
            if !self.is_stalling(connection.device) {
                calls.push(self.await_or_detach(connection.device, call(connection)));
            }
        }
        join_all(calls).await;
    }

    pub fn is_stalling(&self, device: DeviceId) -> bool {
        self.overdue.lock().get(&device).is_some_and(|&calls| calls > 0)
    }

    async fn await_or_detach(&self, device: DeviceId, call: impl Future<Output = ()> + Send + 'static) {
        let mut call = Box::pin(call);
        if timeout(PATIENCE, &mut call).await.is_ok() {
            return;
        }
        tracing::debug!(%device, "a member stalls, and is left out until it answers");
        let overdue = self.overdue.clone();
        *overdue.lock().entry(device).or_default() += 1;
        self.tasks.spawn(async move {
            call.await;
            *overdue.lock().entry(device).or_default() -= 1;
        });
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::sleep;

    use super::*;

    #[tokio::test(flavor = "local", start_paused = true)]
    async fn a_member_stalls_from_the_end_of_the_patience_until_its_call_ends() {
        let fanout = Fanout::new(Tasks::on_one_thread());
        let device = DeviceId::default();
        fanout.await_or_detach(device, sleep(PATIENCE / 2)).await;
        assert!(!fanout.is_stalling(device));
        fanout.await_or_detach(device, sleep(2 * PATIENCE)).await;
        assert!(fanout.is_stalling(device));
        sleep(2 * PATIENCE).await;
        assert!(!fanout.is_stalling(device));
    }
}
