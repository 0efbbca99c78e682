//! Fetches byte ranges of a pack from its fragments, around holders that are dead, slow or wrong.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::future::{select_ok, try_join_all};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use rand::seq::SliceRandom;
use tokio::time::timeout;

use super::examine::Finding;
use super::ledger::Holding;
use super::remote::Remote;
use super::{ReadError, blocking};
use crate::format::erasure::{self, Parts};
use crate::format::ids::DeviceId;
use crate::format::inventory::FragmentName;
use crate::format::manifest::PackRef;
use crate::format::wire::{Evidence, Purpose};
use crate::net::connection::CallError;

const SHUNNED_FOR: Duration = Duration::from_secs(60);
/// Reads do not dial a member that failed to answer more often than this.
pub(super) const REDIAL_REST: Duration = Duration::from_secs(20);

#[derive(Clone, Copy)]
pub struct Fetch {
    pub pack: PackRef,
    pub purpose: Purpose,
}

impl Remote {
    /// How long one holder gets before another is asked as well. Under a limit, it is not the holder that is slow.
    fn hedge_delay(&self, range: &Range<u32>) -> Duration {
        let least = Duration::from_millis(if self.net.lanes.is_download_limited() { 120_000 } else { 1500 });
        least + Duration::from_micros(range.len() as u64)
    }

    /// The whole pack, checked against its id.
    pub async fn whole_pack(self: &Arc<Self>, pack: PackRef, purpose: Purpose) -> Result<Bytes, ReadError> {
        let bytes = self.pack_range(Fetch { pack, purpose }, 0..pack.length).await?;
        let hashed = bytes.clone();
        if blocking(move || Parts::of(&hashed, pack.needed).id()).await == pack.id {
            Ok(bytes)
        } else {
            self.sift(pack, purpose).await
        }
    }

    /// The whole pack, after some holder has sent wrong bytes. It finds out which.
    pub(super) async fn sift(&self, pack: PackRef, purpose: Purpose) -> Result<Bytes, ReadError> {
        let mut holdings = self.sources(pack, None);
        holdings.sort_by_cached_key(|it| (!it.is_good(), self.is_stalling(it.device), it.index));
        let sources: Vec<_> = holdings.iter().map(Holding::source).collect();
        let (rebuilt, findings) = self.examiner(pack, purpose).rebuild(&sources, false).await;
        let found =
            findings.iter().filter(|(_, finding)| *finding != Finding::Bad).count().min(usize::from(pack.needed) - 1)
                as u8;
        findings
            .iter()
            .filter(|(_, finding)| *finding == Finding::Bad)
            .for_each(|(source, _)| self.shun(source.device));
        self.record(pack, &holdings, findings).await;
        rebuilt.map(|rebuilt| rebuilt.bytes).ok_or(ReadError::TooFew { found, needed: pack.needed })
    }

    pub(super) async fn pack_range(self: &Arc<Self>, fetch: Fetch, range: Range<u32>) -> Result<Bytes, ReadError> {
        let parts = self.pack_parts(fetch, range).await?;
        Ok(if let [only] = &parts[..] { only.clone() } else { parts.concat().into() })
    }

    /// A range, with one part from each fragment. Nothing is checked here.
    pub(super) async fn pack_parts(self: &Arc<Self>, fetch: Fetch, range: Range<u32>) -> Result<Vec<Bytes>, ReadError> {
        let length = fetch.pack.fragment_length();
        let part = |index: u32| {
            (index as u8, range.start.saturating_sub(index * length)..(range.end - index * length).min(length))
        };
        let parts: Vec<_> = (range.start / length..range.end.div_ceil(length)).map(part).collect();
        let sources = self.sources(fetch.pack, None);
        let direct = |index: u8| {
            let is_fit = |it: &&Holding| it.index == index && it.is_good() && !self.is_shunned(it.device);
            sources.iter().find(is_fit).copied().filter(|_| fetch.pack.needed > 1)
        };
        let is_long = parts.len() > 1 && range.len() >= length as usize;
        Ok(if is_long && parts.iter().any(|(index, _)| direct(*index).is_none()) {
            // Decoding each part alone would fetch the same bytes again and again.
            let whole = self.decode(fetch, 0..length, parts.iter().map(|(index, _)| *index).collect(), None).await?;
            whole
                .iter()
                .zip(&parts)
                .map(|(bytes, (_, part))| bytes.slice(part.start as usize..part.end as usize))
                .collect()
        } else {
            try_join_all(parts.iter().map(|(index, part)| self.part(fetch, *index, part.clone(), direct(*index))))
                .await?
        })
    }

    async fn part(
        self: &Arc<Self>,
        fetch: Fetch,
        index: u8,
        range: Range<u32>,
        direct: Option<Holding>,
    ) -> Result<Bytes, ReadError> {
        let decoded = |without| {
            self.decode(fetch, range.clone(), vec![index], without).map(|all| all.map(|mut all| all.remove(0)))
        };
        let Some(holding) = direct else { return decoded(None).await };
        let mut asked = self.get(fetch, holding, range.clone()).boxed();
        match timeout(self.hedge_delay(&range), &mut asked).await {
            Ok(Ok(bytes)) => Ok(bytes),
            Ok(Err(_)) => decoded(Some(holding.device)).await,
            Err(_) => {
                self.shun(holding.device);
                let late = asked.map(|result| result.map_err(|_| ReadError::Late)).boxed();
                select_ok([late, decoded(Some(holding.device)).boxed()]).await.map(|(bytes, _)| bytes)
            }
        }
    }

    /// The same range of the `wanted` fragments, computed from whichever holders answer first.
    async fn decode(
        self: &Arc<Self>,
        fetch: Fetch,
        range: Range<u32>,
        wanted: Vec<u8>,
        without: Option<DeviceId>,
    ) -> Result<Vec<Bytes>, ReadError> {
        let needed = usize::from(fetch.pack.needed);
        let (mut known, mut tried) = (Vec::<(u8, Bytes)>::new(), HashSet::new());
        let (mut asked, mut waiting) = (FuturesUnordered::new(), Vec::<Holding>::new());
        let (mut hedges, mut has_dialled) = (0, false);
        while known.len() < needed {
            let untried = |known: &[(u8, Bytes)], tried: &HashSet<_>| {
                let mut sources = self.sources(fetch.pack, without);
                sources.retain(|it| {
                    !tried.contains(&(it.device, it.index)) && known.iter().all(|(index, _)| *index != it.index)
                });
                sources
            };
            let (sources, engaged) = (untried(&known, &tried), known.len() + waiting.len());
            let possible = engaged + sources.len();
            // Fewer than are needed would be fetched for nothing.
            let more = if possible >= needed { (needed + hedges).saturating_sub(engaged) } else { 0 };
            for holding in sources.into_iter().take(more) {
                tried.insert((holding.device, holding.index));
                waiting.push(holding);
                asked.push(self.get(fetch, holding, range.clone()).map(move |result| (holding, result)));
            }
            match timeout(self.hedge_delay(&range), asked.next()).await {
                Ok(Some((holding, result))) => {
                    waiting.retain(|it| (it.device, it.index) != (holding.device, holding.index));
                    if let Some(bytes) = result.ok().filter(|_| known.iter().all(|(index, _)| *index != holding.index))
                    {
                        known.push((holding.index, bytes));
                    }
                }
                Err(_) => {
                    waiting.iter().for_each(|holding| self.shun(holding.device));
                    hedges += waiting.len();
                }
                Ok(None) if has_dialled => {
                    return Err(ReadError::TooFew { found: possible as u8, needed: needed as u8 });
                }
                Ok(None) => tokio::select! {
                    () = self.net.until(|| known.len() + untried(&known, &tried).len() >= needed) => {}
                    () = self.net.reach(REDIAL_REST) => has_dialled = true,
                },
            }
        }
        drop(asked);
        Ok(blocking(move || erasure::derive(needed as u8, &known, &wanted)).await?)
    }

    /// The fragments that can be asked for now, likeliest first.
    pub(super) fn sources(&self, pack: PackRef, without: Option<DeviceId>) -> Vec<Holding> {
        let mut holdings = self.ledger.pack(pack.id).holdings;
        holdings.retain(|it| {
            Some(it.device) != without && (it.device == self.keys.device || self.net.connection(it.device).is_some())
        });
        holdings.shuffle(&mut rand::rng());
        let needs_decoding = |holding: &Holding| pack.needed > 1 && holding.index >= pack.needed;
        holdings.sort_by_cached_key(|it| (!it.is_good(), self.is_shunned(it.device), needs_decoding(it)));
        holdings
    }

    fn is_shunned(&self, device: DeviceId) -> bool {
        self.standing(device).shunned_at.is_some_and(|at| at.elapsed() < SHUNNED_FOR)
    }

    fn shun(&self, device: DeviceId) {
        self.change_standing(device, |standing| standing.shunned_at = Some(Instant::now()));
    }

    /// A range of one fragment. What the answer says about the holder goes into the ledger.
    async fn get(
        &self,
        Fetch { pack, purpose }: Fetch,
        holding: Holding,
        range: Range<u32>,
    ) -> Result<Bytes, CallError> {
        let fragment = FragmentName { owner: self.keys.owner, pack: pack.id, index: holding.index };
        let fetch = || self.fetch_range(holding.device, fragment, range.clone(), Evidence::None, purpose);
        let result = match fetch().await {
            // It may have connected again meanwhile.
            Err(CallError::Lost) => fetch().await,
            other => other,
        };
        if let Err(error) = &result {
            self.shun(holding.device);
            if error.is_damage() && self.ledger.set_damaged(pack.id, holding, true) {
                self.net.changed();
            }
        }
        result.map(|(_, bytes)| bytes.into())
    }
}
