//! `snapshots`: the history, oldest first.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use serde::Serialize;

use super::asking::{self, connect_or_stand_in};
use super::exit::Exit;
use super::output::{Json, note, say, say_json, say_table};
use super::paths::in_volume;
use super::threads::run_async;
use crate::control::answers::History;
use crate::control::{Client, requests};
use crate::disk::home::Home;
use crate::format::text::size;
use crate::repository::history::naming::local;
use crate::repository::tree::diff::compare;
use crate::repository::tree::{VolumePath, node_at};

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

impl Row<'_> {
    fn into_cells(self) -> [String; 6] {
        let remarks = [(self.deleted, "deleted"), (self.checkpoint, "checkpoint"), (self.released, "released")];
        let remarks: Vec<_> = remarks.iter().filter(|(applies, _)| *applies).map(|(_, word)| *word).collect();
        [self.id, self.time, self.device.into(), self.files.to_string(), size(self.bytes), remarks.join(", ")]
    }
}

impl Snapshots {
    pub fn run(self, home: &Home) -> Result<Exit> {
        let path = self.path.as_ref().map(|path| in_volume(home, path)).transpose()?;
        let client = connect_or_stand_in(home)?;
        let mut history = asking::history(&client)?;
        ensure!(
            !(history.lacks_newest && history.snapshots.is_empty()),
            "there are snapshots, but their list cannot be read now"
        );
        if self.released {
            history.released = client.ask(requests::Released {})?;
        }
        run_async(async |_| self.list(&client, &history, path).await)
    }

    async fn list(&self, client: &Client, history: &History, path: Option<VolumePath>) -> Result<Exit> {
        let all = history.all();
        let by_id: HashMap<_, _> = all.iter().map(|(id, snapshot)| (id, snapshot)).collect();
        let time_pattern = if self.format.json { "%Y-%m-%dT%H:%M:%S%:z" } else { "%Y-%m-%d %H:%M:%S" };
        let mut exit = Exit::Done;
        let mut rows = Vec::new();
        for (position, (id, snapshot)) in all.iter().enumerate() {
            let mut deleted = false;
            if let Some(path) = &path {
                // If its parent is forgotten, the one before it stands in.
                let before = all[..position].last().map(|(_, snapshot)| snapshot);
                let parent = snapshot.parents.first().and_then(|parent| by_id.get(parent).copied().or(before));
                let is_listed = match compare(client, parent, snapshot, path, &mut |_, _, _| ControlFlow::Break(()))
                    .await
                {
                    Ok(has_changed) => has_changed,
                    Err(error) => {
                        note(format_args!("warning: snapshot {id} cannot be compared with the one before: {error}"));
                        exit = Exit::Flawed;
                        matches!(node_at(client, snapshot, path).await, Ok(Some(_)))
                    }
                };
                if !is_listed {
                    continue;
                }
                deleted = matches!(node_at(client, snapshot, path).await, Ok(None));
            }
            rows.push(Row {
                deleted,
                released: history.released.iter().any(|(other, _)| other == id),
                id: id.to_string(),
                time: local(snapshot.time).strftime(time_pattern).to_string(),
                device: &snapshot.device_name,
                files: snapshot.files(),
                bytes: snapshot.bytes(),
                checkpoint: snapshot.is_checkpoint,
            });
        }
        if self.format.json {
            say_json(&rows)?;
        } else if !rows.is_empty() {
            say_table(["ID", "TIME", "DEVICE", "FILES", "SIZE", ""], rows.into_iter().map(Row::into_cells))?;
        } else if let Some(path) = path {
            say(format_args!("No snapshot has {path}."))?;
        } else {
            say("There is no snapshot yet.")?;
        }
        Ok(exit)
    }
}
