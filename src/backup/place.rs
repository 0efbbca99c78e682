//! Puts a pack's fragments on holders.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::FuturesUnordered;

use super::ledger::PackState;
use super::outlook::Outlook;
use super::remote::Remote;
use super::{BackupError, Result, blocking};
use crate::format::erasure;
use crate::format::ids::{DeviceId, Digest, PackId};
use crate::format::manifest::{FragmentLabel, Manifest, PackRef};
use crate::format::pack::{SealedPack, Table};
use crate::format::text::count;
use crate::format::wire::Request;
use crate::net::connection::CallError;
use crate::policy::placement::{Candidate, rank};
use crate::policy::redundancy::Code;

/// Long enough for a holder's disk to wake up and sync.
const PUT_PATIENCE: Duration = Duration::from_secs(60);
/// A fragment's label, and the rounding to whole disk blocks.
const FRAGMENT_OVERHEAD: u64 = 16 << 10;

/// A sealed pack with its name.
pub struct Prepared {
    pub pack: PackRef,
    pub bytes: Bytes,
    pub table: Table,
}

impl Remote {
    pub(super) fn prepare(&self, SealedPack { bytes, table }: SealedPack, code: Code) -> Arc<Prepared> {
        let (id, length) = (PackId(Digest::of(&bytes).0), bytes.len() as u32);
        let pack = PackRef { id, length, needed: code.needed, total: code.total, epoch: self.keys.epoch };
        Arc::new(Prepared { pack, bytes, table })
    }

    /// The online holders that can take one more fragment of a pack, best first.
    pub(super) fn takers(&self, outlook: &Outlook, state: &PackState, fragment_bytes: u32) -> Vec<DeviceId> {
        let has_one = |device| state.holdings.iter().any(|holding| holding.device == device && !holding.is_damaged);
        let (mut candidates, mut used_sites) = (Vec::new(), Vec::new());
        for peer in &outlook.holders {
            let site = peer.card.as_ref().and_then(|card| card.site.clone());
            if has_one(peer.device) {
                used_sites.extend(site);
            } else if self.net.connection(peer.device).is_some() {
                candidates.push(Candidate { id: peer.device, site, free_bytes: self.standing(peer.device).free_bytes });
            }
        }
        rank(candidates, used_sites, u64::from(fragment_bytes) + FRAGMENT_OVERHEAD, &mut rand::rng())
    }

    /// Says what a backup that needs `needed` holders is waiting for.
    pub fn shortage(&self, needed: u8, fragment_bytes: u32) -> BackupError {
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
            _ => format!("a backup takes {wanted} with room, and these are full or cannot store: {}", full.join(", ")),
        })
    }

    /// Places a new pack. It succeeds if the pack can be read back, even below its target.
    pub(super) async fn place(self: &Arc<Self>, prepared: &Prepared) -> Result<()> {
        let Prepared { pack, bytes, .. } = prepared;
        self.spread(*pack, bytes.clone(), pack.total.into(), &self.net.traffic.backup_sent).await?;
        if self.outlook().fragments(&self.ledger.pack(pack.id)).len() < pack.needed.into() {
            return Err(self.shortage(pack.needed, pack.fragment_length()));
        }
        Ok(())
    }

    /// Adds fragments until the pack has `target`, or no holder is left to take one.
    pub(super) async fn spread(
        self: &Arc<Self>,
        pack: PackRef,
        bytes: Bytes,
        target: usize,
        meter: &AtomicU64,
    ) -> Result<()> {
        let (outlook, state) = (self.outlook(), self.ledger.pack(pack.id));
        let held = outlook.fragments(&state);
        let mut takers = self.takers(&outlook, &state, pack.fragment_length());
        let unused = (0..=u8::MAX).filter(|index| held.iter().all(|(_, held)| held != index));
        let mut wanted: Vec<u8> = unused.take(target.saturating_sub(held.len())).collect();
        // A holder whose fragment is damaged gets the same index again, which replaces the file.
        let mut plan = Vec::new();
        for holding in state.holdings.iter().filter(|holding| holding.is_damaged) {
            if wanted.contains(&holding.index) && takers.contains(&holding.device) {
                wanted.retain(|&index| index != holding.index);
                takers.retain(|&device| device != holding.device);
                plan.push((holding.index, holding.device));
            }
        }
        let mut takers = takers.into_iter();
        plan.extend(wanted.into_iter().zip(&mut takers));
        let Some(highest) = plan.iter().map(|(index, _)| *index).max() else { return Ok(()) };
        let (keys, indexes) = (self.keys.clone(), (0..=highest.max(pack.total - 1)).collect::<Vec<_>>());
        let (manifest, fragments) = blocking(move || -> Result<_> {
            let fragments = erasure::derive(pack.needed, &erasure::split(&bytes, pack.needed), &indexes)?;
            let fragments: Vec<_> = fragments.into_iter().map(|bytes| (Digest::of(&bytes), bytes)).collect();
            let hashes = fragments.iter().map(|(hash, _)| *hash).collect();
            Ok((keys.sign(&Manifest { owner: keys.owner, device: keys.device, pack, hashes }), fragments))
        })
        .await?;
        let (fragments, manifest) = (&fragments, &manifest);
        let put = |(index, device): (u8, DeviceId)| async move {
            let (hash, bytes) = &fragments[usize::from(index)];
            let label = FragmentLabel { manifest: manifest.clone(), index, hash: *hash };
            (index, device, self.put(device, label, bytes, meter).await)
        };
        let mut puts: FuturesUnordered<_> = plan.into_iter().map(put).collect();
        while let Some((index, device, outcome)) = puts.next().await {
            match outcome {
                Ok(()) => self.ledger.add_holding(pack.id, device, index),
                Err(error) => {
                    tracing::warn!("{} did not take a fragment: {error}", self.net.circle.roster().name_of(device));
                    self.change_standing(device, |standing| standing.free_bytes = 0);
                    puts.extend(takers.next().map(|next| put((index, next))));
                }
            }
        }
        Ok(())
    }

    async fn put(
        &self,
        device: DeviceId,
        label: FragmentLabel,
        bytes: &[u8],
        meter: &AtomicU64,
    ) -> std::result::Result<(), CallError> {
        self.change_standing(device, |it| it.free_bytes = it.free_bytes.saturating_sub(bytes.len() as u64));
        let mut exchange =
            self.net.connection(device).ok_or(CallError::Lost)?.open(&Request::Put(label), PUT_PATIENCE).await?;
        exchange.done().await?;
        exchange.send_bytes(bytes, Some(meter)).await?;
        exchange.done().await
    }
}
