//! `verify`: challenges the holders, never the cache.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use futures::StreamExt;
use serde::{Deserialize, Serialize};

use super::examine::Finding;
use super::ledger::Holding;
use super::outlook::Outlook;
use super::remote::Remote;
use super::survivors::Survivors;
use super::tree::VolumePath;
use super::{Meter, Result, blocking, report};
use crate::format::ids::{DeviceId, SnapshotId};
use crate::format::manifest::PackRef;
use crate::format::pack;
use crate::format::wire::Purpose;

const MAX_LISTED_PATHS: usize = 10_000;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Verdict {
    pub packs: u64,
    pub good_fragments: u64,
    /// Readable, with fewer proven fragments than their target.
    pub short_packs: u64,
    pub unreadable_packs: u64,
    /// Each holder's name, with its damaged or missing fragments since the last `verify`.
    pub damaged: Vec<(String, u64)>,
    /// Holders that could not be asked.
    pub silent: Vec<String>,
    /// In the newest snapshot, up to a limit.
    pub lost_paths: Vec<String>,
    pub lost_path_count: u64,
    /// The older snapshots that cannot be restored in full.
    pub incomplete_snapshots: Vec<SnapshotId>,
}

struct Checked {
    pack: PackRef,
    good: usize,
    is_readable: bool,
    silent: Vec<DeviceId>,
}

impl Remote {
    pub async fn verify(self: &Arc<Self>, is_full: bool, meter: &Meter) -> Result<Verdict> {
        self.require_unheld()?;
        report(meter, "asking the holders", 0, 0);
        self.net.reach(std::time::Duration::ZERO).await;
        self.survey_all().await;
        // An index file that cannot be read shows below, as its pack.
        _ = self.read_indexes().await;
        let (outlook, mut packs, mut unreadable) = (self.outlook(), Vec::new(), HashSet::new());
        self.ledger.each_pack(
            |pack, state| if state.is_written_off { _ = unreadable.insert(pack.id) } else { packs.push(pack) },
        );
        let (total, mut done) = (packs.iter().map(|pack| u64::from(pack.length)).sum(), 0);
        let (mut verdict, mut silent) = (Verdict { packs: packs.len() as u64, ..Verdict::default() }, BTreeMap::new());
        let checks = futures::stream::iter(packs).map(|pack| self.check_pack(&outlook, pack, is_full));
        let mut checks = checks.buffer_unordered(if is_full { 1 } else { 8 });
        while let Some(checked) = checks.next().await {
            verdict.good_fragments += checked.good as u64;
            verdict.short_packs += u64::from(checked.is_readable && checked.good < outlook.target(checked.pack));
            verdict.unreadable_packs += u64::from(!checked.is_readable && unreadable.insert(checked.pack.id));
            silent.extend(checked.silent.iter().map(|&device| (device, self.net.circle.roster().name_of(device))));
            done += u64::from(checked.pack.length);
            report(meter, "verifying", done, total);
        }
        let damage = self.ledger.holders.take_damage();
        verdict.damaged =
            damage.into_iter().map(|(device, count)| (self.net.circle.roster().name_of(device), count)).collect();
        verdict.silent = silent.into_values().collect();
        self.ledger.losses.update(|losses| losses.has_lost_history &= !unreadable.is_empty());
        self.commit().await?;
        if unreadable.is_empty() {
            return Ok(verdict);
        }
        report(meter, "finding the files that are affected", 0, 0);
        let remote = self.clone();
        blocking(move || {
            let (mut survivors, root) = (Survivors::new(&remote, unreadable), VolumePath::default());
            let newest = remote.newest_snapshot().inspect_err(|_| verdict.lose(&root)).ok().flatten();
            newest.iter().for_each(|newest| _ = survivors.search(newest, &mut |path| verdict.lose(path)));
            for (id, snapshot) in remote.snapshots(false)?.iter().filter(|(_, it)| Some(it) != newest.as_ref()) {
                verdict.incomplete_snapshots.extend((!survivors.search(snapshot, &mut |_| {})).then_some(id));
            }
            remote.ledger.losses.update(|losses| losses.has_lost_history = !verdict.incomplete_snapshots.is_empty());
            Ok(verdict)
        })
        .await
    }

    async fn check_pack(self: &Arc<Self>, outlook: &Outlook, pack: PackRef, is_full: bool) -> Checked {
        let mut holdings = self.ledger.pack(pack.id).holdings;
        holdings.retain(|holding| outlook.counts(holding.device) || holding.device == self.keys.device);
        holdings.sort_by_key(|holding| (!holding.is_good(), holding.index));
        let (examiner, sources) =
            (self.examiner(pack, Purpose::Audit), holdings.iter().map(Holding::source).collect::<Vec<_>>());
        let (rebuilt, findings) =
            if is_full { examiner.rebuild(&sources, true).await } else { (None, examiner.challenge(&sources).await) };
        let with = |wanted| findings.iter().filter(move |(_, finding)| *finding == wanted).map(|(source, _)| *source);
        let good = with(Finding::Good).filter(|source| source.device != self.keys.device).count();
        let is_enough =
            with(Finding::Good).map(|source| source.index).collect::<HashSet<_>>().len() >= pack.needed.into();
        let silent = with(Finding::Silent)
            .map(|source| source.device)
            .filter(|&it| is_enough || !is_full || self.net.connection(it).is_none())
            .collect();
        self.record(pack, &holdings, findings).await;
        let keys = self.keys.clone();
        let decrypts = move || rebuilt.is_some_and(|rebuilt| pack::check(&keys, pack.epoch, &rebuilt.bytes).is_ok());
        Checked { pack, good, is_readable: is_enough && (!is_full || blocking(decrypts).await), silent }
    }
}

impl Verdict {
    fn lose(&mut self, path: &VolumePath) {
        self.lost_path_count += 1;
        if self.lost_paths.len() < MAX_LISTED_PATHS {
            self.lost_paths.push(path.to_string());
        }
    }
}
