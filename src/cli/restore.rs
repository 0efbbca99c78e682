//! `restore`: a snapshot, or one path in it, into a directory.

use std::fmt::Display;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use anyhow::{Context, Error, Result, bail, ensure};
use jiff::{Timestamp, ZonedDateTime};

use super::Exit;
use super::client::Client;
use super::output::{Bar, note, say};
use super::paths::in_volume;
use super::setup::expect;
use crate::backup::Progress;
use crate::backup::history::{Listed, by_id, by_time, local, parse_time};
use crate::backup::restore::{self, Setback, Witness};
use crate::backup::tree::{VolumePath, node_at};
use crate::disk::files::shown;
use crate::disk::home::Home;
use crate::format::text::{count, size};
use crate::volume::names::HISTORY_NAME;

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
    #[arg(long, value_name = "TIME", conflicts_with = "snapshot", value_parser = |text: &str| expect(parse_time(text, &ZonedDateTime::now())))]
    at: Option<Timestamp>,
    /// Replace files that differ
    #[arg(long)]
    overwrite: bool,
}

struct Tally {
    bar: Bar,
    files: u64,
    bytes: u64,
    present: u64,
    /// By kind of setback.
    setbacks: [u64; 3],
}

impl Witness for Tally {
    fn advance(&mut self, bytes: u64) {
        self.bar.advance(bytes);
    }

    fn setback(&mut self, kind: Setback, path: &VolumePath, cause: &dyn Display) {
        self.setbacks[kind as usize] += 1;
        let label = match kind {
            Setback::Lost => "not restored",
            Setback::InTheWay => "left as it is",
            Setback::Inexact => "restored, but not exactly",
        };
        self.bar.note(format_args!("{label}: {path}: {cause}"));
    }

    fn restored(&mut self, bytes: u64, was_there: bool) {
        if was_there { self.present += 1 } else { (self.files, self.bytes) = (self.files + 1, self.bytes + bytes) }
    }
}

/// Root may restore from a user's home. That user's files, and their set-id bits, must not become root's.
fn own_account(home: &Home) -> Result<(u32, u32)> {
    let (user, identity) = (rustix::process::geteuid(), std::fs::metadata(home.identity())?);
    let is_anothers = user.is_root() && identity.uid() != 0;
    Ok(if is_anothers {
        (identity.uid(), identity.gid())
    } else {
        (user.as_raw(), rustix::process::getegid().as_raw())
    })
}

impl Restore {
    pub fn run(self, home: &Home) -> Result<Exit> {
        let path = self.path.map(|path| in_volume(home, &path)).transpose()?.unwrap_or_default();
        ensure!(self.to.is_dir() || !self.to.exists(), "--to takes a directory, and {} is not one", shown(&self.to));
        ensure!(
            path.0.first().is_none_or(|name| name != HISTORY_NAME),
            "copy it from .snapshots like any file, or give its usual path with --snapshot ID"
        );
        let (mut client, keys) = (Client::connect_or_stand_in(home)?, home.read_keys()?);
        let history = client.history()?;
        let named = |(id, snapshot): &Listed| (format!("snapshot {id}"), snapshot.clone());
        let (id, snapshot) = &match (&self.snapshot, self.at) {
            (Some(id), _) if !id.trim().eq_ignore_ascii_case("latest") => {
                named(by_id(&history.reaching(&client, std::slice::from_ref(id))?.all(), id).map_err(Error::msg)?)
            }
            _ if history.lacks_newest => bail!(
                "the newest snapshot cannot be read now. Try again when more holders are online, or name an older one with --snapshot"
            ),
            (_, Some(moment)) => named(by_time(&history.snapshots, moment).map_err(Error::msg)?),
            _ => match client
                .merged_tips()
                .context("the machines' snapshots cannot be merged now; name one with --snapshot")?
            {
                Some(merged) => ("the merged snapshots".into(), merged),
                None => named(history.snapshots.last().context("there is no snapshot yet")?),
            },
        };
        let node = node_at(&client, snapshot, &path).with_context(|| format!("{path} cannot be looked up"))?;
        let node =
            node.with_context(|| format!("{path} is not in {id}; `kithfs snapshots PATH` shows when it was there"))?;
        if snapshot.is_checkpoint {
            note(
                "warning: this snapshot was made during a long upload; the files that were not finished are missing, or older",
            );
        }

        let mut tally = Tally { bar: Bar::new(), files: 0, bytes: 0, present: 0, setbacks: [0; 3] };
        let total_bytes = if path.0.is_empty() { snapshot.bytes() } else { node.size() };
        tally.bar.show(Progress { doing: "restoring".into(), done_bytes: 0, total_bytes });
        let (overwrites, own) = (self.overwrite, own_account(home)?);
        let restore = restore::Restore { supplier: &client, keys: &keys, snapshot, overwrites, own };
        restore.run(&node, &path, &self.to, &mut tally).context("the restore stopped; run it again to go on")?;
        let Tally { bar, files, bytes, present, setbacks: [lost, in_the_way, inexact] } = tally;
        drop(bar);

        let (time, there) =
            (local(snapshot.time), if present > 0 { format!(" {present} were there already.") } else { String::new() });
        let time = time.strftime("%Y-%m-%d %H:%M");
        say(format_args!(
            "Restored {}, {}, from {id} of {time} into {}.{there}",
            count(files, "file"),
            size(bytes),
            shown(&self.to)
        ))?;
        ensure!(
            lost == 0,
            "{} could not be restored, for the reasons above. Run this again once they are put right; it keeps the files that are in place",
            count(lost, "path")
        );
        ensure!(
            in_the_way == 0,
            "{} differed and stayed as before; --overwrite replaces files",
            count(in_the_way, "path")
        );
        Ok(if inexact > 0 { Exit::Flawed } else { Exit::Done })
    }
}
