//! The owner's own part in keeping its packs and its head at their targets.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use derive_new::new;
use tokio::sync::{Mutex, watch};
use tokio::time::Instant;

use super::head_sender::HeadSender;
use super::pack_uploader::PackUploader;
use crate::format::erasure::Parts;
use crate::format::ids::{DeviceId, OwnerId};
use crate::format::inventory::{FragmentName, Rank};
use crate::format::manifest::PackRef;
use crate::format::wire::{FragmentSource, Purpose, Request};
use crate::net::Connections;
use crate::policy::copies::Condition;
use crate::policy::reliance::owner_repairs;
use crate::policy::repair_plan::owner::{self, Duty, ShortPack};
use crate::policy::repair_plan::{Held, promotable};
use crate::policy::room::Admission;
use crate::repository::error::Result;
use crate::repository::holders::{HolderStatus, Outlook, Placement, Surveyor};
use crate::repository::index::{Database, Holding, Packs, Records};
use crate::repository::read::PackFetcher;
use crate::runtime::Tasks;
use crate::settings::Settings;

#[derive(Clone, Copy)]
pub enum Urgency<'a> {
    /// Someone is waiting, so nothing is left to the master.
    Awaited,
    Background {
        /// It is asked only once the heads are pushed, which may take long.
        has_master: &'a (dyn Fn() -> bool + Send + Sync),
    },
}

/// How many packs are short, and since when that number has stood.
#[derive(Default)]
struct Backlog(Option<(usize, Instant)>);

impl Backlog {
    fn stalled_for(&mut self, count: usize) -> Duration {
        self.0.take_if(|(known, _)| *known != count);
        let (_, since) = self.0.get_or_insert((count, Instant::now()));
        since.elapsed()
    }
}

#[derive(new)]
pub struct TopUp {
    owner: OwnerId,
    connections: Arc<Connections>,
    database: Database,
    packs: Arc<Packs>,
    records: Arc<Records>,
    holders: Arc<HolderStatus>,
    placement: Arc<Placement>,
    surveyor: Arc<Surveyor>,
    fetcher: Arc<PackFetcher>,
    uploader: Arc<PackUploader>,
    head_sender: Arc<HeadSender>,
    settings: watch::Receiver<Settings>,
    tasks: Tasks,
    /// It stays locked for a whole pass, so that two passes do not repair the same pack.
    #[new(default)]
    backlog: Mutex<Backlog>,
}

impl TopUp {
    /// Does all that can be done with the holders that are online now.
    pub async fn run(&self, urgency: Urgency<'_>) -> Result<()> {
        self.head_sender.push_heads().await?;
        if self.records.lineage.read(|lineage| lineage.is_claim_unheard) {
            self.head_sender.push_claim().await?;
        }
        if self.placement.require_unheld().is_err() {
            return Ok(());
        }

        let mut backlog = self.backlog.lock().await;
        let outlook = self.holders.outlook();
        let short = self.review(&outlook);
        let stalled_for = backlog.stalled_for(short.len());
        let heartbeat = self.settings.borrow().heartbeat;
        let duty = match urgency {
            Urgency::Background { has_master } if !owner_repairs(has_master(), stalled_for, heartbeat) => {
                Duty::Unfinished
            }
            Urgency::Background { .. } | Urgency::Awaited => Duty::All,
        };
        let queue = owner::queue(short, duty);
        if queue.is_empty() && matches!(urgency, Urgency::Background { .. }) {
            return Ok(());
        }
        for pack in queue {
            self.top_up(&outlook, pack).await?;
        }
        Ok(self.database.commit().await?)
    }

    /// Returns the packs that are below their target, and clears the marks of those that have recovered.
    fn review(&self, outlook: &Outlook) -> Vec<ShortPack<PackRef>> {
        let mut short = Vec::new();
        let mut recovered = Vec::new();
        self.packs.each_in_use(|pack, state| {
            let condition = outlook.condition(pack, state);
            let is_back = state.is_written_off && outlook.is_readable(pack, state);
            if is_back || (state.is_unfinished && condition == Condition::Whole) {
                recovered.push((pack.id, condition));
            }
            if condition == Condition::Short {
                let margin = outlook.fragments(pack, state).len() as isize - isize::from(pack.needed);
                short.push(ShortPack { pack, margin, is_unfinished: state.is_unfinished });
            }
        });
        for (id, condition) in recovered {
            self.packs.change(id, |state| {
                state.is_written_off = false;
                state.is_unfinished &= condition != Condition::Whole;
            });
        }
        short
    }

    fn is_short(&self, outlook: &Outlook, pack: PackRef) -> bool {
        outlook.condition(pack, &self.packs.get(pack.id)) == Condition::Short
    }

    async fn top_up(&self, outlook: &Outlook, pack: PackRef) -> Result<()> {
        // What this device found damaged may have been repaired since, and a spare fragment is only its minter's word.
        let is_in_doubt =
            |holding: &Holding| holding.rank == Rank::Spare || (holding.is_damaged && holding.rank == Rank::Core);
        let holdings = self.holders.reachable(pack);
        if holdings.iter().any(is_in_doubt) {
            self.surveyor.challenge(pack, &holdings).await;
        }
        self.promote_spares(outlook, pack).await;

        let takers =
            self.placement.takers(outlook, &self.packs.get(pack.id), pack.fragment_length(), Admission::Ordinary);
        if !self.is_short(outlook, pack) || takers.is_empty() || !self.holders.is_in_reach(pack) {
            return Ok(());
        }
        match self.fetcher.whole(pack, Purpose::Repair).await {
            Ok(bytes) => {
                let parts = self.tasks.blocking(move || Parts::of(&bytes, pack.needed)).await;
                self.uploader
                    .add_fragments(pack, parts, outlook.target(pack), Purpose::Repair, Admission::Ordinary)
                    .await?;
            }
            Err(error) => tracing::warn!("pack {} cannot be topped up: {error}", pack.id),
        }
        Ok(())
    }

    async fn promote_spares(&self, outlook: &Outlook, pack: PackRef) {
        let mut asked = HashSet::new();
        while self.is_short(outlook, pack)
            && let Some(&(device, index)) = self.promotable(outlook, pack, &asked).first()
        {
            asked.insert(device);
            let fragment = FragmentName { owner: self.owner, pack: pack.id, index };
            if let Some(connection) = self.connections.get(device)
                && connection.tell(&Request::Promote(fragment)).await.is_ok()
            {
                self.packs.add_holding(pack.id, FragmentSource { device, index }, Rank::Core);
            }
        }
    }

    /// Leaving out the holders that were `asked` gives the twin of a spare that was refused its turn.
    fn promotable(&self, outlook: &Outlook, pack: PackRef, asked: &HashSet<DeviceId>) -> Vec<(DeviceId, u8)> {
        let is_online = |holder| self.connections.get(holder).is_some();
        let mut held = Vec::new();
        for (holder, index) in outlook.fragments(pack, &self.packs.get(pack.id)) {
            held.push(Held { holder, index, is_core: true, is_online: is_online(holder) });
        }
        for holding in self.holders.reachable(pack) {
            if holding.is_good() && holding.rank == Rank::Spare && !asked.contains(&holding.device) {
                let holder = holding.device;
                held.push(Held { holder, index: holding.index, is_core: false, is_online: is_online(holder) });
            }
        }
        promotable(pack.needed, &held)
    }
}
