//! Notices a suspend, another network, and a connection that is paid for by the byte.

use std::collections::BTreeSet;
use std::fs;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant, SystemTime};

use rustix::time::{ClockId, clock_gettime};
use tokio::time::timeout;

use super::Net;
use super::lanes::Hold;
use crate::disk::rows::{Table, number_in};
use crate::format::ids::Digest;
use crate::format::tree::Time;

const LOOK_EVERY: Duration = Duration::from_secs(2);
/// A look that comes this late means that the machine slept.
const SLEPT_S: i64 = 8;
const ASK_MANAGER_EVERY: Duration = Duration::from_secs(300);
const ASK_AGAIN_AFTER: Duration = Duration::from_secs(10);

/// The time to the next multiple of `period`. Timers that use it fire together, so an idle daemon wakes seldom.
pub fn next_tick(period: Duration) -> Duration {
    let now = Duration::try_from(clock_gettime(ClockId::Monotonic)).unwrap_or_default();
    period - Duration::from_nanos((now.as_nanos() % period.as_nanos()) as u64)
}

/// The interface and gateway of each default route.
fn gateways() -> BTreeSet<(String, Ipv4Addr)> {
    let route = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [interface, "00000000", gateway, ..] => {
            Some((interface.into(), u32::from_str_radix(gateway, 16).ok()?.to_ne_bytes().into()))
        }
        _ => None,
    };
    fs::read_to_string("/proc/net/route").unwrap_or_default().lines().filter_map(route).collect()
}

/// By the hardware addresses of its routers, since half of all homes use the same numbers.
pub(super) fn network_id() -> u64 {
    let neighbours = fs::read_to_string("/proc/net/arp").unwrap_or_default();
    let hardware = |(_, gateway): (String, Ipv4Addr)| {
        let line = neighbours.lines().find(|line| line.starts_with(&format!("{gateway} ")));
        format!("{gateway} {} ", line.and_then(|line| line.split_whitespace().nth(3)).unwrap_or_default())
    };
    number_in(&Digest::of(gateways().into_iter().map(hardware).collect::<String>().as_bytes()).0)
}

/// Whether NetworkManager knows or guesses so. Without it, nothing is. None if the answer did not come in time.
async fn is_metered() -> Option<bool> {
    let (name, mut command) = ("org.freedesktop.NetworkManager", tokio::process::Command::new("busctl"));
    command.args(["--auto-start=no", "get-property", name, "/org/freedesktop/NetworkManager", name, "Metered"]);
    let answer = timeout(LOOK_EVERY, command.kill_on_drop(true).output()).await.ok()?;
    Some(answer.is_ok_and(|output| matches!(output.stdout.trim_ascii(), b"u 1" | b"u 3")))
}

impl Net {
    /// Runs for ever.
    pub async fn watch_surroundings(self: Arc<Self>) {
        let (mut whereabouts, mut settings) = (self.whereabouts.clone(), self.settings.clone());
        let place = || (gateways(), self.whereabouts.borrow().listening.iter().cloned().collect::<BTreeSet<_>>());
        let (mut before, mut ask_at) = (place(), Instant::now());
        loop {
            if ask_at <= Instant::now() {
                let answer = is_metered().await.inspect(|&it| self.is_metered.store(it, Ordering::Relaxed));
                ask_at = Instant::now() + if answer.is_some() { ASK_MANAGER_EVERY } else { ASK_AGAIN_AFTER };
            }
            self.follow_settings();
            let waiting_since = clock_gettime(ClockId::Boottime).tv_sec;
            tokio::select! {
                () = tokio::time::sleep(next_tick(LOOK_EVERY)) => {}
                Ok(()) = whereabouts.changed() => self.changed(),
                Ok(()) = settings.changed() => {}
            }
            let (now, has_slept) = (place(), clock_gettime(ClockId::Boottime).tv_sec - waiting_since > SLEPT_S);
            // A new address alone takes no way away, but it may open one.
            if has_slept || now.0 != before.0 || !before.1.is_subset(&now.1) {
                tracing::debug!("this machine has woken or moved");
                self.stint.store(rand::random(), Ordering::Relaxed);
                self.forget_network();
                self.connections().iter().for_each(|connection| connection.doubt(1));
                ask_at = Instant::now();
            }
            if has_slept || now != before {
                self.dial_all_soon();
            }
            before = now;
        }
    }

    /// For a time, until further notice (`Duration::MAX`), or no longer (zero). The caller commits.
    pub fn pause(&self, duration: Duration) {
        let until = SystemTime::now().checked_add(duration).map_or(Time { seconds: i64::MAX, nanos: 0 }, Time::from);
        self.db.lock().put(Table::Pause.key(&[]), &(!duration.is_zero()).then_some(until));
        self.follow_settings();
    }

    /// Brings the lanes in line with the settings and the time of day.
    pub fn follow_settings(&self) {
        let (settings, now) = (self.settings.borrow().clone(), jiff::ZonedDateTime::now());
        let until = self.db.lock().get::<Option<Time>>(&Table::Pause.key(&[])).ok().flatten().flatten();
        let is_metered = self.is_metered.load(Ordering::Relaxed) && !settings.uses_metered;
        let hold = match until.filter(|&until| until > SystemTime::now().into()) {
            Some(_) => Some(Hold::Paused),
            None => is_metered.then_some(Hold::Metered),
        };
        let minute = now.hour() as u16 * 60 + now.minute() as u16;
        if self.lanes.set([&settings.upload_limit, &settings.download_limit].map(|limit| limit.at(minute)), hold) {
            self.changed();
        }
    }
}
