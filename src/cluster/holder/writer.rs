//! Puts a checked fragment into the store, after making room for it.

use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::{Semaphore, watch};

use super::evictor::Evictor;
use super::reserve::Reserve;
use crate::circle::Circle;
use crate::cluster::wards::has_ended;
use crate::format::ids::Digest;
use crate::format::inventory::{FragmentName, Rank};
use crate::format::manifest::Manifest;
use crate::format::wire::{Offer, Refusal};
use crate::heads::Heads;
use crate::policy::room::Admission;
use crate::runtime::Tasks;
use crate::settings::Settings;
use crate::store::fragments::{Store, cost_of};

/// Where an offered fragment is to go.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Slot {
    /// The very same fragment is there already, as after an answer that was lost.
    Filled,
    Free,
    /// It goes into the reserve, as long as its owner then has no more than this here.
    InReserve {
        ceiling: u64,
    },
}

pub struct Writer {
    pub(super) circle: Arc<Circle>,
    pub(super) heads: Heads,
    pub(super) store: Arc<Store>,
    pub(super) evictor: Arc<Evictor>,
    pub(super) reserve: Arc<Reserve>,
    pub(super) proving: Arc<Semaphore>,
    pub(super) settings: watch::Receiver<Settings>,
    pub(super) tasks: Tasks,
}

impl Writer {
    /// Makes room, before any of the fragment's bytes are sent.
    pub async fn prepare(&self, manifest: &Manifest, offer: &Offer, admission: Admission) -> Result<Slot, Refusal> {
        let owner = manifest.owner;
        if has_ended(&self.circle, &self.heads, owner, manifest.pack.id) {
            return Err(Refusal::Ended);
        }
        let cost = cost_of(manifest.pack.fragment_length(), &offer.label);
        match self.prepare_ordinary(manifest, offer, cost).await {
            Err(Refusal::Full) if admission == Admission::Reserve => {
                let reserve = self.reserve.clone();
                let ceiling = self.tasks.blocking(move || reserve.ceiling(owner, cost)).await?;
                Ok(Slot::InReserve { ceiling })
            }
            prepared => prepared,
        }
    }

    async fn prepare_ordinary(&self, manifest: &Manifest, offer: &Offer, cost: u64) -> Result<Slot, Refusal> {
        let rank = offer.purpose.rank();
        match self.in_the_way(manifest, rank).await? {
            Some(held) if held == (offer.label.index, offer.label.hash) => Ok(Slot::Filled),
            Some(_) => Err(Refusal::Occupied),
            None => {
                self.evictor.make_room(manifest.owner, manifest.pack.id, cost, rank).await?;
                Ok(Slot::Free)
            }
        }
    }

    /// The index and hash of a sound fragment of the pack that a new one of `rank` may not replace.
    async fn in_the_way(&self, manifest: &Manifest, rank: Rank) -> Result<Option<(u8, Digest)>, Refusal> {
        let store = self.store.clone();
        let owner = manifest.owner;
        let pack = manifest.pack.id;
        let _proving = self.proving.acquire().await;
        let look = move || {
            let held = store.held(owner, pack)?.filter(|&(_, held)| held == Rank::Core || held == rank);
            let sound = held.and_then(|(index, _)| store.check(FragmentName { owner, pack, index }).ok());
            Ok(sound.map(|(label, _)| (label.index, label.hash)))
        };
        self.tasks.blocking(look).await
    }

    /// Returns once the fragment is on disk.
    pub async fn write(&self, manifest: &Manifest, offer: &Offer, bytes: Bytes, slot: Slot) -> Result<(), Refusal> {
        let ceiling = match slot {
            Slot::Filled => return Ok(()),
            Slot::Free => None,
            Slot::InReserve { ceiling } => Some(ceiling),
        };
        match self.put(manifest, offer, bytes.clone(), ceiling).await {
            // A spare fragment may have taken the room while this one was on its way.
            Err(Refusal::Full) if offer.purpose.rank() == Rank::Core => {
                match self.prepare(manifest, offer, Admission::Ordinary).await? {
                    Slot::Filled => Ok(()),
                    _ => self.put(manifest, offer, bytes, ceiling).await,
                }
            }
            outcome => outcome,
        }
    }

    async fn put(&self, manifest: &Manifest, offer: &Offer, bytes: Bytes, ceiling: Option<u64>) -> Result<(), Refusal> {
        let store = self.store.clone();
        let reserve = self.reserve.clone();
        let settings = self.settings.borrow().clone();
        let manifest = manifest.clone();
        let offer = offer.clone();
        let put = move || {
            store.put(&manifest, &offer.label, &bytes, offer.purpose, &settings, ceiling)?;
            if ceiling.is_none() {
                reserve.reset(manifest.owner);
            }
            Ok(())
        };
        self.tasks.blocking(put).await
    }
}
