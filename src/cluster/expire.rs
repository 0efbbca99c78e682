//! The holder's half of deleting: waits out the grace, and only then drops the fragments.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Cluster;
use crate::backup::{Result, blocking};
use crate::format::ids::{HeadId, OwnerId, PackId};
use crate::format::inventory::Rank;
use crate::net::Peer;
use crate::settings::Settings;

/// Catches fragments that arrived while their pack ended, or that a crash left.
const SWEEP_EVERY: Duration = Duration::from_secs(3600);

fn tick(settings: &Settings) -> Duration {
    (settings.grace / 8).clamp(Duration::from_millis(200), Duration::from_secs(60))
}

impl Cluster {
    pub(super) fn has_ended(&self, owner: OwnerId, pack: PackId) -> bool {
        let is_expelled = !self.remote.net.welcomes(owner);
        self.remote.heads.has_ended(owner, pack, is_expelled)
    }

    /// Runs until a sweep is due.
    pub async fn expire(self: &Arc<Self>) -> Result<()> {
        let (cluster, swept_at, net) = (self.clone(), Instant::now(), &self.remote.net);
        blocking(move || cluster.sweep()).await;
        while swept_at.elapsed() < SWEEP_EVERY {
            // A release that arrives during the wait is not credited with it.
            let (releases, since) = (self.remote.heads.releases()?, Instant::now());
            self.wait(tick, || false).await;
            let (passed, grace) = (since.elapsed(), self.remote.settings().grace);
            let mut due = Vec::new();
            for (owner, release, watched) in releases {
                if watched < grace {
                    self.remote.heads.set_watched(owner, release, watched + passed);
                }
                due.extend((watched + passed >= grace).then_some((owner, release)));
            }
            let expelled: Vec<_> = {
                let roster = net.circle.roster();
                roster.expelled().filter(|&it| !net.welcomes(it)).map(|it| (it, roster.expulsion(it).0)).collect()
            };
            if !due.is_empty() || !expelled.is_empty() {
                net.reach(Duration::from_secs(600)).await;
            }
            let cluster = self.clone();
            let has_ended = blocking(move || cluster.end(&due)).await?;
            if self.remote.heads.watch_expelled(
                &expelled,
                passed,
                if self.is_current(self.remote.net.acquaintances()) { grace } else { Duration::MAX },
            )? || has_ended
            {
                return Ok(self.remote.commit().await?);
            }
        }
        Ok(())
    }

    /// What speaks against an end may have been said while this device heard nobody.
    fn is_current(&self, peers: Vec<Peer>) -> bool {
        self.remote.net.watched() >= self.settle().min(self.remote.settings().grace)
            && (peers.is_empty() || peers.iter().any(|peer| peer.connection.is_some()))
    }

    /// Returns whether a release has ended.
    fn end(&self, due: &[(OwnerId, HeadId)]) -> Result<bool> {
        let (net, heads) = (&self.remote.net, &self.remote.heads);
        let mut has_ended = false;
        for &(owner, release) in due.iter().filter(|(owner, _)| self.is_current(net.holders_of(*owner))) {
            let signer = heads.open(release)?.map(|head| head.device);
            let (is_void, devices) = {
                let roster = net.circle.roster();
                let devices: Vec<_> = roster.members_of(owner).map(|it| it.device).collect();
                (signer.is_none_or(|signer| roster.is_removed(signer)), devices)
            };
            if is_void || (!self.remote.has_unreadable_head(owner) && heads.is_unopposed(owner, release, &devices)?) {
                heads.close_release(owner, release, is_void)?;
                has_ended |= !is_void;
            }
        }
        Ok(has_ended)
    }

    /// A store that is not there now is swept another time.
    fn sweep(&self) {
        let store = &self.remote.store;
        for item in store.inventory(None, false).map(|(_, items)| items).unwrap_or_default() {
            if self.has_ended(item.name.owner, item.name.pack) {
                _ = store.rerank(item.name, &[Rank::Core, Rank::Spare, Rank::Damaged], None);
            }
        }
    }
}
