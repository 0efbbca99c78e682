//! Codes a pack into fragments, and puts them on holders.

use std::sync::Arc;

use bytes::Bytes;
use derive_new::new;

use crate::circle::Circle;
use crate::format::FormatError;
use crate::format::erasure::{self, Parts};
use crate::format::ids::{DeviceId, Digest, PackId};
use crate::format::inventory::Rank;
use crate::format::keys::Keys;
use crate::format::manifest::{FragmentLabel, Manifest, PackRef};
use crate::format::record::Signed;
use crate::format::wire::{FragmentSource, Offer, Purpose, Refusal};
use crate::fragments::{Delivery, HolderClient, distribute};
use crate::net::Connections;
use crate::net::connection::CallError;
use crate::policy::repair_plan::{self, Held, RepairPlan};
use crate::policy::room::Admission;
use crate::repository::error::Result;
use crate::repository::holders::{HolderStatus, Placement, Surveyor};
use crate::repository::index::{Index, Packs, PreparedPack, UnplacedPacks, Writer};
use crate::runtime::Tasks;

/// A pack's fragments from the first on, each with its hash, and the manifest that vouches for them.
struct Coded {
    pack: PackId,
    manifest: Signed<Manifest>,
    fragments: Vec<(Digest, Bytes)>,
}

impl Coded {
    /// It blocks.
    fn new(keys: &Keys, pack: PackRef, parts: &Parts, last_index: u8) -> std::result::Result<Self, FormatError> {
        let indexes: Vec<_> = (0..=last_index).collect();
        let hash = |index: usize, bytes: &Bytes| match parts.hashes[..] {
            [of_every_copy] => of_every_copy,
            _ => parts.hashes.get(index).copied().unwrap_or_else(|| Digest::of(bytes)),
        };
        let derived = erasure::derive(pack.needed, &parts.fragments, &indexes)?;
        let fragments: Vec<_> =
            derived.into_iter().enumerate().map(|(index, bytes)| (hash(index, &bytes), bytes)).collect();
        let hashes = fragments.iter().map(|(hash, _)| *hash).collect();
        let manifest = keys.sign(&Manifest { owner: keys.owner, device: keys.device, pack, hashes });
        Ok(Self { pack: pack.id, manifest, fragments })
    }
}

#[derive(new)]
pub struct PackUploader {
    keys: Arc<Keys>,
    circle: Arc<Circle>,
    connections: Arc<Connections>,
    client: Arc<HolderClient>,
    packs: Arc<Packs>,
    index: Arc<Index>,
    unplaced: Arc<UnplacedPacks>,
    holders: Arc<HolderStatus>,
    placement: Arc<Placement>,
    surveyor: Arc<Surveyor>,
    tasks: Tasks,
}

impl PackUploader {
    /// Places a pack and makes its chunks known, or keeps it for the next round.
    pub async fn upload(&self, prepared: Arc<PreparedPack>) -> Result<()> {
        if let Err(error) = self.place(&prepared).await {
            // An ordinary round must not draw on the reserve, or wait behind a pack that did not fit there.
            if prepared.admission == Admission::Ordinary {
                self.unplaced.push(prepared);
            }
            return Err(error);
        }
        let index = self.index.clone();
        Ok(self.tasks.blocking(move || index.add_pack(prepared.pack, &prepared.table, Writer::ThisDevice)).await?)
    }

    /// Tries again the packs that too few holders took. Those that are not `is_wanted` are dropped.
    pub async fn upload_unplaced(&self, is_wanted: impl Fn(PackRef) -> bool) -> Result<()> {
        while let Some(prepared) = self.unplaced.pop() {
            let has_current_key = self.keys.current().is_some_and(|(epoch, _)| epoch == prepared.pack.epoch);
            if has_current_key && is_wanted(prepared.pack) {
                self.upload(prepared).await?;
            }
        }
        Ok(())
    }

    pub fn has_unplaced(&self) -> bool {
        !self.unplaced.is_empty()
    }

    /// Places a new pack. It succeeds if the pack can be read back, even below its target.
    pub async fn place(&self, prepared: &PreparedPack) -> Result<()> {
        let pack = prepared.pack;
        self.add_fragments(pack, prepared.parts.clone(), pack.total.into(), Purpose::Backup, prepared.admission)
            .await?;
        let placed = self.holders.outlook().fragments(pack, &self.packs.get(pack.id)).len();
        tracing::debug!(pack = %pack.id, bytes = pack.length, placed, needed = pack.needed, total = pack.total, "uploaded");
        self.packs.change(pack.id, |state| state.is_unfinished = placed < pack.total.into());
        if placed < pack.needed.into() {
            return Err(self.placement.shortage(pack.needed, pack.fragment_length()).into());
        }
        Ok(())
    }

    /// Adds fragments until the pack has `target`, or no holder is left to take one.
    pub async fn add_fragments(
        &self,
        pack: PackRef,
        parts: Parts,
        target: usize,
        purpose: Purpose,
        admission: Admission,
    ) -> Result<()> {
        let RepairPlan { indexes, takers, .. } = self.plan(pack, target, admission);
        let Some(&highest) = indexes.iter().max() else { return Ok(()) };
        let keys = self.keys.clone();
        let coded = self.tasks.blocking(move || Coded::new(&keys, pack, &parts, highest.max(pack.total - 1))).await?;
        let at_once = indexes.len();
        let deliver = |index, device| self.deliver(&coded, FragmentSource { device, index }, purpose, admission);
        distribute(indexes, takers, at_once, deliver).await;
        Ok(())
    }

    /// Spare fragments are not promoted here, because nothing has checked them.
    fn plan(&self, pack: PackRef, target: usize, admission: Admission) -> RepairPlan<DeviceId> {
        let outlook = self.holders.outlook();
        let state = self.packs.get(pack.id);
        let takers = self.placement.takers(&outlook, &state, pack.fragment_length(), admission);
        let lacking = target.saturating_sub(outlook.fragments(pack, &state).len());
        let roster = self.circle.roster();
        let good = state.holdings.iter().filter(|holding| holding.is_good() && roster.is_member(holding.device));
        let held = good.map(|good| Held {
            holder: good.device,
            index: good.index,
            is_core: good.rank == Rank::Core,
            is_online: false,
        });
        repair_plan::plan(pack.needed, lacking, &held.collect::<Vec<_>>(), takers)
    }

    async fn deliver(&self, coded: &Coded, source: FragmentSource, purpose: Purpose, admission: Admission) -> Delivery {
        let FragmentSource { device, index } = source;
        let (hash, bytes) = &coded.fragments[usize::from(index)];
        let label = FragmentLabel { manifest: coded.manifest.clone(), index, hash: *hash };
        self.holders.change_standing(device, |standing| {
            standing.free_bytes = standing.free_bytes.saturating_sub(bytes.len() as u64)
        });
        match self.client.offer(device, Offer { label, purpose, witnesses: Vec::new() }, bytes, admission).await {
            Ok(()) => {
                self.packs.add_holding(coded.pack, source, Rank::Core);
                Delivery::Taken
            }
            // Repair got there first.
            Err(CallError::Refused(Refusal::Occupied)) => {
                if let Some(connection) = self.connections.get(device) {
                    self.surveyor.try_survey(&connection).await;
                }
                Delivery::Needless
            }
            Err(error) => {
                tracing::warn!("{} did not take a fragment: {error}", self.circle.name_of(device));
                self.holders.change_standing(device, |standing| standing.free_bytes = 0);
                Delivery::Refused
            }
        }
    }
}
