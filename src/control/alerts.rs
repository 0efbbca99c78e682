//! Looks at the status from time to time, and tells a person when it matters.

use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tokio::process::Command;
use tokio::time::{Instant, sleep, timeout};

use super::parts::Parts;
use super::status::{Assessment, Scope, Wording, assess, sentence};
use crate::disk::rows::Table;
use crate::policy::alarm::Alarm;
use crate::policy::verdict::{Cause, State};
use crate::runtime::{Backoff, IDLE_TICK, Order, Setback, Worker, changed};
use crate::settings::Settings;
use crate::volume::inode::Generation;

const SHORTEST_INTERVAL: Duration = Duration::from_millis(100);
/// Most trouble passes soon, and is followed closely at first. Some lasts for months.
const FIRST_LOOK_IN_TROUBLE: Duration = Duration::from_secs(15);
const COMMAND_TIMEOUT: Duration = Duration::from_secs(60);

/// One cause of trouble, ready to be told.
struct Concern {
    cause: Cause,
    /// The key of its alarm.
    key: Vec<u8>,
    headline: String,
    remedy: Option<String>,
}

/// How things stand.
struct Look {
    state: State,
    summary: String,
    concerns: Vec<Concern>,
}

/// Each cause has its own alarm, so that one which lasts silences no other. The keys are stored.
fn key_of(cause: Cause, assessment: &Assessment) -> Vec<u8> {
    let name = match cause {
        Cause::Source(at, _) => {
            return [b"source ", &assessment.sources[at].destination_bytes[..]].concat();
        }
        Cause::Weakened(spare) => return format!("weakened to {spare}").into_bytes(),
        Cause::Excluded => "excluded",
        Cause::Relearning => "relearning",
        Cause::MissingFiles => "missing files",
        Cause::Lost => "lost",
        Cause::Unconfirmed => "unconfirmed",
        Cause::Unheard => "unheard",
        Cause::Changes => "changes",
        Cause::NoHolders => "no holders",
        Cause::UnsavedPaths => "unsaved paths",
        Cause::Short => "short",
        Cause::SetAside => "set aside",
        Cause::PruneBlocked => "prune blocked",
        Cause::LaterRecords => "later records",
    };
    name.into()
}

fn take_look(parts: &Parts, published_before: Generation) -> Result<Look> {
    let assessment = assess(parts, Scope::Everything)?;
    let wording = Wording(&assessment);
    let is_concern = |cause: &Cause| match cause {
        // There is nothing to lose yet.
        Cause::NoHolders => false,
        // A folder that is written to all day is pending all day, with one snapshot after another.
        Cause::Changes => assessment.totals.published == published_before || !assessment.facts.health.is_head_stored(),
        _ => true,
    };
    let concern = |cause| Concern {
        cause,
        key: key_of(cause, &assessment),
        headline: wording.headline(cause),
        remedy: wording.remedy(cause).map(|remedy| sentence(&remedy)),
    };
    let concerns = assessment.verdict.causes.iter().copied().filter(is_concern).map(concern).collect();
    Ok(Look { state: assessment.verdict.state, summary: wording.summary(), concerns })
}

/// An alarm goes off when trouble has lasted, and no event says that. So this worker goes by the clock.
pub struct Alerts {
    parts: Arc<Parts>,
    /// This is given the state in a sentence after every look.
    on_summary: fn(&str),
    /// When the wait before the next look began.
    since: Instant,
    /// What of the folder had been published by then.
    published: Generation,
    /// Whether the last look found nothing to worry about.
    is_calm: bool,
    in_trouble: Backoff,
}

impl Alerts {
    pub fn new(parts: Arc<Parts>, on_summary: fn(&str)) -> Self {
        Self { parts, on_summary, since: Instant::now(), published: 0, is_calm: false, in_trouble: Backoff::default() }
    }

    fn interval(&mut self, settings: &Settings) -> Duration {
        let patience = settings.notify_after.min(settings.notify_at_risk_after);
        let longest =
            if self.is_calm { IDLE_TICK } else { self.in_trouble.next_pause(FIRST_LOOK_IN_TROUBLE, IDLE_TICK) };
        (patience / 4).clamp(SHORTEST_INTERVAL, longest)
    }

    async fn look(&mut self) -> Result<()> {
        let published = self.published;
        let look = self.parts.blocking(move |parts| take_look(parts, published)).await?;
        (self.on_summary)(&look.summary);
        self.is_calm = look.concerns.is_empty();
        if self.is_calm {
            self.in_trouble.reset();
        }

        let db = &self.parts.base.db;
        let alarms = db.lock().all::<()>(Table::Alarm)?;
        for (key, ()) in alarms {
            if look.concerns.iter().all(|concern| concern.key != key) {
                db.lock().delete(Table::Alarm.key(&[&key]));
            }
        }
        let passed = self.since.elapsed();
        // These run together, because each may wait a minute for a command, and systemd's watchdog waits for this look.
        let alarms = look.concerns.iter().map(|concern| advance_alarm(&self.parts, concern, look.state, passed));
        futures::future::join_all(alarms).await.into_iter().collect()
    }
}

impl Worker for Alerts {
    const NAME: &'static str = "looking at the status";
    const ORDER: Order = Order::WaitFirst;

    async fn work(&mut self) -> Result<(), Setback> {
        self.look().await.map_err(Setback::Failed)
    }

    async fn wait(&mut self) {
        if let Some(running) = &self.parts.running {
            self.published = running.folder.volume.totals().published;
        }
        self.since = Instant::now();
        let mut settings = self.parts.base.settings.clone();
        let interval = self.interval(&settings.borrow_and_update());
        tokio::select! {
            () = sleep(self.parts.base.runtime.clock.next_tick(interval)) => {}
            () = changed(&mut settings) => {}
        }
    }
}

/// Moves one alarm on, and tells what is due.
async fn advance_alarm(parts: &Parts, concern: &Concern, state: State, passed: Duration) -> Result<()> {
    let settings = parts.base.current_settings();
    let db = &parts.base.db;
    let key = Table::Alarm.key(&[&concern.key]);
    let stored: Option<Alarm> = db.lock().get(&key)?;
    // Trouble that the last look did not find may have begun a moment ago.
    let passed = if stored.is_some() { passed } else { Duration::ZERO };
    let known = stored.unwrap_or_default();
    let mut alarm = known.clone();
    let patience = match concern.cause.state() {
        State::AtRisk => settings.notify_at_risk_after.min(settings.notify_after),
        _ => settings.notify_after,
    };
    let is_due = alarm.observe(passed, patience);
    // Nobody may be logged in, so it is tried until it is shown.
    if is_due && !alarm.is_shown && settings.notifies_desktop {
        alarm.is_shown = show(concern).await;
    }
    if is_due && !alarm.is_sent {
        alarm.is_sent = true;
        tracing::warn!("the backup needs attention. {}", concern.headline);
        if let Some(line) = &settings.notify_command
            && !run(line, concern, state, &parts.base.keys.name).await
        {
            tracing::warn!("notify.command failed, or took more than a minute");
        }
        if let Cause::Weakened(_) = concern.cause {
            let now_s = parts.base.runtime.clock.time().seconds;
            parts.running()?.track_record.update(|record| record.told_s = Some(now_s));
        }
    }
    db.lock().put(key, &alarm);
    if alarm.is_shown != known.is_shown || alarm.is_sent != known.is_sent {
        parts.base.database.commit().await?;
    }
    Ok(())
}

async fn succeeds(command: &mut Command) -> bool {
    let status = command.stdin(Stdio::null()).stdout(Stdio::null()).kill_on_drop(true).status();
    matches!(timeout(COMMAND_TIMEOUT, status).await, Ok(Ok(status)) if status.success())
}

async fn show(concern: &Concern) -> bool {
    let name = "org.freedesktop.Notifications";
    let mut command = Command::new("busctl");
    let remedy = concern.remedy.as_deref().unwrap_or("`kithfs doctor` says what to do.");
    let body = format!("{} {remedy}", concern.headline).replace('&', "&amp;").replace('<', "&lt;");
    command.args(["--user", "call", "--", name, "/org/freedesktop/Notifications", name, "Notify", "susssasa{sv}i"]);
    command.args(["kithfs", "0", "dialog-warning", "Your backup needs attention", &body, "0", "0", "0"]);
    succeeds(command.stderr(Stdio::null())).await
}

/// The text goes in variables, so that none of it can become part of the command.
async fn run(line: &str, concern: &Concern, state: State, name: &str) -> bool {
    // As released, the words about a source come without the state in front of them.
    let summary = match concern.cause {
        Cause::Source(..) => concern.headline.trim_start_matches("Pending. "),
        _ => &concern.headline,
    };
    let variables = [
        ("KITHFS_STATE", state.name()),
        ("KITHFS_SUMMARY", summary),
        ("KITHFS_NEXT_STEP", concern.remedy.as_deref().unwrap_or_default()),
        ("KITHFS_NAME", name),
    ];
    succeeds(Command::new("sh").args(["-c", line]).envs(variables)).await
}
