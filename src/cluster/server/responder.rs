//! Reads one request, sees whether its sender may make it, and passes it to the type that answers it.

use std::sync::Arc;

use futures::future::OptionFuture;
use tokio::sync::Semaphore;

use super::access::{authorise, disk_failed, member};
use super::allowance::{Allowance, Allowances};
use super::listings::Listings;
use super::news_desk::{NewsDesk, Publication};
use super::reception::Reception;
use crate::circle::Circle;
use crate::cluster::election::Election;
use crate::cluster::holder::{Acceptor, Inquirer, Ranks, Repaired, Repairer, Sender, Wanted};
use crate::cluster::map::{Assessor, Collector};
use crate::format::ids::OwnerId;
use crate::format::record::Record;
use crate::format::release::Release;
use crate::format::wire::{MAX_STRANGER_BYTES, Offer, Refusal, Request, Response};
use crate::net::connection::{CallError, Connection, Exchange};
use crate::net::{KeepAlive, NatTrials};
use crate::policy::room::Admission;
use crate::repository::holders::Surveyor;
use crate::runtime::Tasks;

/// Members may use this many connections at once to learn their routers' timeouts.
pub const MAX_TRIALS: usize = 1024;

pub struct Responder {
    pub(super) circle: Arc<Circle>,
    pub(super) keepalive: Arc<KeepAlive>,
    pub(super) nat_trials: Arc<NatTrials>,
    pub(super) trials: Semaphore,
    pub(super) allowances: Arc<Allowances>,
    pub(super) reception: Reception,
    pub(super) news_desk: NewsDesk,
    pub(super) listings: Arc<Listings>,
    pub(super) acceptor: Arc<Acceptor>,
    pub(super) sender: Arc<Sender>,
    pub(super) inquirer: Arc<Inquirer>,
    pub(super) ranks: Arc<Ranks>,
    pub(super) repairer: Arc<Repairer>,
    pub(super) election: Arc<Election>,
    pub(super) collector: Arc<Collector>,
    pub(super) assessor: Arc<Assessor>,
    pub(super) tasks: Tasks,
    pub(super) surveyor: Arc<Surveyor>,
}

impl Responder {
    pub async fn serve(&self, mut exchange: Exchange, allowance: &Allowance) {
        let is_member = member(&self.circle, &exchange.connection).is_ok();
        let limit = if is_member { Request::MAX_BYTES } else { MAX_STRANGER_BYTES };
        let length = match exchange.receive_length::<Request>(limit).await {
            Ok(length) => length,
            Err(error) => return finish(exchange, Err(error)).await,
        };
        let large_bytes = if length > MAX_STRANGER_BYTES { length } else { 0 };
        let _memory = allowance.request_bytes.acquire_many(large_bytes as u32).await;
        match exchange.receive_body(length).await {
            Ok(request) => self.respond(exchange, request, allowance).await,
            Err(error) => finish(exchange, Err(error)).await,
        }
    }

    pub async fn respond(&self, mut exchange: Exchange, request: Request, allowance: &Allowance) {
        // The turn is held until the answer is out, since that takes memory for as long as its reader dawdles.
        let turn = OptionFuture::from(allowance.queue_for(&request).map(Semaphore::acquire));
        let Ok(_turn) = exchange.working(turn).await else { return };
        let connection = exchange.connection.clone();
        let answer = match request {
            Request::Join { secret, consent } => self.reception.admit(&connection, secret, consent).await,
            Request::Introduce { certificate, chain, incarnation } => {
                self.reception.meet(&connection, certificate, chain, incarnation).await
            }
            Request::Knock(pass) => self.reception.knock(connection, pass).await,
            // An echo tells a stranger nothing, and a probe may come before the introduction has been read. It ends
            // only with its connection, so its error says nothing.
            Request::Probe => return self.keepalive.echo(exchange).await.unwrap_or_default(),
            Request::Trials if self.circle.is_member(connection.device) => return self.serve_trials(exchange).await,
            request => {
                let answer = self.answer_member(&mut exchange, request).await;
                return finish(exchange, answer).await;
            }
        };
        finish(exchange, answer.map(Some).map_err(CallError::from)).await;
    }

    async fn serve_trials(&self, exchange: Exchange) {
        let permit = self.trials.try_acquire();
        if permit.is_err() {
            exchange.connection.close();
        }
        // Trials go on until a router forgets the connection, so an error is their usual end.
        self.nat_trials.serve(exchange).await.unwrap_or_default();
    }

    /// There is no response if all has been sent already.
    async fn answer_member(&self, exchange: &mut Exchange, request: Request) -> Result<Option<Response>, CallError> {
        let connection = exchange.connection.clone();
        let owner = authorise(&self.circle, &connection, &request)?;
        match request {
            Request::Get { fragment, range, evidence, purpose } => {
                let allowance = self.allowances.of_connection(&connection);
                self.sender.send(exchange, &allowance.outgoing, Wanted { fragment, range, evidence, purpose }).await?;
                Ok(None)
            }
            Request::Put(offer) => self.accept(exchange, owner, offer, Admission::Ordinary).await.map(Some),
            Request::PutInReserve(offer) => self.accept(exchange, owner, offer, Admission::Reserve).await.map(Some),
            request => exchange.working(self.answer(&connection, owner, request)).await?.map(Some),
        }
    }

    async fn accept(
        &self,
        exchange: &mut Exchange,
        owner: OwnerId,
        offer: Offer,
        admission: Admission,
    ) -> Result<Response, CallError> {
        let allowance = self.allowances.of_connection(&exchange.connection);
        self.acceptor.accept(exchange, owner, &allowance.incoming, offer, admission).await?;
        Ok(Response::Done)
    }

    /// Answers the requests that move no fragment over their own stream.
    async fn answer(
        &self,
        connection: &Arc<Connection>,
        owner: OwnerId,
        request: Request,
    ) -> Result<Response, CallError> {
        let desk = &self.news_desk;
        let device = connection.device;
        Ok(match request {
            Request::Release => Response::Release(Release::this()),
            Request::Silent(silent) => {
                self.keepalive.hear_of_silence(silent);
                Response::Done
            }
            Request::Changed(digest) => desk.compare(connection, owner, digest).map_err(disk_failed)?,
            Request::Roster(digest) => desk.shelves(digest),
            Request::Records(shelves) => desk.records(&shelves),
            Request::Tips => desk.tips(owner).map_err(disk_failed)?,
            Request::OwnTips => desk.own_tips(owner).map_err(disk_failed)?,
            Request::Heads { wanted, known } => desk.heads(&wanted, &known).map_err(disk_failed)?,
            Request::Claims(known) => desk.claims(owner, known).map_err(disk_failed)?,
            Request::Envelopes { digest, after } => desk.envelopes(owner, digest, after).map_err(disk_failed)?,
            Request::Publish { records, heads, claim } => {
                desk.publish(connection, owner, Publication { records, heads, claim }).await?
            }
            Request::Survey { scope, known } => {
                let listings = self.listings.clone();
                Response::Summary(self.tasks.blocking(move || listings.summary(owner, scope, known)).await?)
            }
            Request::List { scope, buckets } => {
                let listings = self.listings.clone();
                Response::Items(self.tasks.blocking(move || listings.list(owner, scope, &buckets)).await?)
            }
            Request::Ask { owner, pack } => self.inquirer.held_here(owner, pack).await?.into(),
            Request::Promote(fragment) => self.ranks.promote(fragment).await.map(|()| Response::Done)?,
            Request::Demote { fragment, target } => {
                self.ranks.demote(fragment, target).await.map(|()| Response::Done)?
            }
            Request::Doubt { fragment, others } => self.ranks.doubt(fragment, others).await.map(|()| Response::Done)?,
            Request::Repair(job) => {
                let Repaired { placed, wrong } = self.repairer.repair(job).await?;
                Response::Repaired { placed, wrong }
            }
            Request::Heartbeat { is_yours } => {
                if is_yours && let Err(error) = self.surveyor.survey(connection).await {
                    tracing::debug!(%device, "a holder with news was not surveyed: {error}");
                }
                if self.election.is_steward() {
                    self.collector.hear(connection).await;
                }
                Response::Done
            }
            Request::Brief => Response::Briefing(self.collector.briefing()),
            Request::Rate(packs) => {
                let assessor = self.assessor.clone();
                Response::Ratings(self.tasks.blocking(move || assessor.rate(packs, device)).await)
            }
            // The callers have served these, unless the sender may not make them.
            Request::Join { .. }
            | Request::Introduce { .. }
            | Request::Knock(_)
            | Request::Probe
            | Request::Trials
            | Request::Get { .. }
            | Request::Put(_)
            | Request::PutInReserve(_) => return Err(Refusal::Invalid.into()),
        })
    }
}

/// Sends the answer or the refusal, unless the other side is gone.
async fn finish(mut exchange: Exchange, answer: Result<Option<Response>, CallError>) {
    let response = match answer {
        Ok(response) => response,
        Err(CallError::Refused(refusal)) => Some(Response::Refused(refusal)),
        Err(CallError::Format(_)) => Some(Response::Refused(Refusal::Invalid)),
        Err(CallError::Lost | CallError::Silent) => return,
    };
    if let Some(response) = response
        && let Err(error) = exchange.send(&response).await
    {
        tracing::debug!(asker = %exchange.connection.device, "an answer was not sent: {error}");
    }
    exchange.finish().await;
}
