//! The life of one connection: introduce this device, pull what is new, and notice when the other side is gone.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures::FutureExt;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::history::{Interest, pull_heads};
use super::news::{Shared, local, pull_news};
use crate::backup::remote::Remote;
use crate::format::ids::Digest;
use crate::format::membership::{Card, RosterRecord};
use crate::format::wire::{Request, Response};
use crate::net::connection::{CallError, Connection};

/// After the other side has refused this device.
const RETRY_EVERY: Duration = Duration::from_secs(30);
const STRANGER_TIMEOUT: Duration = Duration::from_secs(30);
/// News waits this long, so that a burst of it is one message.
const NEWS_DELAY: Duration = Duration::from_millis(200);

struct Session {
    remote: Arc<Remote>,
    connection: Arc<Connection>,
    interest: Interest,
    is_introduced: bool,
    /// What it was to this owner when it was last surveyed.
    surveyed: Option<(bool, Option<Card>)>,
    told: Option<Digest>,
}

pub async fn run(remote: Arc<Remote>, connection: Arc<Connection>, strangers: Arc<Semaphore>, interest: Interest) {
    let net = remote.net.clone();
    let is_member = || {
        let roster = net.circle.roster();
        roster.is_member(connection.device) && roster.owner_of(connection.device).is_some_and(|it| net.welcomes(it))
    };
    let is_for_trials = || connection.is_for_trials.load(Ordering::Relaxed);
    (!connection.route.is_inbound && !is_member()).then(|| net.expect(&connection));
    let life = async {
        // It is for the side that dialled to say what the connection is for.
        if !is_member() || connection.route.is_inbound {
            let _permit = if is_member() { None } else { Some(strangers.try_acquire().ok()?) };
            let is_known = || connection.owner.get().is_some() || (is_member() && !connection.route.is_inbound);
            timeout(STRANGER_TIMEOUT, net.until(|| is_known() || is_for_trials())).await.ok()?;
        }
        if is_for_trials() {
            return std::future::pending().await;
        }
        // A device that is being recovered reads for a while before it goes on the roster. An expelled one only reads.
        tokio::select! { () = net.until(is_member) => {}, () = net.keep_alive(&connection) => return None }
        net.attach(&connection);
        let mut session = Session {
            remote,
            connection: connection.clone(),
            interest,
            is_introduced: false,
            surveyed: None,
            told: None,
        };
        tokio::select! {
            _ = session.keep_up() => {}
            () = net.keep_alive(&connection) => {}
            () = net.until(|| !is_member()) => {}
            () = net.visit_ended(&connection) => {}
        }
        Some(())
    };
    tokio::select! { _ = life => connection.close(), () = connection.closed() => {} }
    net.detach(&connection);
}

pub async fn introduce(remote: &Remote, connection: &Arc<Connection>) -> Result<(), CallError> {
    let (net, certificate) = (&remote.net, remote.keys.certificate().clone());
    let mut chain = net.circle.roster().chain(remote.keys.owner);
    chain.extend(
        net.circle.roster().is_member(remote.keys.device).then(|| RosterRecord::Certificate(certificate.clone())),
    );
    let request = Request::Introduce { certificate, chain, stint: net.stint.load(Ordering::Relaxed) };
    let Response::Met(seen_as) = connection.ask(&request).await? else { return Err(CallError::UNEXPECTED) };
    seen_as.inspect(|&ip| net.seen(connection, ip));
    Ok(())
}

impl Session {
    async fn keep_up(&mut self) -> Result<(), CallError> {
        let (net, connection) = (self.remote.net.clone(), self.connection.clone());
        let mut changes = net.runtime.events.listen();
        loop {
            let outcome = self.catch_up().await;
            if let Err(error @ (CallError::Lost | CallError::Silent)) = outcome {
                return Err(error);
            }
            let is_ready = outcome.is_ok();
            // A refusal that crossed the other side's introduction is out of date.
            if !is_ready && connection.attention.notified().now_or_never().is_some() {
                continue;
            }
            let has_store = !self.remote.ledger.holders.get(connection.device).is_storeless;
            net.greeted(&connection, outcome.map_err(|error| error.to_string()), has_store);
            // The connection is in use while the rest of a long history follows, a page at a time.
            if is_ready && connection.is_sending_history.load(Ordering::Relaxed) {
                continue;
            }
            let retry_at = Instant::now() + RETRY_EVERY;
            loop {
                if is_ready {
                    self.tell_news().await?;
                }
                tokio::select! {
                    () = connection.attention.notified() => break,
                    () = async { changes.next().await; sleep(NEWS_DELAY).await } => {}
                    () = sleep_until(retry_at), if !is_ready => break,
                }
                if is_ready && self.surveyed != Some(self.role()) {
                    break;
                }
            }
        }
    }

    /// Whether the other side holds for this owner, and its card.
    fn role(&self) -> (bool, Option<Card>) {
        let (roster, device) = (self.remote.net.circle.roster(), self.connection.device);
        let holds = roster.owner_of(device).is_some_and(|it| roster.clusters.holds_for(it, self.remote.keys.owner));
        (holds, roster.card(device).cloned())
    }

    async fn tell_news(&mut self) -> Result<(), CallError> {
        let shared = Shared::with_device(&self.remote, self.connection.device);
        let digest = shared.digest(&self.remote, &self.connection).map_err(local)?;
        if self.told.replace(digest) != Some(digest) {
            self.connection.tell(&Request::Changed(digest)).await
        } else {
            Ok(())
        }
    }

    async fn catch_up(&mut self) -> Result<(), CallError> {
        let (remote, connection) = (&self.remote, &self.connection);
        if !self.is_introduced {
            introduce(remote, connection).await?;
            remote.net.circle.note_release(connection.device, connection.learn_release().await?);
            self.is_introduced = true;
        }
        // Claims come before heads: whoever has seen a head has seen the claims that were made before it.
        let has_news = pull_news(remote, connection).await?;
        let owners = Shared::with_device(remote, connection.device).owners;
        let missing_before = remote.heads.missing(&owners).map_err(local)?;
        let has_heads = pull_heads(remote, connection, self.interest).await?;
        // Another session may have brought the very page that this one asked for.
        let missing = remote.heads.missing(&owners).map_err(local)?;
        let has_more = self.interest == Interest::Everything && !missing.is_empty() && missing != missing_before;
        let had_more = connection.is_sending_history.swap(has_more, Ordering::Relaxed);
        if has_news || has_heads || had_more {
            // A full disk must not cut this device off; the change stays in memory for the next commit.
            _ = remote.commit().await.map_err(local);
            remote.net.changed();
        }
        let role = self.role();
        if self.surveyed.as_ref() != Some(&role) {
            if role.0 {
                remote.survey(connection).await?;
            }
            self.surveyed = Some(role);
            remote.net.changed();
        }
        Ok(())
    }
}
