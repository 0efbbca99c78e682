//! The workers that keep this device's record of the circle, and the circle's record of this device, current.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use super::node::Node;
use crate::cluster::look_interval;
use crate::format::ids::Digest;
use crate::runtime::{Order, Setback, Worker};

const SHORTEST_SAVE_INTERVAL: Duration = Duration::from_secs(5);
const LONGEST_SAVE_INTERVAL: Duration = Duration::from_secs(60);
/// A smaller circle's roster is cheap to copy, and each member may be the only way back to the rest.
const LARGE_CIRCLE_MEMBERS: usize = 16;
/// Nothing reports a store that vanishes. The network looks around at the same moments, so this adds no wake-up.
const ANNOUNCE_EVERY: Duration = Duration::from_secs(5);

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
            () = sleep(interval) => {}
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

    fn is_urgent(&self) -> bool {
        self.saved_roster != Some(self.roster()) && self.node.base.circle.member_count() < LARGE_CIRCLE_MEMBERS
    }
}

impl Worker for CircleSaver {
    const NAME: &'static str = "saving what is known of the circle";

    async fn work(&mut self) -> Result<(), Setback> {
        self.saved_roster = Some(self.roster());
        Ok(self.node.save().await?)
    }

    async fn wait(&mut self) {
        sleep(SHORTEST_SAVE_INTERVAL).await;
        tokio::select! {
            () = sleep(LONGEST_SAVE_INTERVAL) => {}
            () = self.node.base.runtime.events.until(|| self.is_urgent()) => {}
        }
    }
}

/// Renews this device's card when its addresses change, when members see it at a new one, or when its store goes.
pub struct Announcer {
    node: Arc<Node>,
}

impl Announcer {
    pub fn new(node: Arc<Node>) -> Self {
        Self { node }
    }
}

impl Worker for Announcer {
    const NAME: &'static str = "announcing this machine";

    async fn work(&mut self) -> Result<(), Setback> {
        self.node.announce();
        Ok(())
    }

    async fn wait(&mut self) {
        let mut whereabouts = self.node.base.network.addresses.whereabouts();
        whereabouts.mark_unchanged();
        tokio::select! {
        () = sleep(self.node.base.runtime.clock.next_tick(ANNOUNCE_EVERY)) => {}
                    Ok(()) = whereabouts.changed() => {}
                }
    }
}
