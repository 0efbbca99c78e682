//! `sync`: reads the sources, snapshots the folder, and gives the verdict on all that was there when it was called.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::Running;
use super::assessment::{Assessment, Scope, assess};
use super::node::Node;
use super::status::wording;
use crate::backup::Meter;
use crate::backup::sync::Attempt;
use crate::policy::verdict::{Cause, State};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Synced {
    Safe,
    /// Restorable, but below the target.
    Degraded,
    NotBackedUp(String),
}

pub async fn sync(node: &Arc<Node>, running: &Running, limit: Duration, meter: &Meter) -> Result<Synced> {
    let started = Instant::now();
    let left = || limit.saturating_sub(started.elapsed());
    if let Some(mount) = running.mount.get() {
        mount.flush().await;
    }
    let (mut assessment, mut gave_up) = attempt(node, running, left(), meter).await?;
    // The first attempt may only have found out what is lost, which a source can then supply again.
    let has_losses = assessment.facts.health.missing_files > 0 || assessment.unsaved.count > 0;
    if has_losses && !assessment.sources.is_empty() && !left().is_zero() {
        (assessment, gave_up) = attempt(node, running, left(), meter).await?;
    }
    Ok(match assessment.verdict.state {
        State::Safe => Synced::Safe,
        State::Degraded => Synced::Degraded,
        State::Pending | State::AtRisk => Synced::NotBackedUp(explain(node, running, &assessment, gave_up)),
    })
}

/// Returns the verdict, and why the waiting ended early if it did.
async fn attempt(
    node: &Node,
    running: &Running,
    limit: Duration,
    meter: &Meter,
) -> Result<(Assessment, Option<&'static str>)> {
    let moment = Instant::now();
    // A source that is still being read when the time is up shows in the verdict.
    if let Ok(read) = timeout(limit, running.sources.read_all(moment, meter)).await {
        read?;
    }
    let Attempt { generation, health, gave_up } =
        running.uploader.sync(limit.saturating_sub(moment.elapsed()), meter).await?;
    Ok((assess(node, running, Scope::Before { moment, generation, health: health.into() })?, gave_up))
}

/// Names every cause, since each may need something else done about it.
fn explain(node: &Node, running: &Running, assessment: &Assessment, gave_up: Option<&str>) -> String {
    let wording = wording(node, running, assessment);
    let mut reasons = Vec::new();
    for &cause in
        assessment.verdict.causes.iter().filter(|cause| matches!(cause.state(), State::Pending | State::AtRisk))
    {
        let obstacle = wording.waiting.as_deref().or(gave_up);
        let reason = match (cause, obstacle) {
            (Cause::Changes | Cause::NoHolders, Some(obstacle)) => obstacle.to_owned(),
            (Cause::Lost, Some(obstacle)) => format!("{}, but {obstacle}", wording.matter(cause)),
            (Cause::Unheard | Cause::Unconfirmed, _) => [Some(wording.matter(cause)), wording.remedy(cause)]
                .into_iter()
                .flatten()
                .collect::<Vec<_>>()
                .join("; "),
            _ => wording.matter(cause),
        };
        if reasons.iter().all(|known: &String| !known.contains(&reason)) {
            reasons.push(reason);
        }
    }
    reasons.join("; and ")
}
