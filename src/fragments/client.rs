//! The calls to one holder about one fragment.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use crate::format::ids::DeviceId;
use crate::format::inventory::FragmentName;
use crate::format::manifest::FragmentLabel;
use crate::format::proof;
use crate::format::release::Feature;
use crate::format::wire::{Evidence, FragmentSource, Offer, Purpose, Refusal, Request, Response};
use crate::net::Connections;
use crate::net::connection::CallError;
use crate::net::lanes::{Direction, Lanes};
use crate::policy::room::Admission;
use crate::runtime::Tasks;
use crate::store::fragments::Store;

const GET_PATIENCE: Duration = Duration::from_secs(10);
/// A holder's disk may have to wake up and sync.
const PUT_PATIENCE: Duration = Duration::from_secs(60);

pub struct HolderClient {
    pub(super) this_device: DeviceId,
    pub(super) connections: Arc<Connections>,
    pub(super) lanes: Arc<Lanes>,
    pub(super) store: Arc<Store>,
    pub(super) tasks: Tasks,
}

impl HolderClient {
    /// Reads from another device's store or from this one's. Nothing is checked but the length.
    pub async fn fetch_range(
        &self,
        device: DeviceId,
        fragment: FragmentName,
        range: Range<u32>,
        evidence: Evidence,
        purpose: Purpose,
    ) -> Result<(Option<FragmentLabel>, Vec<u8>), CallError> {
        if device == self.this_device {
            let store = self.store.clone();
            return Ok(self.tasks.blocking(move || store.get(fragment, &range, evidence)).await?);
        }
        self.lanes.admit(Direction::Inward, purpose).await?;
        let _turn = self.lanes.queue_to_receive(purpose).await;
        let connection = self.connections.get(device).ok_or(CallError::Lost)?;
        let wanted = range.len() as u32;
        let mut exchange = connection.open(&Request::Get { fragment, range, evidence, purpose }, GET_PATIENCE).await?;
        let Response::Fragment { label, length } = exchange.answer().await? else {
            return Err(Refusal::Damaged.into());
        };
        let may_be_proof = evidence == Evidence::Proof && length <= proof::max_length(wanted);
        if length != wanted && !may_be_proof {
            return Err(Refusal::Damaged.into());
        }
        let bytes = self.lanes.receive(&mut exchange, length as usize, purpose).await?;
        Ok((label, bytes))
    }

    /// Returns once the other device has the fragment on disk.
    pub async fn offer(
        &self,
        device: DeviceId,
        offer: Offer,
        bytes: &[u8],
        admission: Admission,
    ) -> Result<(), CallError> {
        let purpose = offer.purpose;
        self.lanes.admit(Direction::Outward, purpose).await?;
        let connection = self.connections.get(device).ok_or(CallError::Lost)?;
        let uses_reserve = admission == Admission::Reserve && connection.has(Feature::Reserve);
        let request = if uses_reserve { Request::PutInReserve(offer) } else { Request::Put(offer) };
        let mut exchange = connection.open(&request, PUT_PATIENCE).await?;
        exchange.done().await?;
        self.lanes.send(&mut exchange, bytes, purpose).await?;
        exchange.done().await
    }

    /// Asks a holder to check its fragment against `others`. This device believes its own findings at once.
    pub(super) async fn doubt(
        &self,
        device: DeviceId,
        fragment: FragmentName,
        others: Vec<FragmentSource>,
    ) -> Result<(), CallError> {
        if device == self.this_device {
            let store = self.store.clone();
            return Ok(self.tasks.blocking(move || store.mark_damaged(fragment)).await?);
        }
        let connection = self.connections.get(device).ok_or(CallError::Lost)?;
        connection.tell(&Request::Doubt { fragment, others }).await
    }
}
