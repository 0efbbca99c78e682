//! The holder's side: answers other devices. A stranger can only ask to join, or show that it is a member.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;

use super::session::{news_digest, take_heads};
use crate::backup::blocking;
use crate::backup::remote::Remote;
use crate::format::ids::{Digest, OwnerId, PackId};
use crate::format::manifest::FragmentLabel;
use crate::format::membership::{Certificate, RosterRecord};
use crate::format::pack::MAX_PACK;
use crate::format::record::{Record, Signed};
use crate::format::wire::{
    FragmentName, MAX_INVENTORY_PAGE, MAX_STRANGER_BYTES, Refusal, Request, Response, inventory_item,
};
use crate::net::connection::{CallError, Connection, Exchange};

/// Fragment bytes in memory at once, in each direction.
const TRANSFER_BUDGET_BYTES: usize = 48 << 20;
const PROOFS_AT_ONCE: usize = 2;
const SLOW_SENDER_PATIENCE: Duration = Duration::from_secs(60);

pub struct Server {
    remote: Arc<Remote>,
    incoming: Semaphore,
    outgoing: Semaphore,
    proving: Semaphore,
}

type Answer = Result<Response, CallError>;

fn disk(error: std::io::Error) -> Refusal {
    tracing::warn!("a request failed on the local database: {error}");
    Refusal::Disk
}

impl Server {
    pub fn new(remote: Arc<Remote>) -> Arc<Self> {
        let budget = || Semaphore::new(TRANSFER_BUDGET_BYTES);
        Arc::new(Self { remote, incoming: budget(), outgoing: budget(), proving: Semaphore::new(PROOFS_AT_ONCE) })
    }

    pub async fn answer(&self, mut exchange: Exchange) {
        let connection = exchange.connection.clone();
        let limit = if self.member(&connection).is_ok() { Request::MAX_BYTES } else { MAX_STRANGER_BYTES };
        let answer = match (exchange.receive(limit).await, self.member(&connection)) {
            (Ok(Request::Join { secret, certificate }), _) => {
                self.admit(&connection, &secret, certificate).await.map(Some)
            }
            (Ok(Request::Introduce { certificate, chain }), _) => self.meet(&connection, &certificate, chain).map(Some),
            (Ok(_), Err(refusal)) => Err(refusal.into()),
            (Ok(Request::Get { fragment, range, proven }), Ok(_)) => {
                self.get(&mut exchange, fragment, range, proven).await.map(|()| None)
            }
            (Ok(Request::Put(label)), Ok(owner)) => self.put(&mut exchange, owner, label).await.map(Some),
            (Ok(request), Ok(owner)) => self.inform(&connection, owner, request).await.map(Some),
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

    fn roster(&self) -> Response {
        let roster = self.remote.net.circle.roster();
        Response::Roster { circle: roster.circle, records: roster.records() }
    }

    async fn admit(&self, connection: &Connection, secret: &[u8; 16], certificate: Signed<Certificate>) -> Answer {
        self.remote.net.circle.admit(secret, certificate, connection.device)?;
        self.remote.commit().await.map_err(disk)?;
        self.remote.net.changed();
        Ok(self.roster())
    }

    fn meet(&self, connection: &Connection, certificate: &Signed<Certificate>, chain: Vec<RosterRecord>) -> Answer {
        let net = &self.remote.net;
        let certificate =
            certificate.open().ok().filter(|it| it.device == connection.device).ok_or(Refusal::Invalid)?;
        net.circle.merge(chain);
        if !net.circle.roster().admits(certificate.owner) {
            return Err(Refusal::Stranger.into());
        }
        connection.owner.get_or_init(|| certificate.owner);
        connection.attention.notify_one();
        net.changed();
        Ok(self.member(connection).map(|_| Response::Done)?)
    }

    async fn inform(&self, connection: &Connection, owner: OwnerId, request: Request) -> Answer {
        let remote = &self.remote;
        Ok(match request {
            Request::Ping => Response::Done,
            Request::Changed(digest) => {
                if digest != news_digest(remote).map_err(disk)? {
                    connection.attention.notify_one();
                }
                Response::Done
            }
            Request::Roster(digest) if digest == remote.net.circle.roster().digest => Response::Done,
            Request::Roster(_) => self.roster(),
            Request::Tips => Response::Tips(remote.heads.all_tips().map_err(disk)?),
            Request::Heads { wanted, known } => Response::Heads(remote.heads.ancestry(&wanted, &known).map_err(disk)?),
            Request::Publish { records, heads } => {
                remote.net.circle.merge(records);
                take_heads(remote, &heads)?;
                remote.commit().await.map_err(disk)?;
                remote.net.changed();
                Response::Done
            }
            Request::Inventory { known, after } => {
                let remote = remote.clone();
                blocking(move || inventory(&remote, owner, known, after)).await?
            }
            Request::Join { .. } | Request::Introduce { .. } | Request::Put(_) | Request::Get { .. } => {
                return Err(Refusal::Invalid.into());
            }
        })
    }

    async fn put(&self, exchange: &mut Exchange, owner: OwnerId, label: FragmentLabel) -> Answer {
        let manifest = label.manifest.open()?;
        let is_senders =
            manifest.owner == owner && self.remote.net.circle.roster().owner_of(manifest.device) == Some(owner);
        if !is_senders || !label.is_listed_in(&manifest) {
            return Err(Refusal::Invalid.into());
        }
        let (remote, length) = (self.remote.clone(), manifest.pack.fragment_length());
        if blocking(move || remote.store.free_bytes(owner, &remote.settings())).await? < length.into() {
            return Err(Refusal::Full.into());
        }
        let _permit = self.incoming.acquire_many(length).await;
        exchange.patience = SLOW_SENDER_PATIENCE;
        exchange.send(&Response::Done).await?;
        let (remote, bytes) = (self.remote.clone(), exchange.receive_bytes(length as usize, None).await?);
        let name = FragmentName { owner, pack: manifest.pack.id, index: label.index };
        let store = move || {
            if Digest::of(&bytes) == label.hash {
                remote.store.put(name, &label, &bytes, &remote.settings())
            } else {
                Err(Refusal::Invalid)
            }
        };
        Ok(blocking(store).await.map(|()| Response::Done)?)
    }

    async fn get(
        &self,
        exchange: &mut Exchange,
        name: FragmentName,
        range: std::ops::Range<u32>,
        proven: bool,
    ) -> Result<(), CallError> {
        if range.is_empty() || range.end as usize > MAX_PACK {
            return Err(Refusal::Invalid.into());
        }
        let _permit = self.outgoing.acquire_many(range.len() as u32).await;
        let proving = if proven { self.proving.acquire().await.ok() } else { None };
        let store = self.remote.store.clone();
        let (label, bytes) = blocking(move || store.get(name, &range, proven)).await?;
        drop(proving);
        exchange.send(&Response::Fragment { label, length: bytes.len() as u32 }).await?;
        exchange.send_bytes(&bytes, None).await
    }
}

fn inventory(remote: &Remote, owner: OwnerId, known: Digest, after: Option<PackId>) -> Result<Response, Refusal> {
    let (mut all, mut digest) = (remote.store.inventory(owner)?, Digest::default());
    all.iter().for_each(|&(pack, index)| digest.toggle(&inventory_item(pack, index)));
    all.retain(|&(pack, _)| after.is_none_or(|after| pack > after));
    // A page ends with a whole pack, since the next one starts after it.
    let last = all.get(MAX_INVENTORY_PAGE - 1).map(|&(pack, _)| pack);
    all.retain(|&(pack, _)| last.is_none_or(|last| pack <= last));
    let fragments = (digest != known || after.is_some()).then_some(all);
    Ok(Response::Inventory { free_bytes: remote.store.free_bytes(owner, &remote.settings())?, fragments })
}
