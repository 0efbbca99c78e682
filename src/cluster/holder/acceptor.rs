//! Takes a fragment that another device offers, and checks it before it is stored.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::writer::Writer;
use crate::circle::Circle;
use crate::cluster::accusations::Accusations;
use crate::cluster::transfer_budget::TransferBudget;
use crate::cluster::wards::is_ward;
use crate::format::ids::{DeviceId, Digest, OwnerId};
use crate::format::manifest::Manifest;
use crate::format::wire::{Offer, Purpose, Refusal, Response};
use crate::fragments::{CrossCheck, Examiner};
use crate::net::connection::{CallError, Exchange};
use crate::net::lanes::{Direction, Lanes};
use crate::policy::room::Admission;
use crate::runtime::Tasks;
use crate::store::fragments::Store;

const SLOW_SENDER_PATIENCE: Duration = Duration::from_secs(60);

pub struct Acceptor {
    pub(super) circle: Arc<Circle>,
    pub(super) lanes: Arc<Lanes>,
    pub(super) store: Arc<Store>,
    pub(super) examiner: Arc<Examiner>,
    pub(super) writer: Arc<Writer>,
    pub(super) accusations: Arc<Accusations>,
    pub(super) budget: TransferBudget,
    pub(super) tasks: Tasks,
}

impl Acceptor {
    /// Returns once the fragment is on disk. `share` is the sender's part of this device's memory.
    pub async fn accept(
        &self,
        exchange: &mut Exchange,
        sender: OwnerId,
        share: &TransferBudget,
        offer: Offer,
        admission: Admission,
    ) -> Result<(), CallError> {
        let purpose = offer.purpose;
        let manifest = self.authorise(sender, &offer).await?;
        let length = manifest.pack.fragment_length();
        // The reserve is only for what an owner writes itself.
        let admission = if purpose == Purpose::Backup { admission } else { Admission::Ordinary };
        let prepare = async {
            self.lanes.admit(Direction::Inward, purpose).await?;
            let slot = self.writer.prepare(&manifest, &offer, admission).await?;
            let turn = self.lanes.queue_to_receive(purpose).await;
            let of_sender = share.take(length, purpose).await;
            let of_device = self.budget.take(length, purpose).await;
            Ok::<_, CallError>((slot, turn, [of_sender, of_device]))
        };
        let (slot, turn, _memory) = exchange.working(prepare).await??;
        exchange.patience = SLOW_SENDER_PATIENCE;
        exchange.send(&Response::Done).await?;
        let bytes = Bytes::from(self.lanes.receive(exchange, length as usize, purpose).await?);
        drop(turn);
        let device = exchange.connection.device;
        let keep = async {
            match self.check(&manifest, &offer, &bytes, device).await {
                CrossCheck::Fits => self.writer.write(&manifest, &offer, bytes, slot).await,
                CrossCheck::Undecided => Err(Refusal::TooFew),
                CrossCheck::Wrong => {
                    self.accuse(device, &manifest);
                    Err(Refusal::Invalid)
                }
            }
        };
        Ok(exchange.working(keep).await??)
    }

    /// The offer's manifest, if its owner signed it and the sender may bring such a fragment.
    async fn authorise(&self, sender: OwnerId, offer: &Offer) -> Result<Manifest, Refusal> {
        let examiner = self.examiner.clone();
        let label = offer.label.clone();
        let verify = move || {
            // The examiner checks the signature.
            let Manifest { owner, pack, .. } = label.manifest.open_trusted().ok()?;
            examiner.examine(owner, pack, Purpose::Repair).manifest(&label)
        };
        let manifest = self.tasks.blocking(verify).await.ok_or(Refusal::Invalid)?;
        // Anyone may repair, but only the owner brings a new pack.
        let is_allowed = match offer.purpose {
            Purpose::Repair | Purpose::Proactive => true,
            Purpose::Backup => sender == manifest.owner && offer.label.is_listed_in(&manifest),
            Purpose::Restore | Purpose::Audit => false,
        };
        if is_allowed && is_ward(&self.circle, manifest.owner) { Ok(manifest) } else { Err(Refusal::Invalid) }
    }

    async fn check(&self, manifest: &Manifest, offer: &Offer, bytes: &Bytes, minter: DeviceId) -> CrossCheck {
        let Offer { label, purpose, witnesses } = offer;
        let hashed = bytes.clone();
        if self.tasks.blocking(move || Digest::of(&hashed)).await != label.hash {
            return CrossCheck::Wrong;
        }
        if label.is_vouched_for(manifest) {
            return CrossCheck::Fits;
        }
        // Every right copy of a whole pack has the hash that the owner vouched for.
        if manifest.pack.needed == 1 {
            return CrossCheck::Wrong;
        }
        // The minter's own word is what is being checked, so it is asked last.
        let mut witnesses = witnesses.clone();
        witnesses.sort_by_key(|witness| (witness.index == label.index, witness.device == minter));
        let purpose = if *purpose == Purpose::Proactive { Purpose::Proactive } else { Purpose::Repair };
        let examination = self.examiner.examine(manifest.owner, manifest.pack, purpose);
        examination.cross_check(label.index, bytes, &witnesses).await
    }

    fn accuse(&self, device: DeviceId, manifest: &Manifest) {
        tracing::warn!("{} offered a wrong fragment of pack {}", self.circle.name_of(device), manifest.pack.id);
        self.accusations.accuse(device);
        // The next heartbeat makes the stewards hear of it.
        self.store.changed.notify_one();
    }
}
