//! `restore`: a snapshot, or one path in it, into a directory.

use std::fmt::Display;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use jiff::Timestamp;

use super::asking::{self, connect_or_stand_in};
use super::exit::Exit;
use super::output::{Bar, note, say};
use super::paths::in_volume;
use super::setup::expect;
use super::threads::run_async;
use crate::control::answers::Newest;
use crate::control::{Client, requests};
use crate::disk::files::shown;
use crate::disk::home::Home;
use crate::format::index::Snapshot;
use crate::format::text::{count, names, size};
use crate::repository::history::naming::{by_id, by_time, local, parse_time};
use crate::repository::tree::{VolumePath, node_at};
use crate::restore::{self, Listener, Overwrite, Setback, restore_older};
use crate::runtime::{Clock, Progress, Tasks};
use crate::volume::names::HISTORY_NAME;

/// An older version is sought for this many of the paths that could not be restored. All of them are named.
const MAX_OLDER_VERSIONS: usize = 100_000;

/// The snapshot to restore from.
struct Choice {
    /// What the messages call it.
    title: String,
    snapshot: Snapshot,
    /// It is not the one that was asked for, since that cannot be read.
    is_older: bool,
    /// The members that do not answer, if the newest was asked for.
    offline: Option<Vec<String>>,
}

#[derive(clap::Args)]
pub struct Restore {
    /// Restore only this, as DIR/its last name
    path: Option<PathBuf>,
    /// The directory to write into
    #[arg(long, value_name = "DIR")]
    to: PathBuf,
    /// From this snapshot, not the newest
    #[arg(long, value_name = "ID")]
    snapshot: Option<String>,
    /// As it was at a time, such as "2 days ago" or "2026-03-01 14:30"
    #[arg(long, value_name = "TIME", conflicts_with = "snapshot", value_parser = |text: &str| expect(parse_time(text, &local(Clock::System.time()))))]
    at: Option<Timestamp>,
    /// Replace files that differ
    #[arg(long)]
    overwrite: bool,
}

#[derive(Default)]
struct Counts {
    files: u64,
    bytes: u64,
    /// The files that were there already.
    present: u64,
    lost: u64,
    in_the_way: u64,
    inexact: u64,
    /// The paths that were not restored, up to a limit.
    lost_paths: Vec<VolumePath>,
}

struct Tally {
    bar: Bar,
    counts: Counts,
}

impl Listener for Tally {
    fn advance(&mut self, bytes: u64) {
        self.bar.advance(bytes);
    }

    fn setback(&mut self, kind: Setback, path: &VolumePath, cause: &dyn Display) {
        match kind {
            Setback::Lost => self.counts.lost += 1,
            Setback::InTheWay => self.counts.in_the_way += 1,
            Setback::Inexact => self.counts.inexact += 1,
        }
        if kind == Setback::Lost && self.counts.lost_paths.len() < MAX_OLDER_VERSIONS {
            self.counts.lost_paths.push(path.clone());
        }
        let label = match kind {
            Setback::Lost => "not restored",
            Setback::InTheWay => "left as it is",
            Setback::Inexact => "restored, but not exactly",
        };
        self.bar.note(format_args!("{label}: {path}: {cause}"));
    }

    fn restored(&mut self, bytes: u64) {
        self.counts.files += 1;
        self.counts.bytes += bytes;
    }

    fn kept(&mut self, _: u64) {
        self.counts.present += 1;
    }
}

/// Root may restore from a user's home. That user's files, and their set-id bits, must not become root's.
fn own_account(home: &Home) -> Result<(u32, u32)> {
    let user = rustix::process::geteuid();
    let identity = std::fs::metadata(home.identity())?;
    let is_anothers = user.is_root() && identity.uid() != 0;
    Ok(if is_anothers {
        (identity.uid(), identity.gid())
    } else {
        (user.as_raw(), rustix::process::getegid().as_raw())
    })
}

fn choose_newest(client: &mut Client) -> Result<Choice> {
    let Newest { snapshot, merged, shortfall, offline, .. } = asking::newest(client)?;
    let (title, snapshot) = match (merged, snapshot, &shortfall) {
        (Some(merged), ..) => ("the merged snapshots".into(), merged.snapshot),
        (None, Some((id, snapshot)), _) => (format!("snapshot {id}"), snapshot),
        (None, None, Some(shortfall)) => bail!("{shortfall}"),
        (None, None, None) if offline.is_empty() => bail!("there is no snapshot yet"),
        (None, None, None) => {
            bail!("no member that answered has a snapshot; ask for {} to be switched on", names(&offline))
        }
    };
    if let Some(shortfall) = &shortfall {
        note(format_args!("warning: {shortfall}. This restores the newest that can be read"));
    } else if !offline.is_empty() && client.is_standing_in() {
        note(format_args!("note: no answer from {}, so this may not be the newest snapshot", names(&offline)));
    }
    Ok(Choice { title, snapshot, is_older: shortfall.is_some(), offline: Some(offline) })
}

/// Returns how many of the paths that were not restored are there now, in an older version.
async fn bring_older_versions(
    client: &Client,
    restore: &restore::Restore<'_>,
    top: &VolumePath,
    to: &Path,
    lost: &[VolumePath],
    tasks: &Tasks,
) -> Result<u64> {
    let history = client.ask(requests::History {})?;
    let restored = restore_older(restore, top, to, lost, &history.snapshots, tasks).await?;
    for (path, (id, snapshot)) in &restored {
        let time = local(snapshot.time).strftime("%Y-%m-%d %H:%M").to_string();
        note(format_args!("restored in an older version: {path}: from snapshot {id} of {time}"));
    }
    Ok(restored.len() as u64)
}

impl Restore {
    fn choose(&self, client: &mut Client) -> Result<Choice> {
        let named = self.snapshot.as_ref().filter(|id| !id.trim().eq_ignore_ascii_case("latest"));
        let (id, snapshot) = match (named, self.at) {
            (Some(id), _) => {
                let history = asking::history_with(client, std::slice::from_ref(id))?;
                by_id(&history.all(), id)?.clone()
            }
            (None, Some(moment)) => {
                let history = asking::history(client)?;
                let found = by_time(&history.snapshots, moment)?;
                // The snapshots that cannot be read come after the last that is listed, and their times are not known.
                if history.lacks_newest && Some(found) == history.snapshots.last() {
                    return Ok(Choice { offline: None, ..choose_newest(client)? });
                }
                found.clone()
            }
            (None, None) => return choose_newest(client),
        };
        Ok(Choice { title: format!("snapshot {id}"), snapshot, is_older: false, offline: None })
    }

    pub fn run(self, home: &Home) -> Result<Exit> {
        let path = self.path.as_ref().map(|path| in_volume(home, path)).transpose()?.unwrap_or_default();
        ensure!(self.to.is_dir() || !self.to.exists(), "--to takes a directory, and {} is not one", shown(&self.to));
        ensure!(
            path.0.first().is_none_or(|name| name != HISTORY_NAME),
            "copy it from .snapshots like any file, or give its usual path with --snapshot ID"
        );
        let mut client = connect_or_stand_in(home)?;
        let choice = self.choose(&mut client)?;
        run_async(async |runtime| self.restore(home, &client, &choice, path, &runtime.tasks).await)
    }

    async fn restore(
        &self,
        home: &Home,
        client: &Client,
        choice: &Choice,
        path: VolumePath,
        tasks: &Tasks,
    ) -> Result<Exit> {
        let keys = home.read_keys()?;
        let Choice { title, snapshot, is_older, offline } = choice;
        let node = node_at(client, snapshot, &path).await.with_context(|| format!("{path} cannot be looked up"))?;
        let node =
            node.with_context(|| format!("{path} is not in {title}; `kithfs snapshots PATH` shows when it was there"))?;
        if snapshot.is_checkpoint {
            note(
                "warning: this snapshot was made during a long upload; the files that were not finished are missing, or older",
            );
        }

        let mut tally = Tally { bar: Bar::new(), counts: Counts::default() };
        let total_bytes = if path.0.is_empty() { snapshot.bytes() } else { node.size() };
        tally.bar.show(Progress { doing: "restoring".into(), done_bytes: 0, total_bytes });
        let own = own_account(home)?;
        let overwrite = if self.overwrite { Overwrite::Files } else { Overwrite::Never };
        let job = restore::Restore { chunks: client, keys: &keys, snapshot, overwrite, own };
        let outcome = restore::restore(&job, &node, &path, &self.to, tasks, &mut tally).await;
        outcome.context("the restore stopped; run it again to go on")?;
        drop(tally.bar);
        let Counts { files, bytes, present, lost, in_the_way, inexact, lost_paths } = tally.counts;
        let older = match offline {
            Some(_) if lost > 0 => bring_older_versions(client, &job, &path, &self.to, &lost_paths, tasks).await?,
            _ => 0,
        };

        let time = local(snapshot.time).strftime("%Y-%m-%d %H:%M").to_string();
        let there = if present > 0 { format!(" {present} were there already.") } else { String::new() };
        say(format_args!(
            "Restored {}, {}, from {title} of {time} into {}.{there}",
            count(files, "file"),
            size(bytes),
            shown(&self.to)
        ))?;
        if let Some(offline) = offline.as_ref().filter(|offline| lost > 0 && !offline.is_empty()) {
            note(format_args!("What is missing may be on {}; ask for that to be switched on.", names(offline)));
        }
        if *is_older || older > 0 {
            note(
                "Some files are older than the newest backup. Once that can be read, run this again with --overwrite.",
            );
        }
        ensure!(
            lost == older,
            "{} could not be restored, for the reasons above. Run this again once they are put right; it keeps the files that are in place",
            count(lost - older, "path")
        );
        ensure!(
            in_the_way == 0,
            "{} differed and stayed as before; --overwrite replaces files",
            count(in_the_way, "path")
        );
        Ok(if inexact > 0 || older > 0 || *is_older { Exit::Flawed } else { Exit::Done })
    }
}
