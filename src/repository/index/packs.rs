//! This owner's packs, and which holder has which fragment of each.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::database::Database;
use super::records::HolderRecords;
use crate::disk::rows::{Table, id_in};
use crate::format::ids::{DeviceId, OwnerId, PackId};
use crate::format::inventory::{Digests, Rank};
use crate::format::manifest::PackRef;
use crate::format::wire::FragmentSource;
use crate::fragments::inventory::Changes;
use crate::heads::Heads;

/// A holder can list fragments of packs that no index names. Each holder is believed up to this many.
const MAX_UNKNOWN_PACKS: usize = if cfg!(test) { 64 } else { 256 << 10 };
/// An honest holder has one fragment of a pack, and for a moment a damaged one beside it.
const MAX_FRAGMENTS_PER_HOLDER: usize = 4;

/// What came of taking a holder's word.
#[derive(Clone, Copy, Default)]
pub struct Reconciled {
    pub is_news: bool,
    /// It listed more unknown packs than are believed. The rest are taken once an index names them.
    pub is_cut_short: bool,
    pub holds_nothing: bool,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Holding {
    pub device: DeviceId,
    pub index: u8,
    /// This is what its holder says.
    pub rank: Rank,
    /// This is what this device has found.
    pub is_damaged: bool,
    /// The tick at which this run learned of it, so that an older inventory cannot deny it.
    #[serde(skip)]
    since: u64,
}

impl Holding {
    pub fn is_good(&self) -> bool {
        !self.is_damaged && self.rank != Rank::Damaged
    }

    pub fn source(&self) -> FragmentSource {
        FragmentSource { device: self.device, index: self.index }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct PackState {
    /// None until an index names the pack, or it has enough fragments to be used.
    pub pack: Option<PackRef>,
    /// This device wrote it, so it knows every holder.
    pub is_own: bool,
    /// It was lost, and whatever could be has been uploaded again.
    pub is_written_off: bool,
    /// It has never had its target number of fragments.
    pub is_unfinished: bool,
    pub holdings: Vec<Holding>,
    /// A head has released it, so nothing new may rely on it.
    #[serde(skip)]
    pub is_released: bool,
    /// The holders that were offline when another device's index named it, and have not been asked since. They have a
    /// row of their own.
    #[serde(skip)]
    pub unasked: Vec<DeviceId>,
    /// What a holder gave as its length in this run, for a pack that no index names. Zero if none did.
    #[serde(skip)]
    listed_length: u32,
}

impl PackState {
    pub fn is_held_by(&self, device: DeviceId) -> bool {
        self.holdings.iter().any(|holding| holding.device == device)
    }
}

/// What one holder lists of one pack.
#[derive(Default)]
struct Listing {
    fragments: Vec<(u8, Rank)>,
    length: Option<u32>,
}

struct State {
    packs: HashMap<PackId, PackState>,
    /// This counter orders what is learned from uploads and from inventories.
    tick: u64,
}

pub struct Packs {
    owner: OwnerId,
    database: Database,
    heads: Heads,
    holder_records: Arc<HolderRecords>,
    /// It is locked before the database.
    state: Mutex<State>,
}

impl Packs {
    pub fn open(
        owner: OwnerId,
        database: Database,
        heads: Heads,
        holder_records: Arc<HolderRecords>,
    ) -> io::Result<Self> {
        let stored = database.rows().all::<PackState>(Table::Pack)?;
        let state = Mutex::new(State { packs: HashMap::with_capacity(stored.len()), tick: 1 });
        let packs = Self { owner, database, heads, holder_records, state };
        for (key, state) in stored {
            let id = PackId(id_in(&key));
            let is_released = packs.is_released(id);
            packs.state.lock().packs.insert(id, PackState { is_released, ..state });
        }
        let unasked = packs.database.rows().all::<Vec<DeviceId>>(Table::Unasked)?;
        for (key, devices) in unasked {
            if let Some(state) = packs.state.lock().packs.get_mut(&PackId(id_in(&key))) {
                state.unasked = devices;
            }
        }
        Ok(packs)
    }

    fn is_released(&self, id: PackId) -> bool {
        self.heads.is_dropped(self.owner, id.0).unwrap_or(false)
    }

    /// Takes note that a head has released or revived some packs.
    pub fn reconsider(&self, ids: impl Iterator<Item = PackId>) {
        let mut state = self.state.lock();
        for id in ids {
            if let Some(pack) = state.packs.get_mut(&id) {
                pack.is_released = self.is_released(id);
            }
        }
    }

    pub fn get(&self, id: PackId) -> PackState {
        self.state.lock().packs.get(&id).cloned().unwrap_or_default()
    }

    /// Visits the packs that are named and not released. The packs are locked meanwhile.
    pub fn each_in_use(&self, mut visit: impl FnMut(PackRef, &PackState)) {
        for state in self.state.lock().packs.values().filter(|state| !state.is_released) {
            if let Some(pack) = state.pack {
                visit(pack, state);
            }
        }
    }

    /// This includes the released ones, and those that only holders have named.
    pub fn all(&self) -> Vec<(PackId, PackState)> {
        self.state.lock().packs.iter().map(|(&id, state)| (id, state.clone())).collect()
    }

    /// The packs that only holders have named and that are not released, each after its listed length.
    pub fn unnamed(&self) -> Vec<(u32, PackId)> {
        self.unnamed_where(|state| !state.is_released)
    }

    pub fn unnamed_released(&self) -> Vec<(u32, PackId)> {
        self.unnamed_where(|state| state.is_released)
    }

    fn unnamed_where(&self, is_wanted: impl Fn(&PackState) -> bool) -> Vec<(u32, PackId)> {
        let state = self.state.lock();
        let unnamed = state.packs.iter().filter(|(_, state)| state.pack.is_none() && is_wanted(state));
        unnamed.map(|(&id, state)| (state.listed_length, id)).collect()
    }

    /// A pack that is left with neither a name nor a holder is forgotten.
    pub fn change(&self, id: PackId, change: impl FnOnce(&mut PackState)) {
        let mut all = self.state.lock();
        let unknown = || PackState { is_released: self.is_released(id), ..PackState::default() };
        let state = all.packs.entry(id).or_insert_with(unknown);
        change(state);
        let key = Table::Pack.key(&[&id.0]);
        if state.pack.is_some() || !state.holdings.is_empty() {
            self.database.rows().put(key, state);
        } else {
            if !state.unasked.is_empty() {
                self.database.rows().delete(Table::Unasked.key(&[&id.0]));
            }
            all.packs.remove(&id);
            self.database.rows().delete(key);
        }
    }

    /// Names a pack that another device wrote. If it is new, it may be on any of the `absent` holders.
    pub fn name_foreign(&self, pack: PackRef, absent: &[DeviceId]) {
        self.change(pack.id, |state| {
            let is_new = state.pack.replace(pack).is_none();
            if is_new && !absent.is_empty() {
                state.unasked = absent.to_vec();
                self.database.rows().put(Table::Unasked.key(&[&pack.id.0]), &state.unasked);
            }
        });
    }

    /// A holder that a pack was waiting for has said all that it has.
    fn note_answer(&self, id: PackId, device: DeviceId) {
        let mut all = self.state.lock();
        let Some(state) = all.packs.get_mut(&id) else { return };
        state.unasked.retain(|&other| other != device);
        let key = Table::Unasked.key(&[&id.0]);
        if state.unasked.is_empty() {
            self.database.rows().delete(key);
        } else {
            self.database.rows().put(key, &state.unasked);
        }
    }

    /// A holder has one fragment of a pack, so this replaces any other.
    pub fn add_holding(&self, pack: PackId, FragmentSource { device, index }: FragmentSource, rank: Rank) {
        let since = self.tick();
        self.change(pack, |state| {
            state.holdings.retain(|known| known.device != device);
            state.holdings.push(Holding { device, index, rank, is_damaged: false, since });
        });
    }

    /// Takes the fragments that both holders are known to have off the list of `old`.
    pub fn note_move(&self, old: DeviceId, new: DeviceId) {
        let has_moved = |state: &PackState| {
            let index_on = |device| state.holdings.iter().find(|holding| holding.device == device).map(|it| it.index);
            index_on(old).is_some_and(|index| index_on(new) == Some(index))
        };
        let all = self.state.lock();
        let moved: Vec<_> = all.packs.iter().filter(|(_, state)| has_moved(state)).map(|(&id, _)| id).collect();
        drop(all);
        for id in moved {
            self.change(id, |state| state.holdings.retain(|holding| holding.device != old));
        }
    }

    /// Returns whether that is news.
    pub fn mark_damaged(&self, pack: PackId, holding: Holding) -> bool {
        let is_news = self.change_holding(pack, holding, |known| known.is_damaged = true);
        if is_news {
            self.holder_records.update(holding.device, |record| record.damaged_fragments += 1);
        }
        is_news
    }

    /// Returns whether that is news.
    pub fn mark_sound(&self, pack: PackId, holding: Holding) -> bool {
        self.change_holding(pack, holding, |known| known.is_damaged = false)
    }

    /// Returns whether the fragment has become good, or has ceased to be.
    fn change_holding(&self, pack: PackId, holding: Holding, change: impl FnOnce(&mut Holding)) -> bool {
        let mut is_news = false;
        self.change(pack, |state| {
            // A fragment that was replaced since it was asked for is not the one that was judged.
            let is_same = |known: &&mut Holding| known.source() == holding.source() && known.since == holding.since;
            if let Some(known) = state.holdings.iter_mut().find(is_same) {
                let was_good = known.is_good();
                change(known);
                is_news = was_good != known.is_good();
            }
        });
        is_news
    }

    pub fn tick(&self) -> u64 {
        let mut state = self.state.lock();
        state.tick += 1;
        state.tick
    }

    /// The digests of what a holder is believed to have.
    pub fn digests(&self, device: DeviceId) -> Digests {
        let mut digests = Digests::default();
        for (&id, state) in &self.state.lock().packs {
            for holding in state.holdings.iter().filter(|holding| holding.device == device) {
                digests.toggle(id, holding.index, holding.rank);
            }
        }
        digests
    }

    /// Takes a holder's word for what it had in some buckets at the tick `asked`.
    pub fn reconcile(&self, device: DeviceId, changes: Changes, asked: u64) -> Reconciled {
        let buckets: BTreeSet<_> = changes.iter().map(|(bucket, _)| *bucket).collect();
        let mut listings = BTreeMap::<PackId, Listing>::new();
        for item in changes.into_iter().flat_map(|(_, items)| items) {
            let listing = listings.entry(item.name.pack).or_default();
            listing.fragments.push((item.name.index, item.rank));
            listing.length = item.pack.map(|pack| pack.length).or(listing.length);
        }

        let mut room = MAX_UNKNOWN_PACKS;
        let mut awaiting = Vec::new();
        let mut holds_nothing = listings.is_empty();
        for (&id, state) in &self.state.lock().packs {
            if state.unasked.contains(&device) {
                awaiting.push(id);
            }
            let Some(holding) = state.holdings.iter().find(|holding| holding.device == device) else { continue };
            if state.pack.is_none() {
                room = room.saturating_sub(1);
            }
            // The holder has lost what it does not list in a bucket that it has listed.
            let is_listed_afresh = buckets.contains(&id.bucket());
            if is_listed_afresh {
                listings.entry(id).or_default();
            }
            holds_nothing &= is_listed_afresh && holding.since <= asked;
        }

        let mut reconciled = Reconciled { is_news: !awaiting.is_empty(), is_cut_short: false, holds_nothing };
        let mut damaged = 0;
        for (id, listing) in listings {
            let state = self.get(id);
            let old: Vec<_> = state.holdings.iter().filter(|holding| holding.device == device).copied().collect();
            let is_listed = |holding: &Holding| listing.fragments.contains(&(holding.index, holding.rank));
            if old.len() == listing.fragments.len() && old.iter().all(is_listed) {
                continue;
            }
            if state.pack.is_none() && old.is_empty() {
                if room == 0 {
                    reconciled.is_cut_short = true;
                    continue;
                }
                room -= 1;
            }
            self.change(id, |state| {
                let is_outdated =
                    state.holdings.iter().any(|holding| holding.device == device && holding.since > asked);
                if !is_outdated {
                    damaged += replace_holdings(state, device, &listing, &old, asked);
                    reconciled.is_news = true;
                }
            });
        }
        // This comes last, so that no pack looks lost before the holder's fragments of it are entered.
        for id in awaiting {
            self.note_answer(id, device);
        }
        self.holder_records.update(device, |record| record.damaged_fragments += damaged);
        reconciled
    }
}

/// Returns how many fragments that were good the holder now calls damaged.
fn replace_holdings(state: &mut PackState, device: DeviceId, listing: &Listing, old: &[Holding], since: u64) -> u64 {
    let mut damaged = 0;
    state.listed_length = listing.length.unwrap_or(state.listed_length);
    state.holdings.retain(|holding| holding.device != device);
    for &(index, rank) in listing.fragments.iter().take(MAX_FRAGMENTS_PER_HOLDER) {
        let before = old.iter().find(|holding| holding.index == index);
        if rank == Rank::Damaged && before.is_some_and(Holding::is_good) {
            damaged += 1;
        }
        // Once its holder has admitted the damage, what takes its place starts afresh.
        let was_found_damaged = before.is_some_and(|before| before.is_damaged && before.rank != Rank::Damaged);
        let is_damaged = rank != Rank::Damaged && was_found_damaged;
        state.holdings.push(Holding { device, index, rank, is_damaged, since });
    }
    damaged
}
