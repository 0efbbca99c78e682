//! The holder's half of deleting: waits out the grace, and only then drops the fragments.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use crate::circle::{Circle, Peer, Peers};
use crate::cluster::timing::settle;
use crate::cluster::wards::has_ended;
use crate::format::ids::{HeadId, OwnerId};
use crate::format::inventory::Rank;
use crate::heads::Heads;
use crate::net::Dialer;
use crate::policy::repair_plan::expiry::{Ending, Release, Touch, judge};
use crate::repository::history::History;
use crate::repository::index::Database;
use crate::runtime::{Clock, IDLE_TICK, Setback, Tasks, Worker, changed};
use crate::settings::Settings;
use crate::store::fragments::Store;

/// A sweep catches fragments that arrived while their pack ended, or that a crash left.
const SWEEP_EVERY: Duration = Duration::from_secs(3600);
/// Before anything ends, each member that has not been dialled for this long is tried again.
const REDIAL_AFTER: Duration = Duration::from_secs(600);

/// The grace is running time, which is counted in steps of this length.
fn tick(settings: &Settings) -> Duration {
    (settings.grace / 8).clamp(Duration::from_millis(200), IDLE_TICK)
}

/// The releases as they were when a wait began. One that arrives during the wait is not credited with it.
pub struct Watch {
    releases: Vec<(OwnerId, HeadId, Duration)>,
    since: Instant,
}

pub struct Expirer {
    pub(super) circle: Arc<Circle>,
    pub(super) peers: Arc<Peers>,
    pub(super) dialer: Arc<Dialer>,
    pub(super) store: Arc<Store>,
    pub(super) heads: Heads,
    pub(super) database: Database,
    pub(super) settings: watch::Receiver<Settings>,
    pub(super) tasks: Tasks,
    pub(super) clock: Clock,
    pub(super) history: Arc<History>,

    pub(super) swept_at: Option<Instant>,
    pub(super) watch: Option<Watch>,
}

impl Worker for Expirer {
    const NAME: &'static str = "ending what was released";

    async fn work(&mut self) -> Result<(), Setback> {
        // It is taken out meanwhile, so that a failure is followed by a sweep.
        let mut swept_at = self.swept_at.take().filter(|at| at.elapsed() < SWEEP_EVERY);
        if let Some(watch) = self.watch.take()
            && self.advance(watch).await?
        {
            self.database.commit().await?;
            swept_at = None;
        }
        if swept_at.is_none() {
            swept_at = Some(Instant::now());
            self.sweep().await;
        }
        self.watch = Some(Watch { releases: self.heads.releases()?, since: Instant::now() });
        self.swept_at = swept_at;
        Ok(())
    }

    async fn wait(&mut self) {
        let mut settings = self.settings.clone();
        let period = tick(&settings.borrow_and_update());
        tokio::select! {
            () = sleep(self.clock.next_tick(period)) => {}
            () = changed(&mut settings) => {}
        }
    }
}

impl Expirer {
    /// Credits releases and expulsions with the time that has passed. Returns whether any has ended.
    async fn advance(&self, watch: Watch) -> io::Result<bool> {
        // A step that took far too long means that the process was stopped, and then it listened to nobody.
        let elapsed = watch.since.elapsed();
        let passed = if elapsed > 2 * IDLE_TICK { Duration::ZERO } else { elapsed };
        let grace = self.settings.borrow().grace;
        let due = self.heads.watch_releases(&watch.releases, passed, grace);
        let expelled = self.expulsions();
        if !due.is_empty() || !expelled.is_empty() {
            self.dialer.reach(REDIAL_AFTER).await;
        }
        let mut has_ended = false;
        for (owner, release) in due {
            if self.is_current(&self.peers.holders_of(owner)) {
                has_ended |= self.try_to_end(owner, release).await? == Ending::Drop;
            }
        }
        let grace = if self.is_current(&self.peers.acquaintances()) { grace } else { Duration::MAX };
        has_ended |= self.heads.watch_expelled(&expelled, passed, grace)?;
        Ok(has_ended)
    }

    /// Each expelled owner, with the counter of its expulsion.
    fn expulsions(&self) -> Vec<(OwnerId, u64)> {
        let roster = self.circle.roster();
        let expelled = roster.expelled().filter(|&owner| !self.circle.welcomes(owner));
        expelled.map(|owner| (owner, roster.expulsion(owner).0)).collect()
    }

    fn is_current(&self, members: &[Peer]) -> bool {
        let online = members.iter().filter(|peer| peer.is_online).count();
        let touch = Touch { watched: self.peers.watched(), members: members.len(), online };
        let settings = self.settings.borrow();
        touch.is_current(settle(&settings), settings.grace)
    }

    async fn try_to_end(&self, owner: OwnerId, release: HeadId) -> io::Result<Ending> {
        let circle = self.circle.clone();
        let heads = self.heads.clone();
        let history = self.history.clone();
        let end = move || {
            let signer = heads.open(release)?.map(|head| head.device);
            let roster = circle.roster();
            let devices: Vec<_> = roster.members_of(owner).map(|member| member.device).collect();
            let is_disowned = signer.is_none_or(|signer| roster.is_removed(signer));
            drop(roster);
            let facts = Release { is_disowned, has_unreadable_head: history.has_unreadable_head(owner) };
            let ending = judge(facts, || heads.is_unopposed(owner, release, &devices))?;
            match ending {
                Ending::Drop => heads.end_release(owner, release)?,
                Ending::Void => heads.void_release(owner, release),
                Ending::NotYet => tracing::debug!(%owner, %release, "a head or a claim may still need released packs"),
            }
            Ok(ending)
        };
        self.tasks.blocking(end).await
    }

    /// Drops the fragments of every pack that has ended. A store that is not there now is swept another time.
    async fn sweep(&self) {
        let circle = self.circle.clone();
        let heads = self.heads.clone();
        let store = self.store.clone();
        let sweep = move || {
            let Ok((_, items)) = store.known_inventory(None) else { return };
            for name in items.into_iter().map(|item| item.name) {
                if has_ended(&circle, &heads, name.owner, name.pack)
                    && let Err(refusal) = store.rerank(name, &[Rank::Core, Rank::Spare, Rank::Damaged], None)
                {
                    tracing::debug!(pack = %name.pack, "an ended fragment stays until the next sweep: {refusal}");
                }
            }
        };
        self.tasks.blocking(sweep).await;
    }
}
