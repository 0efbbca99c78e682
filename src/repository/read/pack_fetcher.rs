//! Fetches byte ranges of a pack from its fragments, around holders that are dead, slow or wrong.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use derive_new::new;
use futures::future::{select_ok, try_join_all};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use tokio::time::timeout;

use crate::format::erasure::{self, Parts};
use crate::format::ids::{DeviceId, OwnerId};
use crate::format::inventory::FragmentName;
use crate::format::manifest::PackRef;
use crate::format::wire::{Evidence, Purpose};
use crate::fragments::{Fanout, Finding, HolderClient, Judge};
use crate::net::Dialer;
use crate::net::connection::CallError;
use crate::net::lanes::Lanes;
use crate::repository::error::ReadError;
use crate::repository::holders::{HolderStatus, Surveyor};
use crate::repository::index::{Holding, Packs};
use crate::runtime::{Event, Events, Tasks};

/// A read does not dial a member that failed to answer more often than this.
pub const REDIAL_REST: Duration = Duration::from_secs(20);
/// A holder gets this long, and a microsecond for each byte, before another is asked as well.
const HEDGE_AFTER: Duration = Duration::from_millis(1500);
/// Under a download limit, it is not the holder that is slow.
const LIMITED_HEDGE_AFTER: Duration = Duration::from_secs(120);

#[derive(new)]
pub struct PackFetcher {
    owner: OwnerId,
    client: Arc<HolderClient>,
    fanout: Arc<Fanout>,
    dialer: Arc<Dialer>,
    lanes: Arc<Lanes>,
    packs: Arc<Packs>,
    holders: Arc<HolderStatus>,
    surveyor: Arc<Surveyor>,
    tasks: Tasks,
    events: Events,
}

impl PackFetcher {
    /// The whole pack, checked against its id.
    pub async fn whole(&self, pack: PackRef, purpose: Purpose) -> Result<Bytes, ReadError> {
        let bytes = self.range(pack, purpose, 0..pack.length).await?;
        let hashed = bytes.clone();
        let id = self.tasks.blocking(move || Parts::of(&hashed, pack.needed).id()).await;
        if id == pack.id { Ok(bytes) } else { self.rebuild(pack, purpose).await }
    }

    /// The whole pack, after some holder has sent wrong bytes. It finds out which one did.
    pub async fn rebuild(&self, pack: PackRef, purpose: Purpose) -> Result<Bytes, ReadError> {
        let mut holdings = self.holders.reachable(pack);
        holdings
            .sort_by_cached_key(|holding| (!holding.is_good(), self.fanout.is_stalling(holding.device), holding.index));
        let (rebuilt, findings) = self.surveyor.rebuild(pack, &holdings, purpose, Judge::Fetched).await;

        let usable = findings.iter().filter(|(_, finding)| *finding != Finding::Bad).count();
        let found = usable.min(usize::from(pack.needed) - 1) as u8;
        rebuilt.map(|rebuilt| rebuilt.bytes).ok_or(ReadError::TooFew { found, needed: pack.needed })
    }

    /// Nothing is checked here.
    pub async fn range(&self, pack: PackRef, purpose: Purpose, range: Range<u32>) -> Result<Bytes, ReadError> {
        let parts = self.parts(pack, purpose, range).await?;
        Ok(if let [only] = &parts[..] { only.clone() } else { parts.concat().into() })
    }

    /// A range, with one part from each fragment that it spans. Nothing is checked here.
    pub async fn parts(&self, pack: PackRef, purpose: Purpose, range: Range<u32>) -> Result<Vec<Bytes>, ReadError> {
        let length = pack.fragment_length();
        let part_of = |index: u32| {
            let start = range.start.saturating_sub(index * length);
            let end = (range.end - index * length).min(length);
            (index as u8, start..end)
        };
        let parts: Vec<_> = (range.start / length..range.end.div_ceil(length)).map(part_of).collect();
        let reachable = self.holders.reachable(pack);
        let direct = |index: u8| {
            let is_fit = |holding: &&Holding| {
                holding.index == index && holding.is_good() && !self.holders.is_demoted(holding.device)
            };
            reachable.iter().find(is_fit).copied().filter(|_| pack.needed > 1)
        };
        let fetch = Fetch { fetcher: self, pack, purpose };
        let is_long = parts.len() > 1 && range.len() >= length as usize;
        if is_long && parts.iter().any(|(index, _)| direct(*index).is_none()) {
            // Decoding each part alone would fetch the same bytes again and again.
            let indexes = parts.iter().map(|(index, _)| *index).collect();
            let whole = fetch.decode(0..length, indexes, None).await?;
            let cut =
                |(bytes, (_, part)): (&Bytes, &(u8, Range<u32>))| bytes.slice(part.start as usize..part.end as usize);
            return Ok(whole.iter().zip(&parts).map(cut).collect());
        }
        try_join_all(parts.iter().map(|(index, part)| fetch.part(*index, part.clone(), direct(*index)))).await
    }
}

/// The fetching of one pack, for one purpose.
#[derive(Clone, Copy)]
struct Fetch<'a> {
    fetcher: &'a PackFetcher,
    pack: PackRef,
    purpose: Purpose,
}

/// The same range of several fragments, on its way to being enough.
#[derive(Default)]
struct Gathered {
    known: Vec<(u8, Bytes)>,
    tried: HashSet<(DeviceId, u8)>,
    waiting: Vec<Holding>,
}

impl Gathered {
    fn has(&self, index: u8) -> bool {
        self.known.iter().any(|(known, _)| *known == index)
    }
}

impl Fetch<'_> {
    fn hedge_delay(&self, range: &Range<u32>) -> Duration {
        let least = if self.fetcher.lanes.is_download_limited() { LIMITED_HEDGE_AFTER } else { HEDGE_AFTER };
        least + Duration::from_micros(range.len() as u64)
    }

    /// A range of one fragment: from its holder if that is prompt, and otherwise computed from the others.
    async fn part(self, index: u8, range: Range<u32>, direct: Option<Holding>) -> Result<Bytes, ReadError> {
        let Some(holding) = direct else { return self.decode_one(index, range, None).await };
        let decoded = self.decode_one(index, range.clone(), Some(holding.device));
        let mut asked = self.get(holding, range.clone()).boxed();
        match timeout(self.hedge_delay(&range), &mut asked).await {
            Ok(Ok(bytes)) => Ok(bytes),
            Ok(Err(_)) => decoded.await,
            Err(_) => {
                self.fetcher.holders.demote(holding.device);
                let late = asked.map(|answer| answer.map_err(|_| ReadError::Late));
                let (bytes, _) = select_ok([late.boxed(), decoded.boxed()]).await?;
                Ok(bytes)
            }
        }
    }

    async fn decode_one(self, index: u8, range: Range<u32>, without: Option<DeviceId>) -> Result<Bytes, ReadError> {
        Ok(self.decode(range, vec![index], without).await?.remove(0))
    }

    fn untried(&self, gathered: &Gathered, without: Option<DeviceId>) -> Vec<Holding> {
        let mut holdings = self.fetcher.holders.reachable(self.pack);
        holdings.retain(|holding| {
            let is_tried = gathered.tried.contains(&(holding.device, holding.index));
            Some(holding.device) != without && !is_tried && !gathered.has(holding.index)
        });
        holdings
    }

    /// The same range of the `wanted` fragments, computed from whichever holders answer first.
    async fn decode(
        self,
        range: Range<u32>,
        wanted: Vec<u8>,
        without: Option<DeviceId>,
    ) -> Result<Vec<Bytes>, ReadError> {
        let needed = usize::from(self.pack.needed);
        let mut gathered = Gathered::default();
        let mut asked = FuturesUnordered::new();
        let mut hedges = 0;
        let mut has_dialled = false;
        while gathered.known.len() < needed {
            let untried = self.untried(&gathered, without);
            let engaged = gathered.known.len() + gathered.waiting.len();
            let possible = engaged + untried.len();
            // Fewer fragments than are needed would be fetched for nothing.
            let more = if possible >= needed { (needed + hedges).saturating_sub(engaged) } else { 0 };
            for holding in untried.into_iter().take(more) {
                gathered.tried.insert((holding.device, holding.index));
                gathered.waiting.push(holding);
                asked.push(self.get(holding, range.clone()).map(move |answer| (holding, answer)));
            }
            match timeout(self.hedge_delay(&range), asked.next()).await {
                Ok(Some((holding, answer))) => {
                    gathered.waiting.retain(|waiting| waiting.source() != holding.source());
                    if let Ok(bytes) = answer
                        && !gathered.has(holding.index)
                    {
                        gathered.known.push((holding.index, bytes));
                    }
                }
                Err(_) => {
                    for slow in &gathered.waiting {
                        self.fetcher.holders.demote(slow.device);
                    }
                    hedges += gathered.waiting.len();
                }
                Ok(None) if has_dialled => {
                    tracing::debug!(pack = %self.pack.id, possible, needed, "too few fragments can be fetched");
                    return Err(ReadError::TooFew { found: possible as u8, needed: needed as u8 });
                }
                Ok(None) => {
                    let has_enough = || gathered.known.len() + self.untried(&gathered, without).len() >= needed;
                    tokio::select! {
                        () = self.fetcher.events.until(has_enough) => {}
                        () = self.fetcher.dialer.reach(REDIAL_REST) => has_dialled = true,
                    }
                }
            }
        }
        drop(asked);
        Ok(self.fetcher.tasks.blocking(move || erasure::derive(needed as u8, &gathered.known, &wanted)).await?)
    }

    /// A range of one fragment. What a failure says about the holder is noted.
    async fn get(self, holding: Holding, range: Range<u32>) -> Result<Bytes, CallError> {
        let PackFetcher { owner, client, holders, packs, events, .. } = self.fetcher;
        let fragment = FragmentName { owner: *owner, pack: self.pack.id, index: holding.index };
        let fetch = || client.fetch_range(holding.device, fragment, range.clone(), Evidence::None, self.purpose);
        let answer = match fetch().await {
            // The holder may have connected again meanwhile.
            Err(CallError::Lost) => fetch().await,
            answer => answer,
        };
        if let Err(error) = &answer {
            holders.demote(holding.device);
            if error.is_damage() && packs.mark_damaged(self.pack.id, holding) {
                events.emit(Event::Holdings);
            }
        }
        answer.map(|(_, bytes)| bytes.into())
    }
}
