//! Finding damage before it matters: the stewards' challenges, and each holder's scrub of its own disk.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use super::Cluster;
use super::map::PackView;
use crate::backup::examine::{Examiner, Finding};
use crate::backup::{Result, blocking};
use crate::disk::rows::Table;
use crate::format::ids::DeviceId;
use crate::format::inventory::{FragmentName, Rank};
use crate::format::wire::{Purpose, Refusal, Source};

/// For each holder and interval.
const CHALLENGES: usize = 2;
const SUSPECTS_AT_ONCE: usize = 64;
/// A scrub reads the whole store in this time, or sooner if it is small.
const SCRUB_PERIOD: Duration = Duration::from_secs(30 * 86_400);
const FIRST_SCRUB_AFTER: Duration = Duration::from_secs(300);
const LEAST_SCRUB_BYTES: u64 = 128 << 20;
const SCRUB_BYTES_PER_S: f64 = 20e6;

impl Cluster {
    /// The successors audit too, so that someone audits the master.
    pub async fn audit(self: &Arc<Self>) -> Result<()> {
        self.wait(|settings| settings.audit_interval, || false).await;
        if !self.is_steward() {
            return Ok(());
        }
        let cluster = self.clone();
        for view in blocking(move || cluster.sample()).await {
            self.challenge(&view).await;
        }
        {
            let map = &mut *self.map.lock();
            map.suspects.extend(map.failed_audits.iter().copied());
        }
        self.challenge_suspects().await;
        Ok(())
    }

    /// Packs at random, until every holder that is online has a fragment in some of them.
    fn sample(&self) -> Vec<PackView> {
        let (assessment, mut lowest) = (self.assess(), HashMap::<DeviceId, Vec<(u64, PackView)>>::new());
        self.each_pack(&assessment, &self.wards_at(|_| true), |view| {
            let ticket = rand::random();
            for (source, _) in view.holdings.iter().filter(|(source, _)| assessment.is_online(source.device)) {
                let drawn = lowest.entry(source.device).or_default();
                let at = drawn.partition_point(|(other, _)| *other < ticket);
                if at < CHALLENGES {
                    drawn.insert(at, (ticket, view.clone()));
                    drawn.truncate(CHALLENGES);
                }
            }
        });
        lowest.into_values().flatten().collect::<HashMap<_, _>>().into_values().collect()
    }

    /// What another device found wrong is challenged here before it is believed.
    pub(super) async fn challenge_suspects(self: &Arc<Self>) {
        for _ in 0..SUSPECTS_AT_ONCE {
            let view = {
                let mut map = self.map.lock();
                let Some((_, name)) = map.suspects.pop_first() else { return };
                map.pack(name.owner, name.pack, true)
            };
            if let Some(view) = view {
                self.challenge(&view).await;
            }
        }
    }

    /// Returns the fragments that failed.
    pub(super) async fn challenge(&self, view: &PackView) -> Vec<Source> {
        let examiner = Examiner { remote: &self.remote, owner: view.owner, pack: view.pack, purpose: Purpose::Audit };
        let findings = examiner.challenge(&view.holdings.iter().map(|(source, _)| *source).collect::<Vec<_>>()).await;
        for &(source, finding) in findings.iter().filter(|(_, finding)| *finding != Finding::Silent) {
            if self.map.lock().audited(source.device, view.name(source.index), finding == Finding::Bad) {
                tracing::warn!(
                    "{} failed an audit of pack {}",
                    self.remote.net.circle.roster().name_of(source.device),
                    view.pack.id
                );
                self.news.notify_one();
            }
        }
        examiner.raise_doubts(&findings).await;
        findings.into_iter().filter(|(_, finding)| *finding == Finding::Bad).map(|(source, _)| source).collect()
    }

    /// Another member doubts a fragment here. Only this device's own findings can condemn it.
    pub(super) async fn reconsider(
        &self,
        name: FragmentName,
        mut others: Vec<Source>,
    ) -> std::result::Result<(), Refusal> {
        let store = self.remote.store.clone();
        let Ok((label, _)) = blocking(move || store.check(name)).await else { return Ok(()) };
        let manifest = label.manifest.open_trusted().map_err(|_| Refusal::Damaged)?;
        if label.is_vouched_for(&manifest) {
            return Ok(());
        }
        let own = Source { device: self.remote.keys.device, index: name.index };
        others.insert(0, own);
        let examiner =
            Examiner { remote: &self.remote, owner: name.owner, pack: manifest.pack, purpose: Purpose::Audit };
        let is_bad = examiner.rebuild(&others, false).await.1.contains(&(own, Finding::Bad));
        let store = self.remote.store.clone();
        // Repair may have put a good one under the same name meanwhile.
        let is_same = move || store.check(name).is_ok_and(|(now, _)| now.hash == label.hash);
        if is_bad && blocking(is_same).await { self.remote.store.condemn(name) } else { Ok(()) }
    }

    /// Reads the next part of the store, slowly, and marks what no longer matches its label.
    pub async fn scrub(self: &Arc<Self>) -> Result<()> {
        // A machine that is on only briefly gets its turn too.
        let longest = if self.remote.net.watched() < FIRST_SCRUB_AFTER { FIRST_SCRUB_AFTER } else { Duration::MAX };
        self.wait(|settings| settings.audit_interval.min(longest), || false).await;
        let (store, db, key) = (self.remote.store.clone(), &self.remote.ledger.db, Table::Scrub.key(&[]));
        let Ok((_, mut items)) = blocking(move || store.inventory(None, true)).await else { return Ok(()) };
        let last: Option<FragmentName> = db.lock().get(&key)?;
        let next = items.partition_point(|item| Some(item.name) <= last);
        items.rotate_left(next);
        let share = self.remote.settings().audit_interval.div_duration_f64(SCRUB_PERIOD);
        let mut left = LEAST_SCRUB_BYTES.max((self.remote.store.stored_bytes(None) as f64 * share) as u64);
        for item in items.into_iter().filter(|item| item.rank != Rank::Damaged) {
            let store = self.remote.store.clone();
            let bytes =
                blocking(move || store.check(item.name).map_or(0, |(_, bytes)| bytes.len() as u64)).await.max(16 << 10);
            db.lock().put(key.clone(), &item.name);
            tokio::time::sleep(Duration::from_secs_f64(bytes as f64 / SCRUB_BYTES_PER_S)).await;
            let Some(rest) = left.checked_sub(bytes) else { break };
            left = rest;
        }
        Ok(())
    }
}
