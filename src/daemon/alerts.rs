//! Says how the backup is, to systemd all the time and to a person when it matters.

use std::process::Stdio;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use anyhow::Result;
use sd_notify::NotifyState;
use tokio::process::Command;
use tokio::time::{sleep, timeout};

use super::Running;
use super::assessment::{Assessment, Scope, assess};
use super::node::Node;
use super::sentences::sentence;
use super::status::wording;
use crate::backup::blocking;
use crate::disk::rows::Table;
use crate::format::tree::Time;
use crate::policy::alarm::Alarm;
use crate::policy::verdict::{Cause, State};

const LOOK_EVERY: Duration = Duration::from_secs(15);
const COMMAND_TIMEOUT: Duration = Duration::from_secs(60);

/// One cause of trouble, ready to be told.
struct Concern {
    cause: Cause,
    /// Of its alarm.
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
            return [b"source ", &assessment.sources[at].import.destination.to_bytes()[..]].concat();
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

fn take_look(node: &Node, running: &Running, published_before: u64) -> Result<Look> {
    let assessment = assess(node, running, Scope::Everything)?;
    let wording = wording(node, running, &assessment);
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

/// Waits a while, and looks at what has happened in it.
pub async fn look(node: &Arc<Node>) -> Result<()> {
    let Some(running) = node.running.get() else { return Ok(()) };
    let settings = node.remote.settings();
    let published = running.uploader.folder.volume.totals().published;
    let since = Instant::now();
    sleep((settings.notify_after.min(settings.notify_at_risk_after) / 4).clamp(Duration::from_millis(100), LOOK_EVERY))
        .await;
    let looking = node.clone();
    let look = blocking(move || looking.running.get().map(|running| take_look(&looking, running, published)));
    let Some(look) = look.await.transpose()? else { return Ok(()) };
    _ = sd_notify::notify(&[NotifyState::Status(&look.summary)]);

    let db = &node.remote.ledger.db;
    let alarms = db.lock().all::<()>(Table::Alarm)?;
    for (key, ()) in alarms.iter().filter(|(key, ())| look.concerns.iter().all(|concern| concern.key != *key)) {
        db.lock().delete(Table::Alarm.key(&[key]));
    }
    let passed = since.elapsed();
    // Each may wait a minute for a command, and systemd's watchdog waits for this look.
    let soundings = look.concerns.iter().map(|concern| sound(node, running, concern, look.state, passed));
    futures::future::join_all(soundings).await.into_iter().collect()
}

/// Moves one alarm on, and tells what is due.
async fn sound(node: &Node, running: &Running, concern: &Concern, state: State, passed: Duration) -> Result<()> {
    let settings = node.remote.settings();
    let db = &node.remote.ledger.db;
    let key = Table::Alarm.key(&[&concern.key]);
    let known: Alarm = db.lock().get(&key)?.unwrap_or_default();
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
            && !run(line, concern, state, &node.remote.keys.name).await
        {
            tracing::warn!("notify.command failed, or took more than a minute");
        }
        if let Cause::Weakened(_) = concern.cause {
            running.track_record.update(|record| record.told_s = Some(Time::from(SystemTime::now()).seconds));
        }
    }
    db.lock().put(key, &alarm);
    if (alarm.is_shown, alarm.is_sent) != (known.is_shown, known.is_sent) {
        node.remote.commit().await?;
    }
    Ok(())
}

async fn succeeds(command: &mut Command) -> bool {
    let status = command.stdin(Stdio::null()).stdout(Stdio::null()).kill_on_drop(true).status();
    matches!(timeout(COMMAND_TIMEOUT, status).await, Ok(Ok(status)) if status.success())
}

async fn show(concern: &Concern) -> bool {
    let (name, mut command) = ("org.freedesktop.Notifications", Command::new("busctl"));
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
