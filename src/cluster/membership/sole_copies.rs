//! Finds the packs, of any owner, that would be lost with some machines.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use anyhow::{Context, Result};
use futures::StreamExt;
use tokio::sync::watch;

use crate::circle::{Circle, Peers};
use crate::cluster::map::{pairs, sources};
use crate::format::ids::{DeviceId, OwnerId, PackId};
use crate::format::inventory::{Digests, Item, Rank};
use crate::format::manifest::PackRef;
use crate::format::text::{names, size};
use crate::format::wire::{Purpose, Refusal, Scope};
use crate::fragments::inventory::pull;
use crate::fragments::{Examiner, Finding};
use crate::heads::Heads;
use crate::net::Connections;
use crate::policy::repair_plan::takeover::{Split, Turnout};
use crate::repository::holders::Surveyor;
use crate::repository::index::HolderRecords;
use crate::runtime::Tasks;
use crate::settings::Settings;
use crate::store::fragments::Store;

const PACKS_AT_ONCE: usize = 16;

/// A pack that the machines which are to stay cannot show to have enough of.
pub struct SoleCopy {
    pub owner: OwnerId,
    pub pack: PackRef,
    pub fragments: Split<DeviceId>,
}

#[derive(Default)]
pub struct Found {
    pub copies: Vec<SoleCopy>,
    /// How much more each member that answered takes.
    pub room: BTreeMap<DeviceId, u64>,
}

/// For example, "8.4 MB of the backup of laptop".
pub fn describe(circle: &Circle, copies: &[SoleCopy]) -> String {
    let roster = circle.roster();
    let owners: BTreeSet<_> = copies.iter().map(|copy| copy.owner).collect();
    let machine_of =
        |owner| roster.members_of(owner).next().map_or_else(|| owner.to_string(), |machine| machine.name.clone());
    let machines: Vec<_> = owners.into_iter().map(machine_of).collect();
    let bytes = copies.iter().map(|copy| u64::from(copy.pack.length)).sum();
    format!("{} of the backup of {}", size(bytes), names(&machines))
}

/// The fragments of one pack, each with its holder.
type Holdings = Vec<(DeviceId, u8)>;

/// What the members that are online say that they hold, and how much more each takes.
#[derive(Default)]
struct Inventories {
    packs: BTreeMap<(OwnerId, PackId), (PackRef, Holdings)>,
    room: BTreeMap<DeviceId, u64>,
}

impl Inventories {
    fn add(&mut self, device: DeviceId, room_bytes: u64, items: impl IntoIterator<Item = Item>) {
        self.room.insert(device, room_bytes);
        for Item { name, rank, pack } in items {
            if let Some(pack) = pack
                && rank != Rank::Damaged
            {
                let (_, holdings) = self.packs.entry((name.owner, name.pack)).or_insert((pack, Vec::new()));
                holdings.push((device, name.index));
            }
        }
    }
}

pub struct SoleCopyFinder {
    pub(super) this_device: DeviceId,
    pub(super) peers: Arc<Peers>,
    pub(super) connections: Arc<Connections>,
    pub(super) store: Arc<Store>,
    pub(super) heads: Heads,
    pub(super) examiner: Arc<Examiner>,
    pub(super) settings: watch::Receiver<Settings>,
    pub(super) tasks: Tasks,
    pub(super) holder_records: Arc<HolderRecords>,
    pub(super) surveyor: Arc<Surveyor>,
}

impl SoleCopyFinder {
    /// Nothing can be found on a machine that is offline.
    pub fn can_ask_any(&self, leaving: &BTreeSet<DeviceId>) -> bool {
        leaving.iter().any(|&device| self.connections.get(device).is_some())
    }

    /// Only what a holder proves now counts as staying, so neither a member that is offline does, nor a rotten
    /// fragment.
    pub async fn find(&self, leaving: &BTreeSet<DeviceId>) -> Result<Found> {
        if !self.can_ask_any(leaving) {
            return Ok(Found::default());
        }
        let Inventories { packs, room } = self.gather(leaving).await?;
        // A member that offers no space any more may still have fragments.
        let has_absent_holders = self.peers.acquaintances().iter().any(|peer| !peer.is_online);
        let turnout = if has_absent_holders { Turnout::SomeAbsent } else { Turnout::Everybody };
        let mut at_stake = Vec::new();
        for ((owner, _), (pack, holdings)) in packs {
            if let Some(fragments) = Split::at_stake(pack.code(), &holdings, leaving, turnout)
                && !self.heads.is_dropped(owner, pack.id.0)?
            {
                at_stake.push(SoleCopy { owner, pack, fragments });
            }
        }
        let proofs = futures::stream::iter(at_stake).map(|copy| self.with_proven_only(copy));
        let mut copies: Vec<_> = proofs.buffered(PACKS_AT_ONCE).collect().await;
        copies.retain(|copy| !copy.fragments.survives(copy.pack.code()));
        Ok(Found { copies, room })
    }

    async fn gather(&self, leaving: &BTreeSet<DeviceId>) -> Result<Inventories> {
        let mut all = Inventories::default();
        for peer in self.peers.acquaintances() {
            let Some(connection) = self.connections.get(peer.device) else { continue };
            // Asking for this owner's fragments makes a holder look at its disk, so what it lists next is really there.
            let listed = match self.surveyor.survey(&connection).await {
                Ok(()) if self.holder_records.get(peer.device).is_storeless => continue,
                Ok(()) => pull(&connection, Scope::All, &Digests::default()).await,
                Err(error) => Err(error),
            };
            if listed.is_err() && !leaving.contains(&peer.device) {
                continue;
            }
            let (summary, buckets) = listed.with_context(|| format!("{} does not say what it holds", peer.name))?;
            all.add(peer.device, summary.room.core_bytes, buckets.into_iter().flat_map(|(_, items)| items));
        }
        let store = self.store.clone();
        let settings = self.settings.borrow().clone();
        let list_own = move || {
            let (_, items) = store.rescanned_inventory(None)?;
            Ok::<_, Refusal>((items, store.room(None, &settings)?))
        };
        if let Ok((items, room)) = self.tasks.blocking(list_own).await {
            all.add(self.this_device, room.core_bytes, items);
        }
        Ok(all)
    }

    async fn with_proven_only(&self, mut copy: SoleCopy) -> SoleCopy {
        let examination = self.examiner.examine(copy.owner, copy.pack, Purpose::Audit);
        let findings = examination.challenge(&sources(copy.fragments.staying)).await;
        copy.fragments.staying = pairs(findings.with(Finding::Good));
        copy
    }
}
