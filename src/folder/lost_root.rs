//! A folder that was given a snapshot cannot be used at all if holders lose that snapshot's top directory before it
//! has been fetched. Such a folder begins again, and takes in the newest snapshot that is left like any other change.

use std::sync::Arc;

use derive_new::new;

use super::error::Result;
use super::notices::Notices;
use super::on_demand::Loader;
use super::turn::Turns;
use crate::repository::history::Claims;
use crate::repository::index::{Database, Records};
use crate::runtime::{Event, Events, Tasks};
use crate::volume::Volume;
use crate::volume::inode::Ino;

#[derive(new)]
pub struct LostRoot {
    volume: Arc<Volume>,
    database: Database,
    records: Arc<Records>,
    claims: Arc<Claims>,
    loader: Arc<Loader>,
    notices: Arc<Notices>,
    turns: Arc<Turns>,
    tasks: Tasks,
    events: Events,
}

impl LostRoot {
    pub async fn begin_again_if_lost(self: &Arc<Self>) -> Result<()> {
        let is_suspect = self.records.losses.get().missing_files > 0 && self.volume.inode(Ino::ROOT)?.is_unloaded();
        if !is_suspect {
            return Ok(());
        }
        let this = self.clone();
        self.tasks.job(async move || this.load_or_begin_again().await).await
    }

    async fn load_or_begin_again(&self) -> Result<()> {
        let turn = self.turns.take().await;
        if !self.loader.load_if_needed(Ino::ROOT).await.is_err_and(|error| error.is_loss()) {
            return Ok(());
        }
        tracing::warn!("no holder has the folder's snapshot any more, so the folder begins again from what is left");
        // The bases go first. With them, an empty folder would pass for the deletion of everything.
        self.records.lineage.update(|lineage| {
            lineage.bases.clear();
            lineage.merging = None;
        });
        self.claims.renew()?;
        self.database.commit().await?;
        self.volume.set_base_trail(&[]);
        self.volume.disown()?;
        self.volume.commit()?;
        self.records.losses.update(|losses| losses.missing_files = 0);
        self.database.commit().await?;
        drop(turn);
        self.notices.send(Ino::ROOT, None);
        self.events.emit(Event::Folder);
        Ok(())
    }
}
