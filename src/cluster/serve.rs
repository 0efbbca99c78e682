//! Answers other devices. A stranger can only ask to join, or show that it is a member.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures::future::OptionFuture;
use tokio::sync::Semaphore;

use super::Cluster;
use super::allowance::Allowance;
use super::news::{Shared, note_later_format, take_claim, take_head};
use crate::backup::blocking;
use crate::format::ids::{DeviceId, OwnerId, PackId};
use crate::format::inventory::{Digests, FragmentName, Item, Rank};
use crate::format::invitation::Secret;
use crate::format::membership::{Certificate, Consent, RosterRecord};
use crate::format::pack::MAX_PACK;
use crate::format::record::{Record, Signed};
use crate::format::release::Release;
use crate::format::wire::{
    Evidence, MAX_HEADS, MAX_NAMED, MAX_STRANGER_BYTES, Purpose, Refusal, Request, Response, Room, Scope, Summary,
};
use crate::net::address::{Transport, ip_of};
use crate::net::connection::{CallError, Connection, Exchange};
use crate::policy::Probability;
use crate::policy::room::Admission;

type Answer = Result<Response, CallError>;

fn disk(error: std::io::Error) -> Refusal {
    tracing::warn!("a request failed on the local database: {error}");
    Refusal::Disk
}

/// What an expelled owner may still ask: all that it takes to recover and to restore.
fn only_reads(request: &Request, sender: OwnerId) -> bool {
    match request {
        Request::Get { fragment, .. } => fragment.owner == sender,
        Request::Survey { scope, .. } | Request::List { scope, .. } => *scope == Scope::Mine,
        Request::Publish { records, heads, .. } => {
            heads.is_empty()
                && !records.iter().any(|it| matches!(it, RosterRecord::Removal(_) | RosterRecord::Expulsion(_)))
        }
        Request::Changed(_) | Request::Roster(_) | Request::Records(_) => true,
        Request::Tips | Request::OwnTips | Request::Heads { .. } | Request::Claims(_) => true,
        Request::Release | Request::Envelopes { .. } => true,
        _ => false,
    }
}

/// What a request waits for before it is answered.
fn queue<'a>(request: &Request, allowance: &'a Allowance) -> Option<&'a Semaphore> {
    match request {
        Request::Survey { .. } | Request::List { .. } | Request::Records(_) | Request::Brief | Request::Rate(_) => {
            Some(&allowance.listings)
        }
        Request::Tips | Request::OwnTips | Request::Heads { .. } => Some(&allowance.listings),
        Request::Claims(_) | Request::Envelopes { .. } => Some(&allowance.listings),
        Request::Promote(_) | Request::Demote { .. } | Request::Doubt { .. } => Some(&allowance.checks),
        Request::Heartbeat { .. } => Some(&allowance.heartbeats),
        _ => None,
    }
}

impl Cluster {
    pub(super) async fn answer(self: &Arc<Self>, mut exchange: Exchange, allowance: &Allowance) {
        let limit = if self.member(&exchange.connection).is_ok() { Request::MAX_BYTES } else { MAX_STRANGER_BYTES };
        let length = exchange.receive_length::<Request>(limit).await;
        let large = length.as_ref().map_or(0, |&length| if length > MAX_STRANGER_BYTES { length } else { 0 });
        let _memory = allowance.request_bytes.acquire_many(large as u32).await;
        let request = async { exchange.receive_body(length?).await }.await;
        self.respond(exchange, request, allowance).await;
    }

    pub(super) async fn respond(
        self: &Arc<Self>,
        mut exchange: Exchange,
        request: Result<Request, CallError>,
        allowance: &Allowance,
    ) {
        let (connection, net) = (exchange.connection.clone(), &self.remote.net);
        let queue = request.as_ref().ok().and_then(|request| queue(request, allowance));
        // Held until the answer is out, since it takes memory for as long as its reader dawdles.
        let Ok(_turn) = exchange.working(OptionFuture::from(queue.map(Semaphore::acquire))).await else { return };
        let answer = match (request, self.member(&connection)) {
            (Ok(Request::Join { secret, consent }), _) => self.admit(&connection, &secret, consent).await.map(Some),
            (Ok(Request::Introduce { certificate, chain, stint }), _) => {
                self.meet(&connection, &certificate, chain, stint).map(Some)
            }
            (Ok(Request::Knock(pass)), _) => {
                net.gate.knock(&connection, &pass).map(|()| Some(Response::Done)).map_err(Into::into)
            }
            // It tells a stranger nothing, and may come before the introduction has been read.
            (Ok(Request::Probe), _) => return net.echo(exchange).await.unwrap_or_default(),
            (Ok(Request::Trials), _) if net.circle.roster().is_member(connection.device) => {
                let _permit = self.trials.try_acquire().inspect_err(|_| connection.close());
                return net.serve_trials(exchange).await.unwrap_or_default();
            }
            (Ok(_), Err(refusal)) => Err(refusal.into()),
            (Ok(request), Ok(owner)) if !self.remote.net.welcomes(owner) && !only_reads(&request, owner) => {
                Err(Refusal::Expelled.into())
            }
            (Ok(Request::Get { fragment, range, evidence, purpose }), Ok(_)) => {
                self.get(&mut exchange, fragment, range, evidence, purpose).await.map(|()| None)
            }
            (Ok(Request::Put(offer)), Ok(owner)) => {
                self.accept(&mut exchange, owner, offer, Admission::Ordinary).await.map(Some)
            }
            (Ok(Request::PutInReserve(offer)), Ok(owner)) => {
                self.accept(&mut exchange, owner, offer, Admission::Reserve).await.map(Some)
            }
            (Ok(request), Ok(owner)) => {
                exchange.working(self.inform(&connection, owner, request)).await.flatten().map(Some)
            }
            (Err(error), _) => Err(error),
        };
        let response = match answer {
            Ok(response) => response,
            Err(CallError::Refused(refusal)) => Some(Response::Refused(refusal)),
            Err(CallError::Format(_)) => Some(Response::Refused(Refusal::Invalid)),
            Err(CallError::Lost | CallError::Silent) => return,
        };
        if let Some(response) = response {
            _ = exchange.send(&response).await;
        }
        exchange.finish().await;
    }

    fn member(&self, connection: &Connection) -> Result<OwnerId, Refusal> {
        let owner = connection.owner.get().copied().ok_or(Refusal::Stranger)?;
        if self.remote.net.circle.roster().is_removed(connection.device) { Err(Refusal::Removed) } else { Ok(owner) }
    }

    async fn admit(&self, connection: &Connection, secret: &Secret, consent: Signed<Consent>) -> Answer {
        let max_size = self.remote.settings().max_cluster_size as usize;
        self.remote.net.circle.admit(secret, consent, connection.device, max_size)?;
        self.remote.commit().await.map_err(disk)?;
        self.remote.net.changed();
        Ok(Response::Done)
    }

    fn meet(
        &self,
        connection: &Connection,
        certificate: &Signed<Certificate>,
        chain: Vec<RosterRecord>,
        stint: u64,
    ) -> Answer {
        let net = &self.remote.net;
        let certificate =
            certificate.open().ok().filter(|it| it.device == connection.device).ok_or(Refusal::Invalid)?;
        // The sender may be removed or expelled, so nothing is taken that could shut anyone out.
        let admits =
            |record: &RosterRecord| matches!(record, RosterRecord::Certificate(_) | RosterRecord::Admission(_));
        net.circle.merge(chain.into_iter().filter(admits));
        if !net.circle.roster().admits(certificate.owner) {
            return Err(Refusal::Stranger.into());
        }
        connection.stint.store(stint, Ordering::Relaxed);
        connection.owner.get_or_init(|| certificate.owner);
        net.met(connection);
        connection.attention.notify_one();
        net.changed();
        self.member(connection)?;
        net.gate.welcome(connection);
        Ok(Response::Met(ip_of(&connection.route.address).filter(|_| connection.route.transport != Transport::Relay)))
    }

    /// The requests about the circle's news.
    async fn inform(self: &Arc<Self>, connection: &Arc<Connection>, owner: OwnerId, request: Request) -> Answer {
        let (remote, shared) = (&self.remote, || Shared::with(&self.remote, owner));
        match request {
            Request::Silent(device) => remote.net.hear_of_silence(device),
            Request::Changed(digest) if digest != shared().digest(remote, connection).map_err(disk)? => {
                connection.attention.notify_one()
            }
            Request::Changed(_) => {}
            Request::Roster(digest) if digest == remote.net.circle.roster().digest => {}
            Request::Roster(_) => {
                let roster = remote.net.circle.roster();
                return Ok(Response::Shelves { circle: roster.circle, digests: roster.shelves.listed() });
            }
            Request::Records(shelves) => return Ok(Response::Records(remote.net.circle.roster().records_on(&shelves))),
            Request::Tips => return Ok(Response::Tips(remote.heads.tips_of(&shared().owners).map_err(disk)?)),
            Request::Release => return Ok(Response::Release(Release::this())),
            Request::OwnTips => {
                let tips = remote.heads.tips(owner).map_err(disk)?;
                return Ok(Response::Heads(tips.into_iter().map(|(signed, _)| signed).collect()));
            }
            Request::Envelopes { digest, .. } if digest == shared().envelope_digest(remote) => {
                return Ok(Response::Envelopes(Vec::new()));
            }
            Request::Envelopes { after, .. } => {
                let shared = shared();
                let page = remote.envelopes.page(after, |label| shared.covers(remote, label));
                return Ok(Response::Envelopes(page.map_err(disk)?));
            }
            Request::Heads { wanted, known } => {
                return Ok(Response::Heads(remote.heads.ancestry(&wanted, &known).map_err(disk)?));
            }
            Request::Claims(known) => {
                return Ok(Response::Claims(remote.heads.later_claims(&shared().devices, known).map_err(disk)?));
            }
            Request::Publish { records, heads, claim } => {
                remote.net.circle.merge(records);
                claim.map(|claim| take_claim(remote, &claim)).transpose()?;
                let mut has_new_head = false;
                for head in heads.iter().take(MAX_HEADS) {
                    note_later_format(remote, connection.device, head.body());
                    has_new_head |= take_head(remote, head)?;
                }
                if has_new_head && !remote.heads.is_complete(owner).map_err(disk)? {
                    connection.attention.notify_one();
                }
                let cluster = self.clone();
                let (committed, archived) =
                    tokio::join!(remote.commit(), blocking(move || cluster.archive.save(owner)));
                committed.map_err(disk)?;
                // The database has it. The worker that keeps the logs tries again, and reports a lasting failure.
                if let Err(error) = archived {
                    tracing::debug!("a head is not in the store yet: {error}");
                }
                remote.net.changed();
            }
            Request::Heartbeat { is_yours } => {
                if is_yours {
                    _ = remote.survey(connection).await;
                }
                if self.is_steward() {
                    self.hear(connection).await;
                }
            }
            Request::Rate(packs) => return Ok(self.rate(packs, connection.device).await),
            other => return self.keep_house(owner, other).await,
        }
        Ok(Response::Done)
    }

    /// The requests about fragments, which this device also makes of itself.
    pub(super) async fn keep_house(self: &Arc<Self>, sender: OwnerId, request: Request) -> Answer {
        let cluster = self.clone();
        match request {
            Request::Survey { scope, known } => {
                return Ok(Response::Summary(blocking(move || cluster.summary(sender, scope, known)).await?));
            }
            Request::List { scope, buckets } => {
                let (_, mut items) = blocking(move || cluster.items(sender, scope, false)).await?;
                items.retain(|item| buckets.contains(&item.name.pack.bucket()));
                return Ok(Response::Items(items));
            }
            Request::Ask { owner, pack } => return Ok(blocking(move || cluster.held(owner, pack)).await?),
            Request::Promote(name) if self.remote.store.is_over(name.owner, &self.remote.settings()) => {
                return Err(Refusal::Full.into());
            }
            Request::Promote(name) => {
                blocking(move || cluster.remote.store.check(name).map(drop)).await?;
                self.rerank(name, Rank::Spare, Some(Rank::Core)).await?;
            }
            Request::Demote { fragment, target } => self.step_back(fragment, target).await?,
            Request::Doubt { fragment, others } => self.reconsider(fragment, others).await?,
            Request::Repair(job) => return self.do_job(job).await,
            Request::Brief => return Ok(Response::Briefing(self.briefing())),
            Request::Rate(packs) => return Ok(self.rate(packs, self.remote.keys.device).await),
            _ => return Err(Refusal::Invalid.into()),
        }
        Ok(Response::Done)
    }

    fn items(&self, sender: OwnerId, scope: Scope, looks: bool) -> Result<(u64, Vec<Item>), Refusal> {
        let (version, mut items) = match scope {
            Scope::Mine => return self.remote.store.inventory(Some(sender), looks),
            Scope::All => self.remote.store.inventory(None, looks)?,
            Scope::Copy(device) => {
                let map = self.map.lock();
                let report = map.reports.get(&device).ok_or(Refusal::Missing)?;
                (report.version, report.buckets.values().flatten().copied().collect())
            }
        };
        let holder = if let Scope::Copy(device) = scope { device } else { self.remote.keys.device };
        let shared = self.remote.net.circle.roster().shared(sender, holder);
        items.retain(|item| shared.contains(&item.name.owner));
        Ok((version, items))
    }

    /// An owner is about to call its backup safe, so for an owner the disk itself is asked.
    fn summary(&self, sender: OwnerId, scope: Scope, known: u64) -> Result<Summary, Refusal> {
        let ((version, items), settings) = (self.items(sender, scope, scope == Scope::Mine)?, self.remote.settings());
        let room = match scope {
            Scope::Copy(_) => Room::default(),
            _ => self.remote.store.room((scope == Scope::Mine).then_some(sender), &settings)?,
        };
        let (digests, accused) = (Digests::of(&items), self.accused.lock().iter().take(MAX_NAMED).copied().collect());
        Ok(Summary {
            version,
            room,
            budget: settings.repair_budget,
            digests: (digests.root() != known).then(|| digests.listed()),
            accused,
        })
    }

    fn held(&self, owner: OwnerId, pack: PackId) -> Result<Response, Refusal> {
        let (store, settings) = (&self.remote.store, self.remote.settings());
        Ok(Response::Held {
            fragment: store.held(owner, pack)?,
            room: store.room(Some(owner), &settings)?,
            is_staying: !store.is_over(owner, &settings),
        })
    }

    async fn rate(self: &Arc<Self>, packs: Vec<(OwnerId, PackId)>, holder: DeviceId) -> Response {
        let cluster = self.clone();
        blocking(move || {
            let assessment = cluster.assess();
            let rating = |(owner, pack)| {
                cluster.map.lock().pack(owner, pack, false).map(|view| assessment.rating(&view, holder))
            };
            Response::Ratings(
                packs.into_iter().map(|pack| rating(pack).unwrap_or((Probability(0.0), Probability(0.0)))).collect(),
            )
        })
        .await
    }

    async fn get(
        &self,
        exchange: &mut Exchange,
        name: FragmentName,
        range: Range<u32>,
        evidence: Evidence,
        purpose: Purpose,
    ) -> Result<(), CallError> {
        if range.is_empty() || range.end as usize > MAX_PACK {
            return Err(Refusal::Invalid.into());
        }
        let (allowance, lane) = (self.allowance(&exchange.connection), usize::from(purpose == Purpose::Proactive));
        let read = exchange.working(async {
            self.remote.net.lanes.admit(true, purpose).await?;
            let bytes = range.len() as u32;
            let permit =
                (allowance.outgoing[lane].acquire_many(bytes).await, self.outgoing[lane].acquire_many(bytes).await);
            let _proving = if evidence == Evidence::Proof { self.proving.acquire().await.ok() } else { None };
            let store = self.remote.store.clone();
            Ok::<_, CallError>((permit, blocking(move || store.get(name, &range, evidence)).await?))
        });
        let (_permit, (label, bytes)) = read.await??;
        exchange.send(&Response::Fragment { label, length: bytes.len() as u32 }).await?;
        self.remote.net.lanes.send(exchange, &bytes, purpose).await
    }
}
