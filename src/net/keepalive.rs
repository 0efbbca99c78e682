//! Probes a connection that has been silent, and closes one that is dead or no longer needed.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use futures::{AsyncReadExt, AsyncWriteExt};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::time::{sleep, timeout};

use super::Net;
use super::address::Transport;
use super::connection::{Connection, Exchange, PIECE_BYTES};
use crate::format::ids::DeviceId;
use crate::format::wire::Request;
use crate::policy::keepalive::{PERIOD_S, Pacing, RESENDS, neighbours};

pub(super) const ANSWER_WITHIN: Duration = Duration::from_secs(4);
/// What the budget allows for one side's part in a probe, with every header and acknowledgement.
const PROBE_BYTES: u64 = 450;
/// Linux keeps a UDP flow for long only once it has been used after its first two seconds.
pub(super) const FIRST_UDP_PROBE: Duration = Duration::from_secs(3);
/// Of a connection that a better one has replaced.
const LINGER: Duration = Duration::from_secs(3);

impl Net {
    /// What this side puts on the wire for one probe, whoever began it.
    pub(super) fn count_probe(&self, connection: &Connection) {
        let bytes = match connection.route.transport {
            // After a silence, yamux adds a ping of its own in each direction.
            Transport::Tcp => 360,
            Transport::Quic => 130,
            Transport::Relay => PROBE_BYTES,
        };
        self.lanes.keepalive_sent.fetch_add(bytes, Ordering::Relaxed);
    }

    fn interval(&self, connection: &Connection, seed: u64) -> Duration {
        let (settings, random) = (self.settings.borrow().clone(), &mut StdRng::seed_from_u64(seed));
        let ages = self.ages();
        let watched = neighbours(self.keys.device, &ages.keys().copied().collect::<Vec<_>>());
        let pacing = Pacing {
            schedule: settings.schedule,
            model: self.watch.lock().uptimes,
            shortest: settings.keepalive_min.as_secs_f64(),
            longest: settings.keepalive_max.as_secs_f64(),
            even: Pacing::even_interval(watched.len(), PROBE_BYTES, settings.keepalive_budget),
            target: Pacing::TARGET,
        };
        let mut seconds = pacing.longest;
        if watched.contains(&connection.device) {
            let mean_weight = watched.iter().map(|it| pacing.weight(ages[it])).sum::<f64>() / watched.len() as f64;
            seconds = pacing.interval(ages[&connection.device], mean_weight, random);
        }
        if *self.master.lock() == Some(connection.device) {
            seconds = seconds.min(settings.heartbeat.as_secs_f64());
        }
        // Each end counts the other's probe as its own, as long as they do not cross.
        Duration::from_secs_f64(seconds.min(self.nat_interval(connection)) * random.random_range(0.97..1.0))
    }

    /// Returns when the connection should be closed.
    pub async fn keep_alive(self: &Arc<Self>, connection: &Arc<Connection>) {
        let (mut changes, mut seed) = (self.runtime.events.listen(), (Instant::now(), 0));
        if connection.route.transport == Transport::Quic && !connection.is_local() {
            sleep(FIRST_UDP_PROBE).await;
            connection.doubt(RESENDS + 1);
        }
        loop {
            connection.pulse.lock().is_in_question = false;
            let pulse = *connection.pulse.lock();
            if seed.0 != pulse.heard_at {
                seed = (pulse.heard_at, rand::random());
            }
            let (interval, silence) = (self.interval(connection, seed.1), pulse.heard_at.elapsed());
            connection.pulse.lock().interval = interval;
            let better = self.better_than(connection);
            if let Some(better) = better.as_ref().filter(|_| silence >= LINGER && pulse.exchanges == 0)
                && matches!(timeout(ANSWER_WITHIN, better.probe()).await, Ok(Ok(_)))
                && connection.pulse.lock().exchanges == 0
            {
                return;
            }
            let doubt = connection.pulse.lock().doubt.take();
            if doubt.is_none() && silence < interval {
                let longest = if better.is_some() { LINGER } else { Duration::from_secs_f64(PERIOD_S) };
                tokio::select! {
                    () = sleep((interval - silence).min(longest)) => {}
                    () = connection.doubted.notified() => {}
                    // Few changes matter, and there can be many.
                    () = async { changes.next().await; sleep(Duration::from_millis(250)).await } => {}
                }
            } else {
                connection.pulse.lock().is_in_question = doubt.is_none();
                if !self.is_alive(connection, doubt).await {
                    return;
                }
            }
        }
    }

    /// Without a `doubt` from elsewhere, the others are told at the first probe that gets no answer.
    async fn is_alive(self: &Arc<Self>, connection: &Arc<Connection>, doubt: Option<u32>) -> bool {
        let (mut allowed, mut unanswered) = (doubt.unwrap_or(RESENDS + 1), 0);
        while unanswered < allowed {
            let before = *connection.pulse.lock();
            self.count_probe(connection);
            let answer = timeout(ANSWER_WITHIN, connection.probe()).await;
            let mut now = connection.pulse.lock();
            // On a slow link the probe waits behind an upload.
            if now.heard_at > before.heard_at || now.written_bytes >= before.written_bytes + PIECE_BYTES as u64 {
                now.doubt = None;
                return true;
            } else if answer.is_ok() {
                return false;
            }
            unanswered += 1;
            allowed = now.doubt.take().map_or(allowed, |more| allowed.min(unanswered + more));
            drop(now);
            if unanswered == 1
                && doubt.is_none()
                && self.connection(connection.device).is_some_and(|it| it.id == connection.id)
            {
                self.report_silence(connection.device);
            }
        }
        false
    }

    fn report_silence(&self, device: DeviceId) {
        self.hear_of_silence(device);
        for other in self.ready_connections().into_iter().filter(|it| it.device != device) {
            tokio::spawn(async move { other.tell(&Request::Silent(device)).await });
        }
    }

    /// A member says that a device is silent. Only this device's own probes decide; the report stands for the first.
    pub fn hear_of_silence(&self, device: DeviceId) {
        let is_quiet =
            |it: &&Arc<Connection>| it.device == device && it.pulse.lock().heard_at.elapsed() >= ANSWER_WITHIN / 2;
        self.connections().iter().filter(is_quiet).for_each(|connection| connection.doubt(RESENDS));
    }

    /// Answers the other side's probes, until the connection ends.
    pub async fn echo(&self, exchange: Exchange) -> std::io::Result<()> {
        let ((mut stream, connection), mut probe) = (exchange.into_parts(), [0]);
        loop {
            stream.read_exact(&mut probe).await?;
            // Those that come in quick succession measure the delay during a repair.
            if connection.pulse.lock().heard_at.elapsed() >= Duration::from_millis(500) {
                self.count_probe(&connection);
            }
            connection.hear();
            stream.write_all(&probe).await?;
            stream.flush().await?;
        }
    }
}
