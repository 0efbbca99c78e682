//! Finds what the folder descends from: when it is blank, and after the device's database was rebuilt.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use derive_new::new;

use super::base_trail::BaseTrail;
use super::error::Result;
use super::snapshot::UnsavedPaths;
use super::turn::Turns;
use crate::circle::Peers;
use crate::format::keys::Keys;
use crate::net::Dialer;
use crate::policy::relearning::Relearning;
use crate::repository::history::{
    Adopter, Claims, HealthCheck, History, IndexReader, Orphans, Search, Snapshots, TipSelector,
};
use crate::repository::holders::{HolderStatus, Surveyor};
use crate::repository::index::{Database, Records};
use crate::repository::{ReadError, Wait};
use crate::runtime::{Event, Events, Tasks};
use crate::volume::Volume;

const REDIAL_REST: Duration = Duration::from_secs(5);

/// Gives a blank folder the owner's newest snapshot.
#[derive(new)]
pub struct Checkout {
    volume: Arc<Volume>,
    peers: Arc<Peers>,
    database: Database,
    records: Arc<Records>,
    holders: Arc<HolderStatus>,
    history: Arc<History>,
    tips: Arc<TipSelector>,
    snapshots: Arc<Snapshots>,
    health: Arc<HealthCheck>,
    claims: Arc<Claims>,
    unsaved: Arc<UnsavedPaths>,
}

impl Checkout {
    /// If no snapshot can be read, the folder stays blank.
    pub async fn fill_if_blank(&self) -> Result<()> {
        if !self.volume.is_blank()? {
            return Ok(());
        }
        // Without a trail, it would pass for a folder of format version 1, which descends from this device's last head.
        self.volume.set_base_trail(&[]);
        // These records may be those of a folder whose database was lost.
        self.unsaved.replace(&Default::default());
        self.records.lineage.update(|lineage| {
            lineage.bases.clear();
            lineage.merging = None;
        });
        let newest = match self.snapshots.newest_head() {
            Err(ReadError::Unlisted) => None,
            newest => newest?,
        };
        let Some((id, head, snapshot)) = newest else { return Ok(()) };
        let is_tip = self.history.tips()?.contains(&id);
        self.records.lineage.update(|lineage| {
            lineage.bases = [id].into();
            lineage.recent_indexes.retain(|link| *link != head.index);
            lineage.recent_indexes.push(head.index);
            // A later head may have released some of an older snapshot.
            lineage.needs_audit |= !is_tip;
        });
        self.claims.renew()?;
        self.database.commit().await?;
        self.volume.adopt(&snapshot)?;
        self.volume.set_base_trail(&[id]);
        Ok(self.volume.commit()?)
    }

    /// Whether the folder would show nothing, although holders that are away may have a snapshot.
    pub fn would_look_empty(&self) -> Result<bool> {
        if !self.volume.is_blank()? {
            return Ok(false);
        }
        if self.records.relearning().is_some() && !self.peers.own_holders().is_empty() {
            return Ok(true);
        }
        if self.history.tips()?.is_empty() {
            return Ok(self.health.may_have_unseen_backup(&self.holders.outlook())?);
        }
        Ok(self.tips.is_behind()? || self.health.now()?.unconfirmed_packs > 0)
    }
}

/// Finds the bases again after the device's database was rebuilt.
#[derive(new)]
pub struct Relearner {
    keys: Arc<Keys>,
    volume: Arc<Volume>,
    peers: Arc<Peers>,
    dialer: Arc<Dialer>,
    database: Database,
    trail: Arc<BaseTrail>,
    records: Arc<Records>,
    holders: Arc<HolderStatus>,
    surveyor: Arc<Surveyor>,
    claims: Arc<Claims>,
    index_reader: Arc<IndexReader>,
    orphans: Arc<Orphans>,
    adopter: Arc<Adopter>,
    turns: Arc<Turns>,
    tasks: Tasks,
    events: Events,
}

impl Relearner {
    /// A blank folder descends from nothing, so only the heads are to be learned. Returns whether they are.
    pub async fn begin_with_blank_folder(&self) -> io::Result<bool> {
        if self.records.relearning().is_none() {
            return Ok(false);
        }
        self.records.lineage.update(|lineage| lineage.relearning = Some(Relearning::Heads));
        self.database.commit().await?;
        Ok(true)
    }

    /// Returns whether any member answered.
    pub async fn hear_circle(&self) -> bool {
        self.dialer.reach(REDIAL_REST).await;
        self.peers.own_holders().iter().any(|peer| peer.is_online)
    }

    /// Finds the bases if they were lost.
    pub async fn relearn(self: &Arc<Self>) -> Result<()> {
        if self.records.require_bases().is_ok() {
            return Ok(());
        }
        if !self.hear_circle().await {
            return Err(Wait::Relearning.into());
        }
        self.surveyor.survey_all().await;
        self.index_reader.try_read().await;
        if self.holders.outlook().witnesses.awaits_history {
            return Err(Wait::Relearning.into());
        }
        // Content that was uploaded and evicted before its snapshot was listed only in the lost database.
        self.orphans.search(Search::Everything, |writer| writer == self.keys.device).await?;
        self.adopter.adopt().await?;
        let this = self.clone();
        self.tasks.job(async move || this.settle_bases().await).await
    }

    async fn settle_bases(&self) -> Result<()> {
        let _turn = self.turns.take().await;
        let is_blank = self.volume.is_blank()?;
        let seeks_base = self.records.relearning() == Some(Relearning::Base);
        let base = if seeks_base { self.trail.last_base()? } else { None };
        if seeks_base && base.is_none() && self.holders.outlook().witnesses.unsurveyed > 0 {
            return Err(Wait::Relearning.into());
        }
        self.records.lineage.update(|lineage| {
            if let Some((id, head)) = base {
                lineage.bases = [id].into();
                lineage.recent_indexes = vec![head.index];
            }
            lineage.relearning = if is_blank { None } else { Some(Relearning::Files) };
            lineage.needs_audit = !is_blank;
        });
        self.claims.renew()?;
        self.database.commit().await?;
        self.events.emit(Event::Folder);
        Ok(())
    }
}
