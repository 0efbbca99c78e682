//! The life of one connection: introduce this device, pull what is new, and notice when the other side is gone.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures::FutureExt;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::backup::remote::{Remote, tips_digest};
use crate::format::claim::Claim;
use crate::format::head::Head;
use crate::format::ids::{Digest, HeadId};
use crate::format::membership::{Card, RosterRecord};
use crate::format::record::Signed;
use crate::format::wire::{MAX_HEADS, Refusal, Request, Response};
use crate::net::connection::{CallError, Connection};

/// After the other side has refused this device.
const RETRY_EVERY: Duration = Duration::from_secs(30);
const STRANGER_TIMEOUT: Duration = Duration::from_secs(30);
/// News waits this long, so that a burst of it is one message.
const NEWS_DELAY: Duration = Duration::from_millis(200);
const MAX_HEAD_PAGES: usize = 4096;

struct Session {
    remote: Arc<Remote>,
    connection: Arc<Connection>,
    is_introduced: bool,
    /// The other side's card when it was last surveyed.
    surveyed: Option<Option<Card>>,
    told: Option<Digest>,
}

pub async fn run(remote: Arc<Remote>, connection: Arc<Connection>, strangers: Arc<Semaphore>) {
    let net = remote.net.clone();
    let is_member = || {
        let roster = net.circle.roster();
        roster.is_member(connection.device) && roster.owner_of(connection.device).is_some_and(|it| net.welcomes(it))
    };
    let is_for_trials = || connection.is_for_trials.load(Ordering::Relaxed);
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
        let mut session =
            Session { remote, connection: connection.clone(), is_introduced: false, surveyed: None, told: None };
        tokio::select! {
            _ = session.keep_up() => {}
            () = net.keep_alive(&connection) => {}
            () = net.until(|| !is_member()) => {}
        }
        Some(())
    };
    tokio::select! { _ = life => connection.close(), () = connection.closed() => {} }
    net.detach(&connection);
}

/// Stands for the roster, the heads and the claims. Two devices with the same one have nothing to tell each other.
pub fn news_digest(remote: &Remote) -> io::Result<Digest> {
    let mut digest = remote.heads.digest()?;
    digest.toggle(&remote.net.circle.roster().digest.0);
    Ok(digest)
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

/// Stores the heads that a device of their owner signed. Returns how many were new; the caller commits.
pub fn take_heads(remote: &Remote, heads: &[Signed<Head>]) -> Result<usize, Refusal> {
    heads.iter().take(MAX_HEADS).try_fold(0, |count, signed| {
        let is_owners = |head: &Head| remote.net.circle.roster().owner_of(head.device) == Some(head.owner);
        let head = signed.open().ok().filter(is_owners).ok_or(Refusal::Invalid)?;
        Ok(count + usize::from(remote.add_head(signed, &head).map_err(|_| Refusal::Disk)?))
    })
}

/// Stores a member's claim. Returns whether it was new; the caller commits.
pub fn take_claim(remote: &Remote, signed: &Signed<Claim>) -> Result<bool, Refusal> {
    let is_known = |claim: &Claim| remote.net.circle.roster().owner_of(claim.device).is_some();
    let claim = signed.open().ok().filter(is_known).ok_or(Refusal::Invalid)?;
    remote.heads.add_claim(signed, &claim).map_err(|_| Refusal::Disk)
}

fn local(error: io::Error) -> CallError {
    tracing::warn!("the local database failed: {error}");
    CallError::Lost
}

impl Session {
    async fn keep_up(&mut self) -> Result<(), CallError> {
        let (net, connection) = (self.remote.net.clone(), self.connection.clone());
        let mut changes = net.changes.subscribe();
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
            let has_store = !self.remote.ledger.notes().storeless.contains(&connection.device);
            net.greeted(&connection, outcome.map_err(|error| error.to_string()), has_store);
            let retry_at = Instant::now() + RETRY_EVERY;
            loop {
                if is_ready {
                    self.tell_news().await?;
                }
                tokio::select! {
                    () = connection.attention.notified() => break,
                    () = async { _ = changes.changed().await; sleep(NEWS_DELAY).await } => {}
                    () = sleep_until(retry_at), if !is_ready => break,
                }
                if is_ready && self.surveyed != Some(self.card()) {
                    break;
                }
            }
        }
    }

    fn card(&self) -> Option<Card> {
        self.remote.net.circle.roster().card(self.connection.device).cloned()
    }

    async fn tell_news(&mut self) -> Result<(), CallError> {
        let digest = news_digest(&self.remote).map_err(local)?;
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
            self.is_introduced = true;
        }
        let digest = remote.net.circle.roster().digest;
        let mut is_news = match connection.ask(&Request::Roster(digest)).await? {
            Response::Roster { records, .. } => remote.net.circle.merge(records),
            _ => false,
        };
        // Claims first: whoever has seen a head has seen the claims that were made before it.
        is_news |= self.pull_claims().await?;
        is_news |= self.pull_heads().await?;
        if is_news {
            // A full disk must not cut this device off; the change stays in memory for the next commit.
            _ = remote.commit().await.map_err(local);
            remote.net.changed();
        }
        if self.surveyed != Some(self.card()) {
            let card = self.card();
            remote.survey(connection).await?;
            self.surveyed = Some(card);
            remote.net.changed();
        }
        Ok(())
    }

    async fn pull_claims(&self) -> Result<bool, CallError> {
        let mut is_news = false;
        for _ in 0..MAX_HEAD_PAGES {
            let known = self.remote.heads.editions().map_err(local)?;
            let Response::Claims(claims) = self.connection.ask(&Request::Claims(known)).await? else {
                return Err(CallError::UNEXPECTED);
            };
            if claims.iter().filter(|claim| take_claim(&self.remote, claim) == Ok(true)).count() == 0 {
                break;
            }
            is_news = true;
        }
        Ok(is_news)
    }

    async fn pull_heads(&self) -> Result<bool, CallError> {
        let (remote, device) = (&self.remote, self.connection.device);
        let believed = remote.ledger.notes().head_holders.get(&device).copied();
        let Response::Tips(tips) = self.connection.ask(&Request::Tips).await? else {
            return Err(CallError::UNEXPECTED);
        };
        let mut is_news = false;
        for _ in 0..MAX_HEAD_PAGES {
            let unknown = tips.iter().copied().filter(|&tip| matches!(remote.heads.get(tip), Ok(None)));
            let wanted: Vec<HeadId> = unknown.chain(remote.heads.missing().map_err(local)?).take(MAX_HEADS).collect();
            if wanted.is_empty() {
                break;
            }
            let known = remote.heads.all_tips().map_err(local)?.into_iter().take(16 << 10).collect();
            let Response::Heads(heads) = self.connection.ask(&Request::Heads { wanted, known }).await? else {
                return Err(CallError::UNEXPECTED);
            };
            // One bad head must not hide the good ones beside it.
            if heads.chunks(1).take(MAX_HEADS).filter(|head| take_heads(remote, head) == Ok(1)).count() == 0 {
                break;
            }
            is_news = true;
        }
        let own = remote.heads.tip_ids(remote.keys.owner).map_err(local)?;
        // Only an answer to `Publish` says that a head is on disk. Its absence from the tips says that it is not.
        let is_denied = believed == Some(tips_digest(&own)) && own.iter().any(|tip| !tips.contains(tip));
        Ok(is_news | (is_denied && remote.ledger.note(|notes| notes.head_holders.remove(&device).is_some())))
    }
}
