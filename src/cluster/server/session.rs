//! The life of one connection: wait until the other side is known to be a member, and notice when it is gone.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout};

use super::catch_up::CatchUp;
use crate::circle::Circle;
use crate::net::connection::Connection;
use crate::net::{Connections, Dialer, KeepAlive};
use crate::runtime::Events;

/// This many connections at once may not have shown a member's certificate yet.
pub const MAX_STRANGERS: usize = 64;
const STRANGER_TIMEOUT: Duration = Duration::from_secs(30);

const LAST_ANSWERS_TIMEOUT: Duration = Duration::from_secs(10);
const LAST_ANSWERS_PAUSE: Duration = Duration::from_millis(100);

/// A member that leaves is off the roster before the request that said so is on disk, and it waits for the answer.
async fn finish_answers(connection: &Connection) {
    let deadline = Instant::now() + LAST_ANSWERS_TIMEOUT;
    while !connection.is_unused() && Instant::now() < deadline {
        sleep(LAST_ANSWERS_PAUSE).await;
    }
    // The last answer may still be in the transport's buffers.
    sleep(LAST_ANSWERS_PAUSE).await;
}

pub struct Sessions {
    pub(super) circle: Arc<Circle>,
    pub(super) connections: Arc<Connections>,
    pub(super) dialer: Arc<Dialer>,
    pub(super) keepalive: Arc<KeepAlive>,
    pub(super) catch_up: CatchUp,
    pub(super) strangers: Semaphore,
    pub(super) events: Events,
}

impl Sessions {
    pub async fn run(&self, connection: Arc<Connection>) {
        if !connection.route.is_inbound && !self.is_member(&connection) {
            self.connections.expect(&connection);
        }
        tokio::select! {
            () = self.live(&connection) => connection.close(),
            () = connection.closed() => {}
        }
        self.connections.detach(&connection);
    }

    fn is_member(&self, connection: &Connection) -> bool {
        let roster = self.circle.roster();
        roster.is_member(connection.device)
            && roster.owner_of(connection.device).is_some_and(|owner| self.circle.welcomes(owner))
    }

    /// Returns when the connection is of no more use.
    async fn live(&self, connection: &Arc<Connection>) {
        if !self.learn_purpose(connection).await {
            return;
        }
        if connection.is_for_trials.load(Ordering::Relaxed) {
            return std::future::pending().await;
        }
        // A device that is being recovered reads for a while before it goes on the roster. An expelled one only reads.
        tokio::select! {
            () = self.events.until(|| self.is_member(connection)) => {}
            () = self.keepalive.run(connection) => return,
        }
        self.connections.attach(connection);
        tokio::select! {
            Err(error) = self.catch_up.keep_up(connection) => tracing::debug!(device = %connection.device, "a session ends: {error}"),
            () = self.keepalive.run(connection) => {}
            () = self.events.until(|| !self.is_member(connection)) => finish_answers(connection).await,
            () = self.dialer.visit_ended(connection) => {}
        }
    }

    /// It is for the side that dialled to say what a connection is for. Returns whether that became clear in time.
    async fn learn_purpose(&self, connection: &Connection) -> bool {
        let is_dialled_member = || self.is_member(connection) && !connection.route.is_inbound;
        if is_dialled_member() {
            return true;
        }
        let permit = (!self.is_member(connection)).then(|| self.strangers.try_acquire());
        if matches!(permit, Some(Err(_))) {
            return false;
        }
        let is_clear = || {
            connection.owner.get().is_some() || is_dialled_member() || connection.is_for_trials.load(Ordering::Relaxed)
        };
        timeout(STRANGER_TIMEOUT, self.events.until(is_clear)).await.is_ok()
    }
}
