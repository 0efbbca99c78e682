//! `doctor`: what is wrong, each thing with its remedy.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::Result;

use self::Finding::{Note, Problem, Well};
use super::exit::Exit;
use super::output::say;
use super::service::{LINGERING, is_lingering, unit_path};
use crate::control::answers::History;
use crate::control::status::{Peer, Status};
use crate::control::{Client, requests};
use crate::daemon::node::STATE_FILE;
use crate::disk::files::{shown, space_at};
use crate::disk::home::Home;
use crate::format::text::{count, size};
use crate::mount::point;
use crate::policy::verdict::State;
use crate::runtime::Clock;
use crate::settings::Settings;
use crate::settings::file::ConfigFile;
use crate::store::site::is_store;

pub const UNREACHABLE: &str = "no member is known to be reachable from other networks, so only machines on this one can \
    connect. One of these, for one member, is enough: forward TCP and UDP port 7465 on the router; use IPv6; put the \
    machines on a VPN; or run kithfs on a small server, with `--no-mount --offer 0`, only to relay";
/// A snapshot from further ahead than this shows a wrong clock.
const CLOCK_SLACK_S: i64 = 600;

enum Finding {
    Well(String),
    /// This is neither well nor a problem.
    Note(String),
    /// The text says what to do.
    Problem(String),
}

/// Each finding has its subject.
type Findings = Vec<(&'static str, Finding)>;

pub fn run(home: &Home) -> Result<Exit> {
    home.require_identity()?;
    let mut findings = match ConfigFile::read(&home.config).and_then(|file| file.settings()) {
        Ok(settings) => of_machine(home, &settings),
        Err(error) => vec![("Settings", Problem(error.to_string()))],
    };
    match Client::connect(home) {
        Ok(client) => findings.extend(of_daemon(&client)?),
        Err(error) => findings.push(("Daemon", Problem(format!("{error:#}")))),
    }
    for (subject, finding) in &findings {
        let (mark, text) = match finding {
            Problem(text) => ("PROBLEM", text),
            Note(text) => ("note", text),
            Well(text) => ("ok", text),
        };
        say(format_args!("{mark:<9}{subject:<13}{text}"))?;
    }
    let has_problem = findings.iter().any(|(_, finding)| matches!(finding, Problem(_)));
    Ok(if has_problem { Exit::Flawed } else { Exit::Done })
}

fn of_machine(home: &Home, settings: &Settings) -> Findings {
    let mut findings = vec![("Permissions", of_keys(home)), ("Disk", of_room(&home.state))];
    if settings.mount_path.is_some() {
        let fuse = match point::obstacle(settings.allow_other) {
            Some(advice) => Problem(advice.into()),
            None => Well("folders can be mounted".into()),
        };
        findings.push(("FUSE", fuse));
    }
    findings.push(("Store", of_store(home, settings)));
    findings.push(("Lingering", of_lingering(settings)));
    findings
}

fn of_keys(home: &Home) -> Finding {
    let mode = std::fs::metadata(home.identity()).map_or(0, |metadata| metadata.permissions().mode());
    match mode & 0o077 {
        0 => Well("only this user can read the keys".into()),
        _ => Problem(format!("other users can read the keys; run `chmod 600 {}`", shown(&home.identity()))),
    }
}

fn of_room(path: &Path) -> Finding {
    match space_at(path) {
        Ok(space) if space.is_tight() => {
            Problem(format!("only {} is free for {}; make room", size(space.free_bytes), shown(path)))
        }
        Ok(space) => Well(format!("{} is free for {}", size(space.free_bytes), shown(path))),
        Err(error) => Problem(format!("{} cannot be read: {error}", shown(path))),
    }
}

fn of_store(home: &Home, settings: &Settings) -> Finding {
    let store = settings.store_path.as_ref().unwrap_or(&home.default_store);
    // The store is made when the daemon first starts.
    if is_store(store) || !home.state.join(STATE_FILE).exists() {
        return of_room(store);
    }
    Problem(format!(
        "the store is missing from {}; mount its disk, or set store.path to a directory of your own",
        shown(store)
    ))
}

fn of_lingering(settings: &Settings) -> Finding {
    if !unit_path().is_ok_and(|path| path.exists()) {
        Well("no service is installed; `kithfs service install` starts the daemon at every login".into())
    } else if is_lingering() {
        Well("the service runs even while you are logged out".into())
    } else if settings.mount_path.is_none() {
        // Nobody logs in on a machine that only holds.
        Problem(format!("it is off, so {LINGERING}"))
    } else {
        Well(format!("it is off, so {LINGERING}"))
    }
}

fn of_daemon(client: &Client) -> Result<Findings> {
    client.ask(requests::Reach {})?;
    let status = client.ask(requests::Status {})?;
    let peers = client.ask(requests::Peers {})?;
    let history = client.ask(requests::History {})?;
    let mut findings = vec![
        ("Clock", of_clock(&history)),
        ("Reachability", of_reachability(&status, &peers)),
        of_backup(&status),
        ("Redundancy", of_redundancy(&status)),
    ];
    findings.extend(status.upgrades.iter().map(|upgrade| ("Upgrade", Note(upgrade.to_string()))));
    findings.extend(peers.iter().map(|peer| ("Peer", of_peer(peer))));
    findings.extend(status.warnings.into_iter().map(|warning| ("Warning", Problem(warning))));
    Ok(findings)
}

fn of_clock(history: &History) -> Finding {
    match history.snapshots.last() {
        Some((_, newest)) if newest.time.seconds > Clock::System.time().seconds + CLOCK_SLACK_S => {
            Problem(format!("the newest snapshot is from the future; set the clock here or on {}", newest.device_name))
        }
        _ => Well("no snapshot is from the future".into()),
    }
}

fn of_reachability(status: &Status, peers: &[Peer]) -> Finding {
    let network = &status.network;
    if network.behind_nat && !network.relays.is_empty() {
        Well(format!("behind a router; others reach this machine through {}", network.relays.join(" or ")))
    } else if network.reachable {
        Well("this machine has an address that other networks can use".into())
    } else if !peers.is_empty() && peers.iter().all(|peer| peer.online) {
        Well(format!("all members are in touch, but {UNREACHABLE}"))
    } else {
        Problem(UNREACHABLE.into())
    }
}

/// Repeats the verdict of `status`.
fn of_backup(status: &Status) -> (&'static str, Finding) {
    let text = match &status.next_step {
        Some(step) => format!("{} {step}", status.summary),
        None => status.summary.clone(),
    };
    match status.state {
        State::Safe => ("Backup", Well(text)),
        // Whatever holds a pending backup up has a warning, and so a finding, of its own.
        State::Pending => ("Under way", Note(text)),
        State::Degraded | State::AtRisk => ("Backup", Problem(text)),
    }
}

fn of_redundancy(status: &Status) -> Finding {
    match (status.folder_state, status.survives) {
        (State::Safe | State::Pending, 0) if status.files == 0 => Well("there is nothing to back up yet".into()),
        (State::Safe, 0) => Well("one more friend (`kithfs invite`) would let a holder fail as well".into()),
        (State::Safe | State::Pending, losses @ 1..) => {
            Well(format!("{} can fail together with this machine", count(losses, "holder")))
        }
        _ => Problem(format!("the circle has {}; `kithfs invite` adds one", count(status.members, "machine"))),
    }
}

fn of_peer(peer: &Peer) -> Finding {
    let name = &peer.name;
    match peer.path.as_deref() {
        Some("relay") => {
            Well(format!("{name} is reached through a relay, because the routers let no direct way through"))
        }
        Some(_) => Well(format!("{name} is reached directly")),
        None => Problem(format!(
            "{name} cannot be reached ({}). If it is running, `kithfs doctor` there says whether others can reach it",
            peer.obstacle.as_deref().unwrap_or("it has given no address")
        )),
    }
}
