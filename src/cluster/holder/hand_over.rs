//! Finds another home for a core fragment. This holder believes in that only once it has seen the proof.

use std::sync::Arc;

use super::witnesses::{Testimony, Witnesses};
use crate::format::ids::DeviceId;
use crate::format::inventory::FragmentName;
use crate::format::wire::{FragmentSource, MAX_NAMED, Offer, Purpose, Refusal, Request};
use crate::fragments::{Delivery, HolderClient, distribute};
use crate::net::Connections;
use crate::net::connection::CallError;
use crate::policy::repair_plan::hand_over::{HandOver, plan};
use crate::policy::room::Admission;
use crate::runtime::{Random, Tasks};
use crate::store::fragments::Store;

pub struct FragmentMover {
    pub(super) this_device: DeviceId,
    pub(super) connections: Arc<Connections>,
    pub(super) client: Arc<HolderClient>,
    pub(super) store: Arc<Store>,
    pub(super) witnesses: Arc<Witnesses>,
    pub(super) tasks: Tasks,
    pub(super) random: Random,
}

impl FragmentMover {
    /// Returns once another holder has this fragment, or one as good, as core.
    pub async fn hand_over(&self, name: FragmentName) -> Result<(), CallError> {
        let store = self.store.clone();
        let (label, bytes) = self.tasks.blocking(move || store.check(name)).await?;
        let pack = label.manifest.open_trusted()?.pack;
        let Testimony { witnesses, mut claimed } = self.witnesses.hear(name, pack).await;
        let planned = plan(&witnesses, pack.code(), pack.fragment_length(), &mut self.random.generator());
        let HandOver::Replace { promotions, takers } = planned else { return Ok(()) };
        for (device, index) in promotions {
            if self.promote(device, FragmentName { index, ..name }).await.is_ok() {
                return Ok(());
            }
        }
        claimed.truncate(MAX_NAMED - 1);
        claimed.push(FragmentSource { device: self.this_device, index: name.index });
        let offer = &Offer { label, purpose: Purpose::Repair, witnesses: claimed };
        let bytes = &bytes;
        let deliver = |index, device| async move {
            let copy = FragmentSource { device, index };
            let is_taken = self.client.offer(device, offer.clone(), bytes, Admission::Ordinary).await.is_ok()
                && self.witnesses.proven(name, pack, vec![copy]).await.contains(&copy);
            if is_taken { Delivery::Taken } else { Delivery::Refused }
        };
        let placed = distribute(vec![name.index], takers, 1, deliver).await;
        if placed.is_empty() { Err(Refusal::Full.into()) } else { Ok(()) }
    }

    async fn promote(&self, device: DeviceId, name: FragmentName) -> Result<(), CallError> {
        let connection = self.connections.get(device).ok_or(CallError::Lost)?;
        connection.ask(&Request::Promote(name)).await.map(drop)
    }
}
