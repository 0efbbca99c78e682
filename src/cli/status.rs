//! `status`: the answer in a sentence, then the detail.

use anyhow::Result;

use super::exit::Exit;
use super::output::{Json, say, say_json};
use crate::control::status::{Peer, Status};
use crate::control::{Client, requests};
use crate::disk::home::Home;
use crate::format::text::{count, duration, size};
use crate::policy::verdict::State;

const NAMED_ABSENCES: usize = 3;

pub fn run(home: &Home, format: Json) -> Result<Exit> {
    let client = Client::connect(home)?;
    let status = client.ask(requests::Status {})?;
    if format.json {
        say_json(&status)?;
        return Ok(Exit::Done);
    }
    let peers = client.ask(requests::Peers {})?;
    say(&status.summary)?;
    if let Some(step) = &status.next_step {
        say(step)?;
    }
    say("")?;
    for (label, text) in details(&status, &peers) {
        say(format_args!("{label:<10}{text}"))?;
    }
    Ok(Exit::Done)
}

/// Returns each line with its label.
fn details(status: &Status, peers: &[Peer]) -> Vec<(&'static str, String)> {
    let away = peers
        .iter()
        .filter(|peer| !peer.online)
        .take(NAMED_ABSENCES)
        .map(|peer| format!("; {} {}", peer.name, peer.absence()));
    let folder = status.folder.as_deref().filter(|_| status.mounted).unwrap_or("not mounted");
    let leaving = if status.leaving_bytes > 0 {
        format!("; {} is moving to other holders", size(status.leaving_bytes))
    } else {
        String::new()
    };
    let wider = match status.clusters {
        1 => String::new(),
        clusters => format!(" in this cluster, one of {clusters} with {} machines in all", status.members),
    };
    let mut lines = vec![
        ("Folder", format!("{folder}, {}, {}", count(status.files, "file"), size(status.bytes))),
        (
            "Local",
            format!(
                "{} kept here as well as on holders, {} only on holders, {} pending, {} ignored",
                size(status.cache_bytes),
                size(status.remote_only_bytes),
                size(status.pending_bytes),
                size(status.ignored_bytes)
            ),
        ),
        ("Circle", format!("{} of {} online{wider}{}", status.online, status.cluster_size, away.collect::<String>())),
        ("Repair", status.repair.clone()),
        ("Hosting", format!("{} of {}{leaving}", size(status.stored_bytes), size(status.offer_bytes))),
    ];
    if let Some(age) = status.confirmed_s {
        lines.push(("Checked", format!("holders last confirmed it {} ago", duration(age))));
    }
    if let Some(time) = status.last_safe.as_ref().filter(|_| status.state != State::Safe) {
        lines.push(("Last safe", time.replacen('T', " ", 1).chars().take("2026-03-01 14:30".len()).collect()));
    }
    if let Some(chance) = status.yearly_loss {
        lines.push(("Risk", risk(chance)));
    }
    for source in &status.sources {
        let age = source
            .age_s
            .map_or_else(|| "not finished yet".into(), |age| format!("current as of {} ago", duration(age)));
        lines.push(("Import", format!("{} into {}, {age}", source.path, source.destination)));
    }
    lines.extend(status.conflicts.iter().map(|path| ("Conflict", path.clone())));
    lines.extend(status.addresses.iter().map(|address| ("Address", address.clone())));
    lines.extend(status.upgrades.iter().map(|upgrade| ("Upgrade", upgrade.to_string())));
    lines.extend(status.warnings.iter().map(|warning| ("Warning", warning.clone())));
    lines
}

/// The odds have one significant digit, because the estimate is no better.
fn risk(chance: f64) -> String {
    let odds = format!("{:.0e}", 1.0 / chance).parse::<f64>().unwrap_or_default();
    match odds {
        ..=1.0 => "the holders are likely to lose part of it within a year".into(),
        1e6.. => "under 1 in a million that the holders lose part of it within a year".into(),
        _ => {
            format!("about 1 in {} that the holders lose part of it within a year", indicatif::HumanCount(odds as u64))
        }
    }
}
