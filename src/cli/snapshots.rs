//! `snapshots`: the history, oldest first.

use std::ops::ControlFlow;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use serde::Serialize;

use super::Exit;
use super::client::Client;
use super::output::{Json, note, say, say_json, say_table};
use super::paths::in_volume;
use crate::backup::diff::compare;
use crate::backup::history::{Listed, local};
use crate::backup::tree::node_at;
use crate::disk::home::Home;
use crate::format::text::size;

#[derive(clap::Args)]
pub struct Snapshots {
    /// List only the snapshots in which this path changed
    path: Option<PathBuf>,
    /// Add the forgotten ones that holders still have
    #[arg(long)]
    released: bool,
    #[command(flatten)]
    format: Json,
}

#[derive(Serialize)]
struct Row<'a> {
    id: String,
    time: String,
    device: &'a str,
    files: u64,
    bytes: u64,
    checkpoint: bool,
    /// The path that was asked for is not in it.
    deleted: bool,
    released: bool,
}

impl Snapshots {
    pub fn run(self, home: &Home) -> Result<Exit> {
        let path = self.path.map(|path| in_volume(home, &path)).transpose()?;
        let client = Client::connect_or_stand_in(home)?;
        let history = client.history()?;
        ensure!(
            !(history.lacks_newest && history.snapshots.is_empty()),
            "there are snapshots, but their list cannot be read now"
        );
        let history = if self.released { history.with_released(&client)? } else { history };
        let (all, mut listed) = (history.all(), Vec::<(&Listed, bool)>::new());
        let by_id: std::collections::HashMap<_, _> = all.iter().map(|(id, snapshot)| (id, snapshot)).collect();
        let mut exit = Exit::Done;
        for (at, entry @ (id, snapshot)) in all.iter().enumerate() {
            // If its parent is forgotten, the one before it stands in.
            let before = || all[..at].last().map(|(_, snapshot)| snapshot);
            let parent = snapshot.parents.first().and_then(|parent| by_id.get(parent).copied().or_else(before));
            let has_changed = |path| compare(&client, parent, snapshot, path, &mut |_, _, _| ControlFlow::Break(()));
            let is_listed = path.as_ref().map_or(Ok(true), has_changed).unwrap_or_else(|error| {
                note(format_args!("warning: snapshot {id} cannot be compared with the one before: {error}"));
                exit = Exit::Flawed;
                path.as_ref().is_some_and(|path| matches!(node_at(&client, snapshot, path), Ok(Some(_))))
            });
            if is_listed {
                listed.push((
                    entry,
                    path.as_ref().is_some_and(|path| matches!(node_at(&client, snapshot, path), Ok(None))),
                ));
            }
        }
        let rows = listed.iter().map(|&((id, it), deleted)| Row {
            deleted,
            released: history.released.iter().any(|(other, _)| other == id),
            id: id.to_string(),
            time: local(it.time)
                .strftime(if self.format.json { "%Y-%m-%dT%H:%M:%S%:z" } else { "%Y-%m-%d %H:%M:%S" })
                .to_string(),
            device: &it.device_name,
            files: it.files(),
            bytes: it.bytes(),
            checkpoint: it.is_checkpoint,
        });
        let cells = |row: Row| {
            let remarks = [(row.deleted, "deleted"), (row.checkpoint, "checkpoint"), (row.released, "released")];
            let remarks: Vec<_> = remarks.iter().filter(|(applies, _)| *applies).map(|(_, word)| *word).collect();
            [row.id, row.time, row.device.into(), row.files.to_string(), size(row.bytes), remarks.join(", ")]
        };
        match path {
            _ if self.format.json => say_json(&rows.collect::<Vec<_>>())?,
            Some(path) if listed.is_empty() => say(format_args!("No snapshot has {path}."))?,
            None if listed.is_empty() => say("There is no snapshot yet.")?,
            _ => say_table(["ID", "TIME", "DEVICE", "FILES", "SIZE", ""], rows.map(cells))?,
        }
        Ok(exit)
    }
}
