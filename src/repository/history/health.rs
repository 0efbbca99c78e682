//! Gathers how many copies every pack and the head have. `policy::verdict` says whether that is safe.

use std::io;
use std::sync::Arc;

use derive_new::new;

use super::log::{History, tips_digest};
use crate::circle::Circle;
use crate::format::ids::{DeviceId, OwnerId};
use crate::repository::holders::{HolderStatus, Outlook};
use crate::repository::index::{HolderRecords, Packs, Records};

pub type Health = crate::policy::health::Health<DeviceId>;

#[derive(new)]
pub struct HealthCheck {
    owner: OwnerId,
    circle: Arc<Circle>,
    packs: Arc<Packs>,
    records: Arc<Records>,
    holder_records: Arc<HolderRecords>,
    holders: Arc<HolderStatus>,
    history: Arc<History>,
}

impl HealthCheck {
    pub fn now(&self) -> io::Result<Health> {
        self.under(&self.holders.outlook())
    }

    pub fn under(&self, outlook: &Outlook) -> io::Result<Health> {
        let mut health = Health::default();
        self.packs.each_in_use(|pack, state| {
            if !state.is_written_off {
                health.add(&outlook.witnesses, &outlook.pack(pack, state));
            }
        });
        // This is read after the packs, because a pack is written off only once the files that it took are counted.
        health.missing_files = self.records.losses.read(|losses| losses.missing_files);
        health.is_relearning = self.records.relearning().is_some();
        health.has_unread_index = !self.history.has_read_indexes()? || self.may_have_unseen_backup(outlook)?;
        let tips = self.history.tips()?;
        if !tips.is_empty() {
            let digest = Some(tips_digest(&tips));
            let records = self.holder_records.all();
            let keepers = records
                .iter()
                .filter(|&(&device, record)| record.tips == digest && outlook.witnesses.is_recent(device));
            let losses = usize::from(outlook.plan.data.total - outlook.plan.data.needed);
            health.head_copies = Some((keepers.count(), outlook.holders.len().min(losses + 1)));
        }
        Ok(health)
    }

    /// Whether an earlier device of this owner may have left a backup with members that have never answered this one.
    pub fn may_have_unseen_backup(&self, outlook: &Outlook) -> io::Result<bool> {
        let is_recovered = self.circle.roster().devices_of(self.owner).len() > 1;
        Ok(is_recovered && outlook.witnesses.unsurveyed > 0 && self.history.tips()?.is_empty())
    }
}
