//! `diff`: what differs between two snapshots.

use std::ops::ControlFlow;
use std::path::PathBuf;

use anyhow::{Context, Result};

use super::asking::{self, connect_or_stand_in};
use super::exit::Exit;
use super::output::{Json, say, say_json};
use super::paths::in_volume;
use super::threads::run_async;
use crate::control::Client;
use crate::disk::home::Home;
use crate::format::index::Snapshot;
use crate::repository::history::naming::by_id;
use crate::repository::tree::diff::{Difference, compare};
use crate::repository::tree::{VolumePath, node_at};

#[derive(clap::Args)]
#[command(after_help = "Each line begins with + added, - removed, M content modified, or A attributes changed.")]
pub struct Diff {
    /// A snapshot's id, or its start
    old: String,
    #[arg(default_value = "latest")]
    new: String,
    /// Compare only this path
    path: Option<PathBuf>,
    #[command(flatten)]
    format: Json,
}

impl Diff {
    pub fn run(self, home: &Home) -> Result<Exit> {
        let path = self.path.as_ref().map(|path| in_volume(home, path)).transpose()?.unwrap_or_default();
        let client = connect_or_stand_in(home)?;
        let snapshots = asking::history_with(&client, &[self.old.clone(), self.new.clone()])?.all();
        let (_, old) = by_id(&snapshots, &self.old)?;
        let (_, new) = by_id(&snapshots, &self.new)?;
        run_async(async |_| self.show(&client, old, new, &path).await)
    }

    async fn show(&self, client: &Client, old: &Snapshot, new: &Snapshot, path: &VolumePath) -> Result<Exit> {
        let is_absent = async |snapshot| matches!(node_at(client, snapshot, path).await, Ok(None));
        anyhow::ensure!(!(is_absent(old).await && is_absent(new).await), "{path} is in neither snapshot");
        let mut changes = Vec::new();
        let mut written = Ok(());
        compare(client, Some(old), new, path, &mut |difference, path, node| {
            let is_directory = node.directory().is_some();
            let sign = match difference {
                Difference::Added => '+',
                Difference::Removed => '-',
                Difference::Modified => 'M',
                Difference::Attributes => 'A',
            };
            if self.format.json {
                changes.push(
                    serde_json::json!({ "change": difference, "path": path.to_string(), "directory": is_directory }),
                );
            } else {
                written = say(format_args!("{sign} {path}{}", if is_directory { "/" } else { "" }));
            }
            if written.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })
        .await
        .context("the snapshots cannot be read")?;
        written?;
        if self.format.json {
            say_json(&changes)?;
        }
        Ok(Exit::Done)
    }
}
