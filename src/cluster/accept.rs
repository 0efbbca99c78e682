//! Taking a fragment: checking it, and making room by evicting spare ones.

use std::sync::Arc;

use bytes::Bytes;
use rand::seq::SliceRandom;
use tokio::time::timeout;

use super::news::is_ward;
use super::{Cluster, reserve};
use crate::backup::blocking;
use crate::backup::examine::Examiner;
use crate::backup::remote::PATIENCE;
use crate::format::ids::{Digest, OwnerId, PackId};
use crate::format::inventory::{FragmentName, Item, Rank};
use crate::format::manifest::Manifest;
use crate::format::wire::{MAX_NAMED, Offer, Purpose, Rating, Refusal, Request, Response};
use crate::net::connection::{CallError, Exchange};
use crate::policy::room::Admission;
use crate::policy::{Probability, lottery};
use crate::store::fragments::cost_of;

const SLOW_SENDER_PATIENCE: std::time::Duration = std::time::Duration::from_secs(60);

impl Cluster {
    pub(super) async fn accept(
        self: &Arc<Self>,
        exchange: &mut Exchange,
        sender: OwnerId,
        offer: Offer,
        admission: Admission,
    ) -> Result<Response, CallError> {
        let (remote, Offer { label, purpose, .. }) = (&self.remote, &offer);
        let Manifest { owner, pack, .. } = label.manifest.open()?;
        let examiner = Examiner {
            remote,
            owner,
            pack,
            purpose: if *purpose == Purpose::Proactive { *purpose } else { Purpose::Repair },
        };
        let manifest = examiner.manifest(label).ok_or(Refusal::Invalid)?;
        // Anyone may repair, but only the owner brings a new pack.
        let is_allowed = matches!(purpose, Purpose::Repair | Purpose::Proactive)
            || (*purpose == Purpose::Backup && sender == owner && label.is_listed_in(&manifest));
        let may_use_reserve = admission == Admission::Reserve && *purpose == Purpose::Backup;
        if !is_allowed || !is_ward(remote, owner) {
            return Err(Refusal::Invalid.into());
        }
        let (allowance, lane) = (self.allowance(&exchange.connection), usize::from(*purpose == Purpose::Proactive));
        let prepared = exchange.working(async {
            remote.net.lanes.admit(false, *purpose).await?;
            let (is_there, ceiling) = match self.prepare(&manifest, &offer).await {
                Err(Refusal::Full) if may_use_reserve => {
                    (false, Some(reserve::ceiling(remote, owner, cost_of(pack.fragment_length(), label))?))
                }
                prepared => (prepared?, None),
            };
            Ok::<_, CallError>((
                is_there,
                ceiling,
                remote.net.lanes.queue_to_receive(*purpose).await,
                allowance.incoming[lane].acquire_many(pack.fragment_length()).await,
                self.incoming[lane].acquire_many(pack.fragment_length()).await,
            ))
        });
        let (is_there, ceiling, turn, _share, _permit) = prepared.await??;
        exchange.patience = SLOW_SENDER_PATIENCE;
        exchange.send(&Response::Done).await?;
        let (bytes, hash) = (
            Bytes::from(remote.net.lanes.receive(exchange, pack.fragment_length() as usize, *purpose).await?),
            label.hash,
        );
        drop(turn);
        let device = exchange.connection.device;
        let kept = exchange.working(async {
            let hashed = bytes.clone();
            let checked = match blocking(move || Digest::of(&hashed) == hash).await {
                false => Err(true),
                true if label.is_vouched_for(&manifest) => Ok(()),
                true if pack.needed == 1 => Err(true),
                true => {
                    // The minter's own word is what is being checked.
                    let mut witnesses = offer.witnesses.clone();
                    witnesses.sort_by_key(|witness| (witness.index == label.index, witness.device == device));
                    examiner.cross_check(label.index, &bytes, &witnesses).await
                }
            };
            match checked {
                Ok(()) if is_there => Ok(()),
                Ok(()) => self.keep(&manifest, &offer, bytes, ceiling).await,
                Err(false) => Err(Refusal::TooFew),
                Err(true) => {
                    tracing::warn!(
                        "{} offered a wrong fragment of pack {}",
                        remote.net.circle.roster().name_of(device),
                        pack.id
                    );
                    self.accused.lock().insert(device);
                    remote.store.stirring.notify_one();
                    Err(Refusal::Invalid)
                }
            }
        });
        Ok(kept.await?.map(|()| Response::Done)?)
    }

    /// For a fragment that this device minted itself.
    pub(super) async fn keep_own(self: &Arc<Self>, offer: &Offer, bytes: Bytes) -> Result<(), CallError> {
        let manifest = offer.label.manifest.open()?;
        Ok(if self.prepare(&manifest, offer).await? { Ok(()) } else { self.keep(&manifest, offer, bytes, None).await }?)
    }

    async fn keep(
        self: &Arc<Self>,
        manifest: &Manifest,
        offer: &Offer,
        bytes: Bytes,
        ceiling: Option<u64>,
    ) -> Result<(), Refusal> {
        let put = || {
            let (remote, manifest, offer, bytes) =
                (self.remote.clone(), manifest.clone(), offer.clone(), bytes.clone());
            blocking(move || {
                remote.store.put(&manifest, &offer.label, &bytes, offer.purpose, &remote.settings(), ceiling)?;
                if ceiling.is_none() {
                    reserve::reset(&remote, manifest.owner);
                }
                Ok(())
            })
        };
        match put().await {
            // A spare fragment may have taken the room while this one was on its way.
            Err(Refusal::Full) if offer.purpose.rank() == Rank::Core => {
                if self.prepare(manifest, offer).await? {
                    Ok(())
                } else {
                    put().await
                }
            }
            outcome => outcome,
        }
    }

    /// Makes room. Returns whether the very same fragment is there already, as after an answer that was lost.
    async fn prepare(
        self: &Arc<Self>,
        manifest: &Manifest,
        Offer { label, purpose, .. }: &Offer,
    ) -> Result<bool, Refusal> {
        let (store, owner, pack, rank) = (self.remote.store.clone(), manifest.owner, manifest.pack.id, purpose.rank());
        if self.has_ended(owner, pack) {
            return Err(Refusal::Ended);
        }
        let proving = self.proving.acquire().await;
        let in_the_way = blocking(move || {
            let held = store.held(owner, pack)?.filter(|(_, held)| *held == Rank::Core || *held == rank);
            Ok(held
                .and_then(|(index, _)| store.check(FragmentName { owner, pack, index }).ok())
                .map(|(label, _)| (label.index, label.hash)))
        });
        let in_the_way = in_the_way.await?;
        drop(proving);
        match in_the_way {
            Some(held) if held == (label.index, label.hash) => Ok(true),
            Some(_) => Err(Refusal::Occupied),
            None => {
                self.make_room(owner, pack, cost_of(manifest.pack.fragment_length(), label), rank).await.map(|()| false)
            }
        }
    }

    async fn make_room(self: &Arc<Self>, owner: OwnerId, pack: PackId, cost: u64, rank: Rank) -> Result<(), Refusal> {
        let (store, settings) = (&self.remote.store, self.remote.settings());
        let room = || {
            let (store, settings) = (store.clone(), settings.clone());
            blocking(move || store.room(Some(owner), &settings))
        };
        let mut now = room().await?;
        if now.core_bytes < cost {
            return Err(Refusal::Full);
        }
        while now.free_bytes < cost {
            let is_share_full =
                settings.per_owner_bytes.is_some_and(|share| store.stored_bytes(Some(owner)) + cost > share);
            let victim = self
                .choose_victim(is_share_full.then_some(owner), (rank == Rank::Spare).then_some((owner, pack)))
                .await?;
            self.evict(victim).await?;
            now = room().await?;
        }
        Ok(())
    }

    /// Never a core fragment, even if it has just become one.
    pub(super) async fn evict(&self, name: FragmentName) -> Result<(), Refusal> {
        let store = self.remote.store.clone();
        blocking(move || store.rerank(name, &[Rank::Spare, Rank::Damaged], None))
            .await
            .or_else(|refusal| if refusal == Refusal::Missing { Ok(()) } else { Err(refusal) })
    }

    /// A damaged fragment, or else the lottery's choice among the spare ones. `newcomer` is given if it is itself spare.
    pub(super) async fn choose_victim(
        self: &Arc<Self>,
        among: Option<OwnerId>,
        newcomer: Option<(OwnerId, PackId)>,
    ) -> Result<FragmentName, Refusal> {
        let store = self.remote.store.clone();
        let (_, mut items) = blocking(move || store.inventory(among, false)).await?;
        if let Some(damaged) = items.iter().find(|item| item.rank == Rank::Damaged) {
            return Ok(damaged.name);
        }
        items.shuffle(&mut rand::rng());
        let spares: Vec<_> = items.iter().filter(|item| item.rank == Rank::Spare).take(MAX_NAMED / 4).collect();
        let packs = spares
            .iter()
            .copied()
            .chain(items.iter().take(MAX_NAMED / 4))
            .map(|item: &Item| (item.name.owner, item.name.pack));
        let mut ratings = self.ratings(packs.chain(newcomer).collect()).await;
        let newcomer = newcomer.and_then(|_| ratings.pop()).map(|(availability, _)| availability);
        let bar = lottery::bar(&ratings[spares.len()..].iter().map(|(with, _)| *with).collect::<Vec<_>>());
        let may_go = |(_, (_, without)): &(_, Rating)| {
            newcomer.is_none_or(|newcomer| lottery::may_replace(bar, newcomer, *without))
        };
        let (spares, availabilities): (Vec<_>, Vec<_>) =
            spares.into_iter().zip(ratings).filter(may_go).map(|(item, (with, _))| (item.name, with)).unzip();
        lottery::draw(bar, &availabilities, &mut rand::rng()).map(|winner| spares[winner]).ok_or(Refusal::Full)
    }

    /// From the master of each pack's cluster. Without one, packs count as alike.
    async fn ratings(self: &Arc<Self>, packs: Vec<(OwnerId, PackId)>) -> Vec<Rating> {
        let mut all = vec![(Probability(0.5), Probability(0.5)); packs.len()];
        for (cluster, stewards) in self.elect() {
            let lives_there = |at: &usize| self.remote.net.circle.roster().clusters.lives_in(packs[*at].0, cluster);
            let places: Vec<_> = (0..packs.len()).filter(lives_there).collect();
            let Some(&master) = stewards.first().filter(|_| !places.is_empty()) else { continue };
            let request = Request::Rate(places.iter().map(|&at| packs[at]).collect());
            if let Ok(Ok(Response::Ratings(ratings))) = timeout(PATIENCE, self.ask(master, request)).await {
                places.into_iter().zip(ratings).for_each(|(at, rating)| all[at] = rating);
            }
        }
        all
    }
}
