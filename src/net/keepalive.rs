//! Probes a connection that has been silent, and says when one is dead or no longer needed.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures::{AsyncReadExt, AsyncWriteExt};
use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::address::TransportKind;
use super::connection::{ANSWER_WITHIN, Connection, Exchange, FIRST_UDP_PROBE, PIECE_BYTES};
use super::connections::Connections;
use super::lanes::{Lanes, PROBE_BYTES};
use super::nat_timeouts::NatTimeouts;
use crate::circle::Peers;
use crate::format::ids::DeviceId;
use crate::format::wire::Request;
use crate::policy::keepalive::{PERIOD_S, Pacing, RESENDS, neighbours};
use crate::runtime::{Event, Listener, Runtime};
use crate::settings::Settings;

/// How long a connection that a better one has replaced must be silent before it is closed.
const LINGER: Duration = Duration::from_secs(3);
/// Few changes matter to the interval and there can be many, so they are gathered for this long.
const GATHER_CHANGES: Duration = Duration::from_millis(250);
/// Probes that follow each other faster than this measure the delay during a repair, and are not counted.
const QUICK_SUCCESSION: Duration = Duration::from_millis(500);

pub struct KeepAlive {
    pub(super) own_device: DeviceId,
    pub(super) peers: Arc<Peers>,
    pub(super) connections: Arc<Connections>,
    pub(super) nat_timeouts: Arc<NatTimeouts>,
    pub(super) lanes: Arc<Lanes>,
    pub(super) settings: watch::Receiver<Settings>,
    pub(super) runtime: Runtime,
    pub(super) master: Mutex<Option<DeviceId>>,
}

impl KeepAlive {
    /// Names the cluster's master, which is probed at least once a heartbeat.
    pub fn set_master(&self, master: Option<DeviceId>) {
        let former = std::mem::replace(&mut *self.master.lock(), master);
        if former != master {
            self.runtime.events.emit(Event::Connection);
        }
    }

    /// Keeps a connection alive, and returns when it should be closed.
    pub async fn run(&self, connection: &Arc<Connection>) {
        let mut changes =
            self.runtime.events.listen_for(&[Event::Presence, Event::Look, Event::Connection, Event::Settings]);
        if connection.route.transport == TransportKind::Quic && !connection.is_local() {
            sleep(FIRST_UDP_PROBE).await;
            connection.doubt(RESENDS + 1);
        }
        // One seed serves for a whole silence, so that working the interval out again does not draw it again.
        let mut seed = 0;
        let mut seeded_for = None;
        loop {
            connection.pulse.lock().is_in_question = false;
            let heard_at = connection.pulse.lock().heard_at;
            if seeded_for != Some(heard_at) {
                seeded_for = Some(heard_at);
                seed = self.runtime.random.value();
            }
            let interval = self.interval(connection, seed);
            let silence = heard_at.elapsed();
            connection.pulse.lock().interval = interval;

            let better = self.connections.better_than(connection);
            if let Some(better) = &better
                && silence >= LINGER
                && can_hand_over(connection, better).await
            {
                return;
            }
            let doubt = connection.pulse.lock().doubt.take();
            if doubt.is_none() && silence < interval {
                let longest = if better.is_some() { LINGER } else { Duration::from_secs_f64(PERIOD_S) };
                tokio::select! {
                    () = sleep((interval - silence).min(longest)) => {}
                    () = connection.doubted.notified() => {}
                    () = gather(&mut changes) => {}
                }
                continue;
            }
            connection.pulse.lock().is_in_question = doubt.is_none();
            if !self.is_alive(connection, doubt).await {
                tracing::debug!("a connection to {} has stopped answering", connection.device);
                return;
            }
        }
    }

    /// How long a connection may be silent before it is probed.
    fn interval(&self, connection: &Connection, seed: u64) -> Duration {
        let settings = self.settings.borrow().clone();
        let mut random = StdRng::seed_from_u64(seed);
        let ages_s = self.peers.session_ages_s();
        let online: Vec<_> = ages_s.keys().copied().collect();
        let watched = neighbours(self.own_device, &online);
        let pacing = Pacing {
            schedule: settings.schedule,
            model: self.peers.uptimes(),
            shortest: settings.keepalive_min.as_secs_f64(),
            longest: settings.keepalive_max.as_secs_f64(),
            even: Pacing::even_interval(watched.len(), PROBE_BYTES, settings.keepalive_budget),
            target: Pacing::TARGET,
        };
        let mut seconds = pacing.longest;
        if watched.contains(&connection.device) {
            let total_weight: f64 = watched.iter().map(|device| pacing.weight(ages_s[device])).sum();
            let mean_weight = total_weight / watched.len() as f64;
            seconds = pacing.interval(ages_s[&connection.device], mean_weight, &mut random);
        }
        if *self.master.lock() == Some(connection.device) {
            seconds = seconds.min(settings.heartbeat.as_secs_f64());
        }
        seconds = seconds.min(self.nat_timeouts.longest_silence_s(connection));
        // Each end counts the other's probe as its own, as long as the two do not cross.
        Duration::from_secs_f64(seconds * random.random_range(0.97..1.0))
    }

    /// Without a `doubt` from elsewhere, the others are told at the first probe that gets no answer.
    async fn is_alive(&self, connection: &Arc<Connection>, doubt: Option<u32>) -> bool {
        let mut allowed = doubt.unwrap_or(RESENDS + 1);
        let mut unanswered = 0;
        while unanswered < allowed {
            let before = *connection.pulse.lock();
            self.lanes.count_probe(connection);
            let answer = timeout(ANSWER_WITHIN, connection.probe()).await;
            let mut now = connection.pulse.lock();
            // On a slow link the probe waits behind an upload.
            let has_progressed = now.written_bytes >= before.written_bytes + PIECE_BYTES as u64;
            if now.heard_at > before.heard_at || has_progressed || matches!(answer, Ok(Ok(_))) {
                now.doubt = None;
                return true;
            }
            if matches!(answer, Ok(Err(_))) {
                return false;
            }
            unanswered += 1;
            if let Some(more) = now.doubt.take() {
                allowed = allowed.min(unanswered + more);
            }
            drop(now);
            if unanswered == 1 && doubt.is_none() && self.is_the_best(connection) {
                self.report_silence(connection.device);
            }
        }
        false
    }

    fn is_the_best(&self, connection: &Connection) -> bool {
        self.connections.get(connection.device).is_some_and(|best| best.id == connection.id)
    }

    fn report_silence(&self, device: DeviceId) {
        self.hear_of_silence(device);
        for other in self.connections.ready().into_iter().filter(|other| other.device != device) {
            self.runtime.tasks.spawn(async move {
                if let Err(error) = other.tell(&Request::Silent(device)).await {
                    tracing::debug!("{} was not told that {device} is silent: {error}", other.device);
                }
            });
        }
    }

    /// A member says that a device is silent. Only this device's own probes decide; the report stands for the first.
    pub fn hear_of_silence(&self, device: DeviceId) {
        for connection in self.connections.all() {
            if connection.device == device && connection.silence() >= ANSWER_WITHIN / 2 {
                connection.doubt(RESENDS);
            }
        }
    }

    /// Answers the other side's probes, until the connection ends.
    pub async fn echo(&self, exchange: Exchange) -> io::Result<()> {
        let (mut stream, connection) = exchange.into_parts();
        let mut probe = [0];
        loop {
            stream.read_exact(&mut probe).await?;
            if connection.silence() >= QUICK_SUCCESSION {
                self.lanes.count_probe(&connection);
            }
            connection.hear();
            stream.write_all(&probe).await?;
            stream.flush().await?;
        }
    }
}

/// Whether the better connection works, and nothing uses the other before or after the probe that shows it.
async fn can_hand_over(connection: &Connection, better: &Arc<Connection>) -> bool {
    if !connection.is_unused() {
        return false;
    }
    let answer = timeout(ANSWER_WITHIN, better.probe()).await;
    matches!(answer, Ok(Ok(_))) && connection.is_unused()
}

async fn gather(changes: &mut Listener) {
    changes.next().await;
    sleep(GATHER_CHANGES).await;
}
