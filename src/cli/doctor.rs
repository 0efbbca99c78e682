//! `doctor`: what is wrong, each thing with its remedy.

use std::time::SystemTime;

use anyhow::Result;

use super::Exit;
use super::client::Client;
use super::output::say;
use super::service::{LINGERING, is_lingering, unit_path};
use crate::daemon::node::STATE_FILE;
use crate::daemon::protocol::{History, Request};
use crate::daemon::status::{Peer, Status};
use crate::disk::files::{shown, space_at};
use crate::disk::home::Home;
use crate::format::text::{count, size};
use crate::format::tree::Time;
use crate::mount::point;
use crate::policy::verdict::State;
use crate::settings::Settings;
use crate::settings::file::ConfigFile;
use crate::store::site::is_store;

pub const UNREACHABLE: &str = "no member is known to be reachable from other networks, so only machines on this one can \
    connect. One of these, for one member, is enough: forward TCP and UDP port 7465 on the router; use IPv6; put the \
    machines on a VPN; or run kithfs on a small server, with `--no-mount --offer 0`, only to relay";
/// A snapshot from further ahead than this shows a wrong clock.
const CLOCK_SLACK_S: i64 = 600;

/// What is well, or what is not and what to do.
type Finding = (&'static str, Result<String, String>);

/// These are neither well nor a problem.
const UNDER_WAY: &str = "Under way";
const UPGRADE: &str = "Upgrade";

pub fn run(home: &Home) -> Result<Exit> {
    home.require_identity()?;
    let mut findings = match ConfigFile::read(&home.config).and_then(|file| file.settings()) {
        Ok(settings) => of_machine(home, &settings),
        Err(error) => vec![("Settings", Err(error.to_string()))],
    };
    match Client::connect(home) {
        Ok(client) => findings.extend(of_daemon(&client)?),
        Err(error) => findings.push(("Daemon", Err(format!("{error:#}")))),
    }
    for (subject, finding) in &findings {
        let (mark, text) = match finding {
            Err(problem) => ("PROBLEM", problem),
            Ok(remark) if [UNDER_WAY, UPGRADE].contains(subject) => ("note", remark),
            Ok(well) => ("ok", well),
        };
        say(format_args!("{mark:<9}{subject:<13}{text}"))?;
    }
    Ok(if findings.iter().any(|(_, finding)| finding.is_err()) { Exit::Flawed } else { Exit::Done })
}

fn of_machine(home: &Home, settings: &Settings) -> Vec<Finding> {
    let room = |path: &std::path::Path| match space_at(path) {
        Ok(space) if space.is_tight() => {
            Err(format!("only {} is free for {}; make room", size(space.free_bytes), shown(path)))
        }
        Ok(space) => Ok(format!("{} is free for {}", size(space.free_bytes), shown(path))),
        Err(error) => Err(format!("{} cannot be read: {error}", shown(path))),
    };
    let mode =
        std::fs::metadata(home.identity()).map_or(0, |it| std::os::unix::fs::PermissionsExt::mode(&it.permissions()));
    let keys = match mode & 0o077 {
        0 => Ok("only this user can read the keys".into()),
        _ => Err(format!("other users can read the keys; run `chmod 600 {}`", shown(&home.identity()))),
    };
    let fuse = || {
        point::obstacle(settings.allow_other)
            .map_or_else(|| Ok("folders can be mounted".into()), |advice| Err(advice.into()))
    };
    let mut findings = vec![("Permissions", keys), ("Disk", room(&home.state))];
    findings.extend(settings.mount_path.as_ref().map(|_| ("FUSE", fuse())));
    let store = settings.store_path.as_ref().unwrap_or(&home.default_store);
    let is_there = is_store(store) || !home.state.join(STATE_FILE).exists();
    let absent = || {
        Err(format!(
            "the store is missing from {}; mount its disk, or set store.path to a directory of your own",
            shown(store)
        ))
    };
    findings.push(("Store", if is_there { room(store) } else { absent() }));
    let lingering = match () {
        () if !unit_path().is_ok_and(|path| path.exists()) => {
            Ok("no service is installed; `kithfs service install` starts the daemon at every login".into())
        }
        () if is_lingering() => Ok("the service runs even while you are logged out".into()),
        // Nobody logs in on a machine that only holds.
        () if settings.mount_path.is_none() => Err(format!("it is off, so {LINGERING}")),
        () => Ok(format!("it is off, so {LINGERING}")),
    };
    findings.push(("Lingering", lingering));
    findings
}

fn of_daemon(client: &Client) -> Result<Vec<Finding>> {
    client.ask::<()>(&Request::Reach)?;
    let (status, peers): (Status, Vec<Peer>) = (client.ask(&Request::Status)?, client.ask(&Request::Peers)?);
    let (history, now): (History, _) = (client.ask(&Request::History)?, Time::from(SystemTime::now()));
    let clock = match history.snapshots.last().filter(|(_, it)| it.time.seconds > now.seconds + CLOCK_SLACK_S) {
        Some((_, it)) => {
            Err(format!("the newest snapshot is from the future; set the clock here or on {}", it.device_name))
        }
        None => Ok("no snapshot is from the future".into()),
    };
    let network = &status.network;
    let reach = match () {
        () if network.behind_nat && !network.relays.is_empty() => {
            Ok(format!("behind a router; others reach this machine through {}", network.relays.join(" or ")))
        }
        () if network.reachable => Ok("this machine has an address that other networks can use".into()),
        () if !peers.is_empty() && peers.iter().all(|peer| peer.online) => {
            Ok(format!("all members are in touch, but {UNREACHABLE}"))
        }
        () => Err(UNREACHABLE.into()),
    };
    let mut findings =
        vec![("Clock", clock), ("Reachability", reach), of_backup(&status), ("Redundancy", of_redundancy(&status))];
    findings.extend(status.upgrades.iter().map(|upgrade| (UPGRADE, Ok(upgrade.to_string()))));
    findings.extend(peers.iter().map(|peer| ("Peer", of_peer(peer))));
    findings.extend(status.warnings.into_iter().map(|warning| ("Warning", Err(warning))));
    Ok(findings)
}

/// The verdict, as `status` has it.
fn of_backup(status: &Status) -> Finding {
    let text =
        [Some(&status.summary), status.next_step.as_ref()].into_iter().flatten().cloned().collect::<Vec<_>>().join(" ");
    match status.state {
        State::Safe => ("Backup", Ok(text)),
        // Whatever holds a pending backup up has a warning, and so a finding, of its own.
        State::Pending => (UNDER_WAY, Ok(text)),
        State::Degraded | State::AtRisk => ("Backup", Err(text)),
    }
}

fn of_redundancy(status: &Status) -> Result<String, String> {
    match (status.folder_state, status.survives) {
        (State::Safe | State::Pending, 0) if status.files == 0 => Ok("there is nothing to back up yet".into()),
        (State::Safe, 0) => Ok("one more friend (`kithfs invite`) would let a holder fail as well".into()),
        (State::Safe | State::Pending, losses @ 1..) => {
            Ok(format!("{} can fail together with this machine", count(losses, "holder")))
        }
        _ => Err(format!("the circle has {}; `kithfs invite` adds one", count(status.members, "machine"))),
    }
}

fn of_peer(peer: &Peer) -> Result<String, String> {
    let name = &peer.name;
    match (peer.path.as_deref(), &peer.obstacle) {
        (Some("relay"), _) => {
            Ok(format!("{name} is reached through a relay, because the routers let no direct way through"))
        }
        (Some(_), _) => Ok(format!("{name} is reached directly")),
        (None, obstacle) => Err(format!(
            "{name} cannot be reached ({}). If it is running, `kithfs doctor` there says whether others can reach it",
            obstacle.as_deref().unwrap_or("it has given no address")
        )),
    }
}
