//! The calls to one holder: for a range of a fragment, to store one, and for the changes in its inventory.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::blocking;
use super::remote::Remote;
use crate::format::ids::DeviceId;
use crate::format::inventory::{Digests, FragmentName, Item, MAX_BUCKET_ITEMS};
use crate::format::manifest::FragmentLabel;
use crate::format::proof;
use crate::format::release::Feature;
use crate::format::wire::{Evidence, MAX_LISTED_BUCKETS, Offer, Purpose, Refusal, Request, Response, Scope, Summary};
use crate::net::connection::{CallError, Connection};
use crate::policy::room::Admission;

const PATIENCE: Duration = Duration::from_secs(10);
/// Long enough for a holder's disk to wake up and sync.
const PUT_PATIENCE: Duration = Duration::from_secs(60);

/// Each bucket that differed, with all that is in it now.
pub type Changes = Vec<(u8, Vec<Item>)>;

impl Remote {
    /// From another device's store or from this one's. Nothing is checked but the length.
    pub async fn fetch_range(
        &self,
        device: DeviceId,
        fragment: FragmentName,
        range: Range<u32>,
        evidence: Evidence,
        purpose: Purpose,
    ) -> Result<(Option<FragmentLabel>, Vec<u8>), CallError> {
        if device == self.keys.device {
            let store = self.store.clone();
            return Ok(blocking(move || store.get(fragment, &range, evidence)).await?);
        }
        self.net.lanes.admit(false, purpose).await?;
        let _turn = self.net.lanes.queue_to_receive(purpose).await;
        let (connection, wanted) = (self.net.connection(device).ok_or(CallError::Lost)?, range.len() as u32);
        let mut exchange = connection.open(&Request::Get { fragment, range, evidence, purpose }, PATIENCE).await?;
        match exchange.answer().await? {
            Response::Fragment { label, length }
                if length == wanted || (evidence == Evidence::Proof && length <= proof::max_length(wanted)) =>
            {
                Ok((label, self.net.lanes.receive(&mut exchange, length as usize, purpose).await?))
            }
            _ => Err(Refusal::Damaged.into()),
        }
    }

    /// Returns once the other device has the fragment on disk.
    pub async fn offer(&self, device: DeviceId, offer: Offer, bytes: &[u8]) -> Result<(), CallError> {
        self.offer_on(Admission::Ordinary, device, offer, bytes).await
    }

    pub async fn offer_on(
        &self,
        admission: Admission,
        device: DeviceId,
        offer: Offer,
        bytes: &[u8],
    ) -> Result<(), CallError> {
        let purpose = offer.purpose;
        self.net.lanes.admit(true, purpose).await?;
        let connection = self.net.connection(device).ok_or(CallError::Lost)?;
        let uses_reserve = admission == Admission::Reserve && connection.has(Feature::Reserve);
        let request = if uses_reserve { Request::PutInReserve(offer) } else { Request::Put(offer) };
        let mut exchange = connection.open(&request, PUT_PATIENCE).await?;
        exchange.done().await?;
        self.net.lanes.send(&mut exchange, bytes, purpose).await?;
        exchange.done().await
    }
}

/// Brings a copy of an inventory up to date, fetching only the buckets whose digests differ.
pub async fn pull(connection: &Arc<Connection>, scope: Scope, ours: &Digests) -> Result<(Summary, Changes), CallError> {
    let Response::Summary(summary) =
        connection.open(&Request::Survey { scope, known: ours.root() }, PATIENCE).await?.answer().await?
    else {
        return Err(CallError::UNEXPECTED);
    };
    let mut changes = Changes::new();
    for buckets in
        summary.digests.as_ref().map(|theirs| ours.differing(theirs)).unwrap_or_default().chunks(MAX_LISTED_BUCKETS)
    {
        let Response::Items(items) = connection.ask(&Request::List { scope, buckets: buckets.to_vec() }).await? else {
            return Err(CallError::UNEXPECTED);
        };
        changes.extend(by_bucket(buckets, &items));
    }
    Ok((summary, changes))
}

pub fn by_bucket(buckets: &[u8], items: &[Item]) -> Changes {
    let of = |bucket: u8| {
        let mut listed: Vec<_> =
            items.iter().filter(|item| item.name.pack.bucket() == bucket).take(MAX_BUCKET_ITEMS).copied().collect();
        listed.sort_by_key(|item| item.name);
        listed.dedup_by_key(|item| item.name);
        listed
    };
    buckets.iter().map(|&bucket| (bucket, of(bucket))).collect()
}
