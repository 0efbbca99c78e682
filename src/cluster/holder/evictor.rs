//! Makes room by dropping damaged and spare fragments. It never drops a core one.

use std::sync::Arc;

use rand::seq::SliceRandom;
use tokio::sync::watch;
use tokio::time::timeout;

use crate::circle::Circle;
use crate::cluster::election::Election;
use crate::cluster::map::Assessor;
use crate::format::ids::{DeviceId, OwnerId, PackId};
use crate::format::inventory::{FragmentName, Rank};
use crate::format::wire::{MAX_NAMED, Rating, Refusal, Request, Response};
use crate::fragments::PATIENCE;
use crate::net::Connections;
use crate::policy::{Probability, lottery};
use crate::runtime::{Random, Tasks};
use crate::settings::Settings;
use crate::store::fragments::Store;

/// This many spare fragments enter a lottery, and as many of any rank set its bar.
const SAMPLE: usize = MAX_NAMED / 4;

pub struct Evictor {
    pub(super) this_device: DeviceId,
    pub(super) circle: Arc<Circle>,
    pub(super) connections: Arc<Connections>,
    pub(super) store: Arc<Store>,
    pub(super) election: Arc<Election>,
    pub(super) assessor: Arc<Assessor>,
    pub(super) settings: watch::Receiver<Settings>,
    pub(super) tasks: Tasks,
    pub(super) random: Random,
}

impl Evictor {
    /// Returns once there is room for a fragment of `cost` bytes.
    pub async fn make_room(&self, owner: OwnerId, pack: PackId, cost: u64, rank: Rank) -> Result<(), Refusal> {
        let settings = self.settings.borrow().clone();
        let measure = || {
            let store = self.store.clone();
            let settings = settings.clone();
            self.tasks.blocking(move || {
                let room = store.room(Some(owner), &settings)?;
                let is_share_full =
                    settings.per_owner_bytes.is_some_and(|share| store.stored_bytes(Some(owner)) + cost > share);
                Ok::<_, Refusal>((room, is_share_full))
            })
        };
        let mut measured = measure().await?;
        if measured.0.core_bytes < cost {
            return Err(Refusal::Full);
        }
        while let (room, is_share_full) = measured
            && room.free_bytes < cost
        {
            let among = is_share_full.then_some(owner);
            let newcomer = (rank == Rank::Spare).then_some((owner, pack));
            let victim = self.choose_victim(among, newcomer).await?;
            self.evict(victim).await?;
            measured = measure().await?;
        }
        Ok(())
    }

    /// Drops any one fragment that may go.
    pub async fn evict_one(&self) -> Result<(), Refusal> {
        let victim = self.choose_victim(None, None).await?;
        self.evict(victim).await
    }

    /// A fragment that has become core meanwhile stays.
    pub async fn evict(&self, name: FragmentName) -> Result<(), Refusal> {
        let store = self.store.clone();
        match self.tasks.blocking(move || store.rerank(name, &[Rank::Spare, Rank::Damaged], None)).await {
            Err(Refusal::Missing) => Ok(()),
            outcome => outcome,
        }
    }

    /// A damaged fragment, or else the lottery's choice among the spare ones. `newcomer` is given if it is itself
    /// spare.
    async fn choose_victim(
        &self,
        among: Option<OwnerId>,
        newcomer: Option<(OwnerId, PackId)>,
    ) -> Result<FragmentName, Refusal> {
        let store = self.store.clone();
        let (_, mut items) = self.tasks.blocking(move || store.known_inventory(among)).await?;
        if let Some(damaged) = items.iter().find(|item| item.rank == Rank::Damaged) {
            return Ok(damaged.name);
        }
        let mut rng = self.random.generator();
        items.shuffle(&mut rng);
        let spares: Vec<_> = items.iter().filter(|item| item.rank == Rank::Spare).take(SAMPLE).copied().collect();
        let rated = spares.iter().chain(items.iter().take(SAMPLE));
        let packs: Vec<_> = rated.map(|item| (item.name.owner, item.name.pack)).chain(newcomer).collect();
        let mut ratings = self.ratings(&packs).await;
        let of_newcomer = if newcomer.is_some() { ratings.pop() } else { None };
        let (of_spares, of_sample) = ratings.split_at(spares.len());
        let held: Vec<_> = of_sample.iter().map(|(availability, _)| *availability).collect();
        let winner =
            lottery::choose_victim(of_spares, &held, of_newcomer.map(|(availability, _)| availability), &mut rng);
        winner.map(|at| spares[at].name).ok_or(Refusal::Full)
    }

    /// The ratings come from the master of each pack's cluster. Without one, packs count as alike.
    async fn ratings(&self, packs: &[(OwnerId, PackId)]) -> Vec<Rating> {
        let mut all = vec![(Probability(0.5), Probability(0.5)); packs.len()];
        for (cluster, stewards) in self.election.lines() {
            let lives_there = |at: &usize| self.circle.roster().clusters.lives_in(packs[*at].0, cluster);
            let positions: Vec<_> = (0..packs.len()).filter(lives_there).collect();
            let Some(&master) = stewards.first().filter(|_| !positions.is_empty()) else { continue };
            let asked = positions.iter().map(|&at| packs[at]).collect();
            let Ok(Some(ratings)) = timeout(PATIENCE, self.ask_for_ratings(master, asked)).await else { continue };
            for (at, rating) in positions.into_iter().zip(ratings) {
                all[at] = rating;
            }
        }
        all
    }

    async fn ask_for_ratings(&self, master: DeviceId, packs: Vec<(OwnerId, PackId)>) -> Option<Vec<Rating>> {
        if master == self.this_device {
            let assessor = self.assessor.clone();
            return Some(self.tasks.blocking(move || assessor.rate(packs, master)).await);
        }
        match self.connections.get(master)?.ask(&Request::Rate(packs)).await {
            Ok(Response::Ratings(ratings)) => Some(ratings),
            _ => None,
        }
    }
}
