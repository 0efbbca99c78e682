//! The workers that keep this device's record of the circle, and the circle's record of this device, current.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;

use tokio::time::{Instant, sleep, sleep_until};

use super::node::Node;
use crate::cluster::look_interval;
use crate::format::ids::Digest;
use crate::net::transport::Whereabouts;
use crate::runtime::{Event, IDLE_TICK, Listener, Order, Runtime, Setback, Worker};

const SHORTEST_SAVE_INTERVAL: Duration = Duration::from_secs(5);

/// An idle device writes to its disk this often. A crash loses that much of its tallies, such as who was present.
const LONGEST_SAVE_INTERVAL: Duration = IDLE_TICK.saturating_mul(5);
/// A smaller circle's roster is cheap to copy, and each member may be the only way back to the rest.
const LARGE_CIRCLE_MEMBERS: usize = 16;
/// Connections come and go in bursts, and each new card is sent to the whole circle.
const ANNOUNCE_PAUSE: Duration = Duration::from_secs(5);

/// Notes who is there. It goes by the clock, because a look that comes late is how a suspend is noticed.
pub struct CircleWatcher {
    node: Arc<Node>,
}

impl CircleWatcher {
    pub fn new(node: Arc<Node>) -> Self {
        Self { node }
    }
}

impl Worker for CircleWatcher {
    const NAME: &'static str = "watching the circle";
    const ORDER: Order = Order::WaitFirst;

    async fn work(&mut self) -> Result<(), Setback> {
        self.node.look();
        self.node.announce();
        Ok(())
    }

    async fn wait(&mut self) {
        let mut settings = self.node.base.settings.clone();
        let interval = look_interval(&settings.borrow_and_update());
        tokio::select! {
            () = sleep(self.node.base.runtime.clock.next_tick(interval)) => {}
            Ok(()) = settings.changed() => {}
        }
    }
}

/// This is apart from the watcher, because a slow disk would pass there for a suspend.
pub struct CircleSaver {
    node: Arc<Node>,
    saved_roster: Option<Digest>,
}

impl CircleSaver {
    pub fn new(node: Arc<Node>) -> Self {
        Self { node, saved_roster: None }
    }

    fn roster(&self) -> Digest {
        self.node.base.circle.roster().digest
    }

    fn has_unsaved_roster(&self) -> bool {
        self.saved_roster != Some(self.roster())
    }

    async fn await_roster_change(&self, rested_at: Instant) {
        let Runtime { clock, events, .. } = &self.node.base.runtime;
        events.until(|| self.has_unsaved_roster()).await;
        if self.node.base.circle.member_count() < LARGE_CIRCLE_MEMBERS {
            sleep_until(rested_at).await;
        } else {
            sleep(clock.next_tick(IDLE_TICK)).await;
        }
    }
}

impl Worker for CircleSaver {
    const NAME: &'static str = "saving what is known of the circle";

    async fn work(&mut self) -> Result<(), Setback> {
        self.saved_roster = Some(self.roster());
        Ok(self.node.save().await?)
    }

    async fn wait(&mut self) {
        let rested_at = Instant::now() + SHORTEST_SAVE_INTERVAL;
        tokio::select! {
            () = sleep(self.node.base.runtime.clock.next_tick(LONGEST_SAVE_INTERVAL)) => {}
            () = self.await_roster_change(rested_at) => {}
        }
    }
}

/// Renews this device's card when its addresses change, or when members see it at a new one.
pub struct Announcer {
    node: Arc<Node>,
    connections: Listener,
    whereabouts: watch::Receiver<Whereabouts>,
}

impl Announcer {
    pub fn new(node: Arc<Node>) -> Self {
        let connections = node.base.runtime.events.listen_for(&[Event::Connection]);
        Self { connections, whereabouts: node.base.network.addresses.whereabouts(), node }
    }
}

impl Worker for Announcer {
    const NAME: &'static str = "announcing this machine";

    async fn work(&mut self) -> Result<(), Setback> {
        self.connections.clear();
        self.whereabouts.mark_unchanged();
        self.node.announce();
        Ok(())
    }

    async fn wait(&mut self) {
        let connections_changed = async {
            self.connections.next().await;
            sleep(self.node.base.runtime.clock.next_tick(ANNOUNCE_PAUSE)).await;
        };
        tokio::select! {
            () = connections_changed => {}
            Ok(()) = self.whereabouts.changed() => {}
        }
    }
}
