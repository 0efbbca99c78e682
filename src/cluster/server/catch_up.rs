//! Keeps this device up to date with one member: introduces it, pulls what is new, and says when it has news itself.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures::FutureExt;
use tokio::time::{Instant, sleep, sleep_until};

use crate::circle::Circle;
use crate::cluster::news::{HistoryPuller, Interest, Introducer, NewsPuller, Sharing, database_failed};
use crate::format::ids::{DeviceId, Digest};
use crate::format::membership::Card;
use crate::format::wire::Request;
use crate::heads::Heads;
use crate::net::connection::{CallError, Connection};
use crate::net::{Connections, PeerStore};
use crate::repository::holders::Surveyor;
use crate::repository::index::Database;
use crate::repository::index::HolderRecords;
use crate::runtime::{Event, Events, Listener};

/// After the other side has refused this device, it tries again this often.
const RETRY_EVERY: Duration = Duration::from_secs(30);
/// News waits this long, so that a burst of it is one message.
const NEWS_DELAY: Duration = Duration::from_millis(200);

/// What the other side is to this owner. It is surveyed again when that changes.
#[derive(PartialEq)]
struct Role {
    is_holder: bool,
    card: Option<Card>,
}

/// How far one connection has come.
#[derive(Default)]
struct Progress {
    is_introduced: bool,
    surveyed_as: Option<Role>,
    /// The digest of the news that the other side was last told of.
    told: Option<Digest>,
}

pub struct CatchUp {
    pub(super) interest: Interest,
    pub(super) circle: Arc<Circle>,
    pub(super) connections: Arc<Connections>,
    pub(super) heads: Heads,
    pub(super) introducer: Arc<Introducer>,
    pub(super) puller: Arc<NewsPuller>,
    pub(super) history: Arc<HistoryPuller>,
    pub(super) sharing: Arc<Sharing>,
    pub(super) database: Database,
    pub(super) events: Events,
    pub(super) holder_records: Arc<HolderRecords>,
    pub(super) surveyor: Arc<Surveyor>,
}

impl CatchUp {
    /// Runs until the connection fails.
    pub async fn keep_up(&self, connection: &Arc<Connection>) -> Result<Infallible, CallError> {
        let mut progress = Progress::default();
        let mut changes = self.events.listen();
        loop {
            let outcome = self.catch_up(connection, &mut progress).await;
            if let Err(error @ (CallError::Lost | CallError::Silent)) = outcome {
                return Err(error);
            }
            let is_ready = outcome.is_ok();
            // A refusal that crossed the other side's introduction is out of date.
            if !is_ready && connection.attention.notified().now_or_never().is_some() {
                continue;
            }
            let is_storeless = self.holder_records.get(connection.device).is_storeless;
            self.connections.greeted(
                connection,
                outcome,
                if is_storeless { PeerStore::Missing } else { PeerStore::Usable },
            );
            if !is_ready {
                tokio::select! {
                    () = connection.attention.notified() => {}
                    () = sleep_until(Instant::now() + RETRY_EVERY) => {}
                }
                continue;
            }
            // The connection is in use while the rest of a long history follows, a page at a time.
            if !connection.is_sending_history.load(Ordering::Relaxed) {
                self.idle(connection, &mut progress, &mut changes).await?;
            }
        }
    }

    /// Passes on this device's news, until there is a reason to catch up again.
    async fn idle(
        &self,
        connection: &Arc<Connection>,
        progress: &mut Progress,
        changes: &mut Listener,
    ) -> Result<(), CallError> {
        loop {
            let shared = self.sharing.with_device(connection.device);
            let digest = self.sharing.digest(&shared, connection).map_err(database_failed)?;
            if progress.told != Some(digest) {
                progress.told = Some(digest);
                connection.tell(&Request::Changed(digest)).await?;
            }
            let burst = async {
                changes.next().await;
                sleep(NEWS_DELAY).await;
            };
            tokio::select! {
                () = connection.attention.notified() => return Ok(()),
                () = burst => {}
            }
            if progress.surveyed_as != Some(self.role_of(connection.device)) {
                return Ok(());
            }
        }
    }

    fn role_of(&self, device: DeviceId) -> Role {
        let roster = self.circle.roster();
        let is_holder =
            roster.owner_of(device).is_some_and(|host| roster.clusters.holds_for(host, self.circle.own_owner()));
        Role { is_holder, card: roster.card(device).cloned() }
    }

    async fn catch_up(&self, connection: &Arc<Connection>, progress: &mut Progress) -> Result<(), CallError> {
        if !progress.is_introduced {
            self.introducer.introduce(connection).await?;
            self.circle.note_release(connection.device, connection.learn_release().await?);
            progress.is_introduced = true;
        }
        self.pull(connection).await?;
        let role = self.role_of(connection.device);
        if progress.surveyed_as.as_ref() != Some(&role) {
            if role.is_holder {
                self.surveyor.survey(connection).await?;
            }
            progress.surveyed_as = Some(role);
            self.events.emit(Event::Holdings);
        }
        Ok(())
    }

    async fn pull(&self, connection: &Arc<Connection>) -> Result<(), CallError> {
        // Claims come before heads: whoever has seen a head has seen the claims that were made before it.
        let has_news = self.puller.pull(connection).await?;
        let owners = self.sharing.with_device(connection.device).owners;
        let missing_before = self.heads.missing(&owners).map_err(database_failed)?;
        let has_heads = self.history.pull(connection, self.interest).await?;
        // Another session may have brought the very page that this one asked for.
        let missing = self.heads.missing(&owners).map_err(database_failed)?;
        let has_more = self.interest == Interest::Everything && !missing.is_empty() && missing != missing_before;
        let had_more = connection.is_sending_history.swap(has_more, Ordering::Relaxed);
        if has_news || has_heads || had_more {
            // A full disk must not cut this device off; the change stays in memory for the next commit.
            if let Err(error) = self.database.commit().await {
                tracing::warn!("the local database failed: {error}");
            }
            self.events.emit(Event::Heads);
        }
        Ok(())
    }
}
