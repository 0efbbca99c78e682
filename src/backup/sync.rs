//! `sync`: snapshots what was written, and waits until it is as safe as it can get.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::outlook::Health;
use super::uploader::Uploader;
use super::{Meter, Result, blocking, joined, report};
use crate::format::wire::Purpose;
use crate::volume::inode::Generation;

const STALL_LIMIT: Duration = Duration::from_secs(30);
const LOOK_EVERY: Duration = Duration::from_millis(250);

/// How far a sync has come. Whether that is safe is for the verdict to say.
pub struct Attempt {
    /// The last generation that it had to publish.
    pub generation: Generation,
    pub health: Health,
    pub gave_up: Option<&'static str>,
}

impl Uploader {
    pub async fn sync(self: &Arc<Self>, limit: Duration, meter: &Meter) -> Result<Attempt> {
        // What could not be read last time may be back.
        if self.folder.remote.ledger.unsaved.read(|unsaved| unsaved.count > 0) {
            self.folder.volume.stir()?;
        }
        let wanted = self.folder.volume.totals().changed;
        let (reached, gave_up) = tokio::select! {
            reached = self.catch_up(wanted, meter) => (reached?, None),
            () = self.stalled() => (None, Some("nothing moved for 30 s")),
            () = tokio::time::sleep(limit) => (None, Some("the time ran out; the daemon goes on with it")),
        };
        let remote = &self.folder.remote;
        let health = reached.map_or_else(|| remote.health(&remote.outlook()), Ok)?;
        if gave_up.is_some() {
            self.hurry(wanted);
        }
        Ok(Attempt { generation: wanted, health, gave_up })
    }

    /// Returns the health as it was then: by now, a later snapshot may be on its way.
    async fn catch_up(self: &Arc<Self>, wanted: u64, meter: &Meter) -> Result<Option<Health>> {
        let (remote, volume) = (&self.folder.remote, &self.folder.volume);
        if remote.net.peers().is_empty() || remote.exclusion().is_some() || remote.net.lanes.hold().is_some() {
            return Ok(None);
        }
        report(meter, "asking the holders", 0, 0);
        remote.net.reach(Duration::ZERO).await;
        if remote.net.peers().iter().any(|peer| peer.connection.is_some()) {
            remote.net.until(|| !remote.outlook().witnesses.awaits_history).await;
        }
        remote.survey_all().await;
        // What cannot be read shows in the health.
        _ = remote.read_indexes().await;
        // A merge that fails leaves this device's own changes to be backed up, and shows in the status.
        let (uploader, is_behind) = (self.clone(), remote.is_behind()?);
        report(meter, "taking in the changes of other machines", 0, 0);
        _ = joined(tokio::spawn(async move { uploader.merge().await })).await;
        let wanted = if is_behind { volume.totals().changed } else { wanted };
        self.hurry(wanted);
        let (mut rounds, mut total) = (self.rounds.subscribe(), 0);
        loop {
            let (health, totals, now) =
                (remote.health(&remote.outlook())?, volume.totals(), rounds.borrow_and_update().clone());
            let is_rechecking = health.lost_packs > 0
                || health.is_relearning
                || (health.missing_files > 0 && (now.is_running || !self.is_count_current()));
            if totals.published >= wanted && !is_rechecking && !(self.is_hurrying() && totals.pending_bytes == 0) {
                report(meter, "adding the fragments that are missing", 0, 0);
                let tips = remote.tips()?;
                remote.top_up(true).await?;
                let health = remote.health(&remote.outlook())?;
                let is_spreading = health.lacks_head_copies() && remote.tips()? != tips;
                // Waiting does not bring back holders that have been silent for weeks.
                let is_settled = health.is_head_stored() || health.unheard_packs > 0;
                if is_settled && health.lost_packs == 0 && !is_spreading {
                    let folder = self.folder.clone();
                    _ = blocking(move || folder.trim().and_then(|()| Ok(folder.volume.commit()?))).await;
                    return Ok(Some(health));
                }
            }
            total = totals.pending_bytes.max(total);
            let doing = now.problem.map_or_else(|| "uploading".into(), |problem| format!("waiting: {problem}"));
            report(meter, &doing, total - totals.pending_bytes, total);
            _ = tokio::time::timeout(LOOK_EVERY, rounds.changed()).await;
        }
    }

    async fn stalled(&self) {
        let (lanes, volume) = (&self.folder.remote.net.lanes, &self.folder.volume);
        let mark = || {
            let bytes = [lanes.sent(Purpose::Backup), lanes.sent(Purpose::Repair), lanes.received(Purpose::Repair)];
            let remote = &self.folder.remote;
            (bytes, volume.receipts(), remote.heads.missing(&[remote.keys.owner].into()).ok())
        };
        let (mut last, mut since) = (mark(), Instant::now());
        while since.elapsed() < STALL_LIMIT {
            tokio::time::sleep(LOOK_EVERY).await;
            if std::mem::replace(&mut last, mark()) != last {
                since = Instant::now();
            }
        }
    }
}
