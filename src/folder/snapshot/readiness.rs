//! Whether the circle can take a round now, and what must be learned from it first.

use std::sync::Arc;

use derive_new::new;

use crate::folder::error::Result;
use crate::format::manifest::PackRef;
use crate::policy::room::Admission;
use crate::policy::rounds::Round;
use crate::repository::Wait;
use crate::repository::history::IndexReader;
use crate::repository::holders::{HolderStatus, Outlook, Placement, Surveyor};
use crate::repository::index::Records;
use crate::repository::read::REDIAL_REST;
use crate::repository::write::PackUploader;
use crate::volume::Volume;

#[derive(new)]
pub struct Readiness {
    volume: Arc<Volume>,
    records: Arc<Records>,
    holders: Arc<HolderStatus>,
    placement: Arc<Placement>,
    surveyor: Arc<Surveyor>,
    index_reader: Arc<IndexReader>,
    uploader: Arc<PackUploader>,
}

impl Readiness {
    /// Fails while traffic is held, or while this device does not know what its folder descends from.
    pub fn require_unheld_with_bases(&self) -> std::result::Result<(), Wait> {
        self.placement.require_unheld()?;
        self.records.require_bases()
    }

    fn may_upload(&self) -> bool {
        self.require_unheld_with_bases().is_ok() && self.placement.require_membership().is_ok()
    }

    fn has_takers(&self, outlook: &Outlook, wanted: u8) -> bool {
        self.placement.small_pack_takers(outlook, Admission::Ordinary) >= wanted.into()
    }

    /// Whether new packs would get all of their fragments at once, with no earlier pack waiting.
    pub fn can_upload_in_full(&self, outlook: &Outlook) -> bool {
        self.may_upload() && self.has_takers(outlook, outlook.plan.data.total) && !self.uploader.has_unplaced()
    }

    /// Whether the circle is too full for an ordinary round, and keeps a reserve for recording deletions.
    pub fn has_only_reserve(&self) -> bool {
        let outlook = self.holders.outlook();
        let needed = usize::from(outlook.plan.data.needed);
        let is_full = self.placement.full_pack_takers(&outlook) < needed;
        is_full && self.placement.small_pack_takers(&outlook, Admission::Reserve) >= needed && self.may_upload()
    }

    /// Returns once enough holders can take a round, and the packs that the last one left are placed.
    pub async fn prepare(&self, round: Round) -> Result<()> {
        self.require_unheld_with_bases()?;
        let outlook = self.holders.outlook();
        // Nothing is given up for lost before its holders were tried again.
        if round == Round::Recheck || !self.has_takers(&outlook, outlook.plan.data.total) {
            tracing::debug!("asking the holders first");
            self.surveyor.dial_and_survey(REDIAL_REST).await;
        }
        // Another device's prune may have moved chunks.
        self.index_reader.try_read_new().await?;
        let needs_audit = self.records.lineage.read(|lineage| lineage.needs_audit);
        if needs_audit
            && self.volume.totals().pending_bytes > 0
            && let Err(error) = self.index_reader.read_with_released().await
        {
            tracing::debug!("a released index file cannot be read: {error}");
        }

        let outlook = self.holders.outlook();
        let needed = outlook.plan.data.needed;
        self.placement.require_membership()?;
        if !self.has_takers(&outlook, needed) {
            return Err(self.placement.shortage(needed, 0).into());
        }
        // A pack whose content has been deleted meanwhile must not stand in the way of the rest.
        let is_wanted =
            |pack: PackRef| u64::from(pack.length) <= 2 * self.volume.totals().pending_bytes && pack.needed <= needed;
        Ok(self.uploader.upload_unplaced(is_wanted).await?)
    }
}
