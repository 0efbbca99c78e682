//! Says how the backup is, to systemd all the time and to a person when it matters.

use std::process::Stdio;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use sd_notify::NotifyState;
use tokio::process::Command;
use tokio::time::{sleep, timeout};

use super::node::Node;
use super::sentences::failing_import;
use super::status::{State, Status, status};
use crate::backup::blocking;
use crate::disk::rows::Table;
use crate::policy::alarm::{Alarm, Trouble};

const LOOK_EVERY: Duration = Duration::from_secs(15);
const COMMAND_TIMEOUT: Duration = Duration::from_secs(60);
/// The two alarms. With one, a disk that stays unplugged would silence all later trouble.
const FOLDER: &[u8] = b"";
const IMPORTS: &[u8] = b"imports";

/// Waits a while, and looks at what has happened in it.
pub async fn look(node: &Arc<Node>) -> Result<()> {
    let Some(running) = node.running.get() else { return Ok(()) };
    let (settings, published) = (node.remote.settings(), || running.uploader.folder.volume.totals().published);
    let (before, since) = (published(), Instant::now());
    sleep((settings.notify_after.min(settings.notify_at_risk_after) / 4).clamp(Duration::from_millis(100), LOOK_EVERY))
        .await;
    let looking = node.clone();
    let Some(status) = blocking(move || looking.running.get().map(|it| status(&looking, it))).await.transpose()? else {
        return Ok(());
    };
    _ = sd_notify::notify(&[NotifyState::Status(&status.summary)]);
    let has_nothing = running.uploader.folder.volume.is_blank()?;
    let is_keeping_up = || node.remote.health(&node.remote.outlook()).map(|health| !health.is_short());
    let trouble = match status.folder_state {
        State::Safe => None,
        // A folder that is written to all day is pending all day, with one snapshot after another.
        State::Pending if has_nothing || (published() > before && is_keeping_up()?) => None,
        State::Pending | State::Degraded => Some(Trouble::Behind),
        State::AtRisk => Some(Trouble::AtRisk),
    };
    let passed = since.elapsed();
    sound(node, FOLDER, trouble, passed, &status).await?;
    let failing = status.sources.iter().find(|source| source.problem.is_some()).map(failing_import);
    let trouble = failing.is_some().then_some(Trouble::Behind);
    sound(node, IMPORTS, trouble, passed, &Status { summary: failing.unwrap_or_default(), ..status }).await
}

/// Moves one alarm on, and tells what is due.
async fn sound(node: &Node, alarm: &[u8], trouble: Option<Trouble>, passed: Duration, status: &Status) -> Result<()> {
    let (settings, db, key) = (node.remote.settings(), &node.remote.ledger.db, Table::Alarm.key(&[alarm]));
    let known: Alarm = db.lock().get(&key)?.unwrap_or_default();
    let mut alarm = known.clone();
    let due = alarm.observe(trouble, passed, [settings.notify_after, settings.notify_at_risk_after]);
    // Nobody may be logged in, so it is tried until it is shown.
    if due > alarm.told[0] && settings.notifies_desktop && show(status).await {
        alarm.told[0] = due;
    }
    if due > alarm.told[1] {
        alarm.told[1] = due;
        tracing::warn!("the backup needs attention. {}", status.summary);
        if let Some(line) = &settings.notify_command
            && !run(line, status).await
        {
            tracing::warn!("notify.command failed, or took more than a minute");
        }
    }
    if alarm != known {
        db.lock().put(key, &alarm);
    }
    Ok(if alarm.told == known.told { Ok(()) } else { node.remote.commit().await }?)
}

async fn succeeds(command: &mut Command) -> bool {
    let status = command.stdin(Stdio::null()).stdout(Stdio::null()).kill_on_drop(true).status();
    matches!(timeout(COMMAND_TIMEOUT, status).await, Ok(Ok(status)) if status.success())
}

async fn show(status: &Status) -> bool {
    let (name, mut command) = ("org.freedesktop.Notifications", Command::new("busctl"));
    let body =
        format!("{} `kithfs doctor` says what to do.", status.summary).replace('&', "&amp;").replace('<', "&lt;");
    command.args(["--user", "call", "--", name, "/org/freedesktop/Notifications", name, "Notify", "susssasa{sv}i"]);
    command.args(["kithfs", "0", "dialog-warning", "Your backup needs attention", &body, "0", "0", "0"]);
    succeeds(command.stderr(Stdio::null())).await
}

/// The text goes in variables, so that none of it can become part of the command.
async fn run(line: &str, status: &Status) -> bool {
    let variables =
        [("KITHFS_STATE", status.state.name()), ("KITHFS_SUMMARY", &status.summary), ("KITHFS_NAME", &status.name)];
    succeeds(Command::new("sh").args(["-c", line]).envs(variables)).await
}
