//! Asks holders what they have of this owner's backup, and enters what they say and what they prove.

use std::sync::Arc;
use std::time::Duration;

use derive_new::new;

use super::status::HolderStatus;
use crate::circle::Peers;
use crate::format::ids::DeviceId;
use crate::format::index::Link;
use crate::format::inventory::Item;
use crate::format::keys::Keys;
use crate::format::manifest::PackRef;
use crate::format::wire::{FragmentSource, Purpose, Refusal, Request, Response, Scope};
use crate::fragments::inventory::{by_bucket, pull};
use crate::fragments::{Examiner, Fanout, Finding, Findings, Judge, Rebuilt};
use crate::net::connection::{CallError, Connection};
use crate::net::{Connections, Dialer};
use crate::repository::index::{HolderRecords, Holding, Index, Packs, Reconciled};
use crate::runtime::{Event, Runtime};
use crate::store::fragments::Store;

#[derive(new)]
pub struct Surveyor {
    keys: Arc<Keys>,
    peers: Arc<Peers>,
    connections: Arc<Connections>,
    dialer: Arc<Dialer>,
    store: Arc<Store>,
    fanout: Arc<Fanout>,
    examiner: Arc<Examiner>,
    packs: Arc<Packs>,
    index: Arc<Index>,
    holder_records: Arc<HolderRecords>,
    holders: Arc<HolderStatus>,
    runtime: Runtime,
}

impl Surveyor {
    /// Asks a holder what it has of this owner's, and how much more it takes.
    pub async fn survey(&self, connection: &Arc<Connection>) -> Result<(), CallError> {
        let device = connection.device;
        let asked = self.packs.tick();
        let (summary, changes) = match pull(connection, Scope::Mine, &self.packs.digests(device)).await {
            Err(CallError::Refused(Refusal::NoStore | Refusal::Disk)) => {
                self.holders.change_standing(device, |standing| {
                    standing.free_bytes = 0;
                    standing.holds_nothing = true;
                });
                self.set_storeless(device, true);
                return Ok(());
            }
            pulled => pulled?,
        };
        let Reconciled { is_news, is_cut_short, holds_nothing } = self.packs.reconcile(device, changes, asked);
        self.holders.change_standing(device, |standing| {
            standing.holds_nothing = holds_nothing;
            standing.free_bytes = summary.room.core_bytes;
            standing.has_too_many_unnamed = is_cut_short;
        });
        if !holds_nothing && !self.holder_records.get(device).is_surveyed {
            self.count_moved_store_once(device);
        }
        let is_surveyed = !is_cut_short;
        let was_surveyed = self.holder_records.update(device, |record| {
            record.confirmed_at = Some(self.runtime.clock.time());
            std::mem::replace(&mut record.is_surveyed, is_surveyed)
        });
        if is_news || was_surveyed != is_surveyed {
            self.announce_news();
        }
        self.set_storeless(device, false);
        Ok(())
    }

    /// A new machine that has fragments already may have taken over the store of another of its owner's. If that one still
    /// has them too, its next survey says so.
    fn count_moved_store_once(&self, new: DeviceId) {
        let holders = self.peers.own_holders();
        let owner = holders.iter().find(|peer| peer.device == new).map(|peer| peer.owner);
        for old in holders.iter().filter(|peer| Some(peer.owner) == owner && peer.device != new) {
            self.packs.note_move(old.device, new);
        }
    }

    fn announce_news(&self) {
        self.index.revise();
        self.runtime.events.emit(Event::Holdings);
    }

    /// This is remembered, because the holder may be off when this device next starts.
    fn set_storeless(&self, device: DeviceId, is_storeless: bool) {
        let before =
            self.holder_records.update(device, |record| std::mem::replace(&mut record.is_storeless, is_storeless));
        if before != is_storeless {
            self.runtime.events.emit(Event::Holdings);
        }
    }

    /// As `survey`, for a caller that can go on with what was known before.
    pub async fn try_survey(&self, connection: &Arc<Connection>) {
        if let Err(error) = self.survey(connection).await {
            tracing::debug!(holder = %connection.device, "a survey failed: {error}");
        }
    }

    /// Surveys every holder that is online, and this device's own store, which other devices may have written to.
    pub async fn survey_all(self: &Arc<Self>) {
        self.rescan_own_store().await;
        let survey = |connection: Arc<Connection>| {
            let surveyor = self.clone();
            async move { surveyor.try_survey(&connection).await }
        };
        self.fanout.call_each(self.connections.to(&self.peers.own_holders()), survey).await;
    }

    /// Dials the members that were not tried within `rest`, and then surveys all.
    pub async fn dial_and_survey(self: &Arc<Self>, rest: Duration) {
        self.dialer.reach(rest).await;
        self.survey_all().await;
    }

    /// Takes in a change that this device's own store has announced.
    pub async fn hear_own_store(&self) {
        let (store, owner) = (self.store.clone(), self.keys.owner);
        let asked = self.packs.tick();
        let inventory = self.runtime.tasks.blocking(move || store.known_inventory(Some(owner))).await;
        self.enter_own_inventory(inventory, asked);
    }

    async fn rescan_own_store(&self) {
        let (store, owner) = (self.store.clone(), self.keys.owner);
        let asked = self.packs.tick();
        let inventory = self.runtime.tasks.blocking(move || store.rescanned_inventory(Some(owner))).await;
        self.enter_own_inventory(inventory, asked);
    }

    fn enter_own_inventory(&self, inventory: Result<(u64, Vec<Item>), Refusal>, asked: u64) {
        // A store that is missing, or cannot be listed, gives nothing back.
        let (_, items) = inventory.unwrap_or_default();
        let buckets: Vec<_> = (0..=u8::MAX).collect();
        if self.packs.reconcile(self.keys.device, by_bucket(&buckets, &items), asked).is_news {
            self.announce_news();
        }
    }

    /// The connections to the holders that list more packs which no index names than are believed.
    fn overflowing_holders(&self) -> Vec<Arc<Connection>> {
        let mut overflowing = self.peers.own_holders();
        overflowing.retain(|peer| self.holders.standing(peer.device).has_too_many_unnamed);
        self.connections.to(&overflowing)
    }

    pub fn has_overflowing_holders(&self) -> bool {
        !self.overflowing_holders().is_empty()
    }

    /// Only part of what such a holder lists is believed, so it is asked for each index file by name.
    pub async fn ask_overflowing_holders(&self, files: &[Link]) {
        for connection in self.overflowing_holders() {
            for file in files {
                let request = Request::Ask { owner: self.keys.owner, pack: file.pack.id };
                if let Ok(Response::Held { fragment: Some((index, rank)), .. }) = connection.ask(&request).await {
                    self.packs.add_holding(file.pack.id, FragmentSource { device: connection.device, index }, rank);
                }
            }
        }
    }

    /// Has the holders of some fragments prove that they have them, and enters what comes of it.
    pub async fn challenge(&self, pack: PackRef, holdings: &[Holding]) -> Findings {
        let sources: Vec<_> = holdings.iter().map(Holding::source).collect();
        let findings = self.examiner.examine(self.keys.owner, pack, Purpose::Audit).challenge(&sources).await;
        self.enter(pack, holdings, &findings).await;
        findings
    }

    /// Rebuilds a pack from whole fragments, in order, and enters which of them were wrong.
    pub async fn rebuild(
        &self,
        pack: PackRef,
        holdings: &[Holding],
        purpose: Purpose,
        judge: Judge,
    ) -> (Option<Rebuilt>, Findings) {
        let sources: Vec<_> = holdings.iter().map(Holding::source).collect();
        let (rebuilt, findings) = self.examiner.examine(self.keys.owner, pack, purpose).rebuild(&sources, judge).await;
        // Telling the holders takes a while, in which other reads should already ask someone else first.
        if judge == Judge::Fetched {
            for source in findings.with(Finding::Bad) {
                self.holders.demote(source.device);
            }
        }
        self.enter(pack, holdings, &findings).await;
        (rebuilt, findings)
    }

    /// The holders of bad fragments are told too.
    async fn enter(&self, pack: PackRef, holdings: &[Holding], findings: &Findings) {
        for (source, finding) in findings.iter() {
            let Some(&holding) = holdings.iter().find(|holding| holding.source() == *source) else { continue };
            let is_news = match finding {
                Finding::Good => self.packs.mark_sound(pack.id, holding),
                Finding::Bad => self.packs.mark_damaged(pack.id, holding),
                Finding::Silent => false,
            };
            if is_news {
                self.runtime.events.emit(Event::Holdings);
            }
        }
        self.examiner.examine(self.keys.owner, pack, Purpose::Audit).raise_doubts(findings).await;
    }
}
