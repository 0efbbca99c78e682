//! Puts a pack's fragments on holders.

use std::sync::Arc;

use bytes::Bytes;
use futures::StreamExt;
use futures::future::join_all;
use futures::stream::FuturesUnordered;

use super::ledger::PackState;
use super::outlook::Outlook;
use super::remote::Remote;
use super::{BackupError, Result, blocking};
use crate::format::erasure::{self, Parts};
use crate::format::ids::{DeviceId, Digest};
use crate::format::inventory::Rank;
use crate::format::manifest::{FragmentLabel, Manifest, PackRef};
use crate::format::pack::{SealedPack, Table};
use crate::format::release::Feature;
use crate::format::text::count;
use crate::format::wire::{Offer, Purpose, Refusal, Source};
use crate::net::connection::CallError;
use crate::policy::placement::{Candidate, rank};
use crate::policy::redundancy::Code;
use crate::policy::room::Admission;

/// A fragment's label, and the rounding to whole disk blocks.
const FRAGMENT_OVERHEAD: u64 = 16 << 10;

/// A sealed pack with its name.
pub struct Prepared {
    pub pack: PackRef,
    pub bytes: Bytes,
    pub table: Table,
    pub admission: Admission,
    parts: Parts,
}

impl Remote {
    pub(super) fn prepare(
        &self,
        SealedPack { bytes, table, epoch }: SealedPack,
        code: Code,
        admission: Admission,
    ) -> Arc<Prepared> {
        let (parts, length) = (Parts::of(&bytes, code.needed), bytes.len() as u32);
        let pack = PackRef { id: parts.id(), length, needed: code.needed, total: code.total, epoch };
        Arc::new(Prepared { pack, bytes, table, admission, parts })
    }

    /// The online holders that can take one more fragment of a pack, best first.
    pub(super) fn takers(&self, outlook: &Outlook, state: &PackState, fragment_bytes: u32) -> Vec<DeviceId> {
        let has_one = |device| {
            state
                .holdings
                .iter()
                .any(|holding| holding.device == device && holding.is_good() && holding.rank == Rank::Core)
        };
        let (mut candidates, mut used_sites) = (Vec::new(), Vec::new());
        for peer in &outlook.holders {
            let site = peer.card.as_ref().and_then(|card| card.site.clone());
            if has_one(peer.device) {
                used_sites.extend(site);
            } else if self.net.connection(peer.device).is_some() {
                candidates.push(Candidate { id: peer.device, site, free_bytes: self.standing(peer.device).free_bytes });
            }
        }
        let mut takers = rank(candidates, used_sites, fragment_bytes, &mut rand::rng());
        takers.sort_by_cached_key(|&device| self.is_stalling(device));
        takers
    }

    /// As `takers`, and then those that are full and keep a reserve.
    pub(super) fn takers_with_reserve(
        &self,
        outlook: &Outlook,
        state: &PackState,
        fragment_bytes: u32,
    ) -> Vec<DeviceId> {
        let mut takers = self.takers(outlook, state, fragment_bytes);
        for peer in &outlook.holders {
            let has_reserve = peer.connection.as_ref().is_some_and(|it| it.has(Feature::Reserve));
            let has_one = state.holdings.iter().any(|holding| holding.device == peer.device);
            if has_reserve && !has_one && outlook.counts(peer.device) && !takers.contains(&peer.device) {
                takers.push(peer.device);
            }
        }
        takers
    }

    /// Whether some pack stays short because the holders that could take a fragment of it are full.
    pub fn is_out_of_room(&self, outlook: &Outlook) -> bool {
        let online = outlook.holders.iter().filter(|peer| peer.connection.is_some());
        let rooms: Vec<_> = online.map(|peer| (peer.device, self.standing(peer.device).free_bytes)).collect();
        let mut is_out = false;
        self.ledger.each_pack(|pack, state| {
            let held = outlook.fragments(pack, state);
            let others = || rooms.iter().filter(|(device, _)| held.iter().all(|(holder, _)| holder != device));
            let roomy =
                others().filter(|(_, room)| *room >= u64::from(pack.fragment_length()) + FRAGMENT_OVERHEAD).count();
            is_out |= !state.is_written_off && roomy < others().count() && held.len() + roomy < outlook.target(pack);
        });
        is_out
    }

    pub fn require_unheld(&self) -> Result<()> {
        self.net.lanes.hold().map_or(Ok(()), |hold| Err(BackupError::Waiting(hold.to_string())))
    }

    /// Says what a backup that needs `needed` holders is waiting for.
    pub fn shortage(&self, needed: u8, fragment_bytes: u32) -> BackupError {
        if let Some(exclusion) = self.exclusion() {
            return BackupError::Waiting(exclusion.into());
        }
        let holders = self.outlook().holders;
        let online = || holders.iter().filter(|peer| peer.connection.is_some());
        let is_full = |device| self.standing(device).free_bytes < u64::from(fragment_bytes) + FRAGMENT_OVERHEAD;
        let full: Vec<_> = online().filter(|peer| is_full(peer.device)).map(|peer| peer.name.as_str()).collect();
        let wanted = count(needed, "holder");
        BackupError::Waiting(match (self.net.peers().len(), holders.len()) {
            (0, _) => "this circle has no other machine yet; run `kithfs invite` and give the token to a friend".into(),
            (_, all) if all < needed.into() => format!("a backup takes {wanted}, and {all} in the circle offer space"),
            (_, all) if online().count() < needed.into() => {
                format!("a backup takes {wanted}, and {} of {all} are online", online().count())
            }
            _ => format!(
                "the circle is out of room. A backup takes {wanted}, and these are full or cannot store: {}",
                full.join(", ")
            ),
        })
    }

    /// Places a new pack. It succeeds if the pack can be read back, even below its target.
    pub(super) async fn place(self: &Arc<Self>, prepared: &Prepared) -> Result<()> {
        let Prepared { pack, parts, .. } = prepared;
        self.spread(*pack, parts.clone(), pack.total.into(), Purpose::Backup, prepared.admission).await?;
        let placed = self.outlook().fragments(*pack, &self.ledger.pack(pack.id)).len();
        self.ledger.change_pack(pack.id, |state| state.is_unfinished = placed < pack.total.into());
        if placed < pack.needed.into() {
            return Err(self.shortage(pack.needed, pack.fragment_length()));
        }
        Ok(())
    }

    /// Adds fragments until the pack has `target`, or no holder is left to take one.
    pub(super) async fn spread(
        self: &Arc<Self>,
        pack: PackRef,
        parts: Parts,
        target: usize,
        purpose: Purpose,
        admission: Admission,
    ) -> Result<()> {
        let (outlook, state) = (self.outlook(), self.ledger.pack(pack.id));
        let takers = match admission {
            Admission::Ordinary => self.takers(&outlook, &state, pack.fragment_length()),
            Admission::Reserve => self.takers_with_reserve(&outlook, &state, pack.fragment_length()),
        };
        let mut takers = takers.into_iter();
        // An index that a silent holder has is not used again, so that it adds to the count if it returns.
        let is_taken = |index: u8| {
            let roster = self.net.circle.roster();
            state.holdings.iter().any(|it| it.index == index && it.is_good() && roster.is_member(it.device))
        };
        let wanted = (0..=u8::MAX)
            .filter(|&index| !is_taken(index))
            .take(target.saturating_sub(outlook.fragments(pack, &state).len()));
        let plan: Vec<_> = wanted.zip(&mut takers).collect();
        let Some(highest) = plan.iter().map(|(index, _)| *index).max() else { return Ok(()) };
        let (keys, indexes) = (self.keys.clone(), (0..=highest.max(pack.total - 1)).collect::<Vec<_>>());
        let (manifest, fragments) = blocking(move || -> Result<_> {
            let fragments = erasure::derive(pack.needed, &parts.fragments, &indexes)?.into_iter().enumerate();
            let hash = |index: usize, bytes: &Bytes| match parts.hashes[..] {
                [whole] => whole,
                _ => parts.hashes.get(index).copied().unwrap_or_else(|| Digest::of(bytes)),
            };
            let fragments: Vec<_> = fragments.map(|(index, bytes)| (hash(index, &bytes), bytes)).collect();
            let hashes = fragments.iter().map(|(hash, _)| *hash).collect();
            Ok((keys.sign(&Manifest { owner: keys.owner, device: keys.device, pack, hashes }), fragments))
        })
        .await?;
        let (fragments, manifest) = (&fragments, &manifest);
        let put = |(index, device): (u8, DeviceId)| async move {
            let (hash, bytes) = &fragments[usize::from(index)];
            let label = FragmentLabel { manifest: manifest.clone(), index, hash: *hash };
            self.change_standing(device, |it| it.free_bytes = it.free_bytes.saturating_sub(bytes.len() as u64));
            (
                index,
                device,
                self.offer_on(admission, device, Offer { label, purpose, witnesses: Vec::new() }, bytes).await,
            )
        };
        let mut puts: FuturesUnordered<_> = plan.into_iter().map(put).collect();
        while let Some((index, device, outcome)) = puts.next().await {
            match outcome {
                Ok(()) => self.ledger.add_holding(pack.id, Source { device, index }, Rank::Core),
                // Repair got there first.
                Err(CallError::Refused(Refusal::Occupied)) => {
                    join_all(self.net.connection(device).iter().map(|connection| self.survey(connection))).await;
                }
                Err(error) => {
                    tracing::warn!("{} did not take a fragment: {error}", self.net.circle.roster().name_of(device));
                    self.change_standing(device, |standing| standing.free_bytes = 0);
                    puts.extend(takers.next().map(|next| put((index, next))));
                }
            }
        }
        Ok(())
    }
}
