//! The requests about the circle's news: the roster, heads, claims and envelopes.

use std::io;
use std::sync::Arc;

use super::access::disk_failed;
use crate::circle::Circle;
use crate::cluster::holder::Archive;
use crate::cluster::news::{Intake, Sharing};
use crate::format::claim::Claim;
use crate::format::envelope::Slot;
use crate::format::head::Head;
use crate::format::ids::{DeviceId, Digest, HeadId, OwnerId};
use crate::format::membership::RosterRecord;
use crate::format::record::Signed;
use crate::format::wire::{Edition, MAX_HEADS, Refusal, Response};
use crate::heads::Heads;
use crate::net::connection::Connection;
use crate::repository::index::Database;
use crate::runtime::{Event, Events, Tasks};

pub struct Publication {
    pub records: Vec<RosterRecord>,
    pub heads: Vec<Signed<Head>>,
    pub claim: Option<Signed<Claim>>,
}

#[derive(Default)]
struct News {
    has_new_claim: bool,
    has_new_head: bool,
}

pub struct NewsDesk {
    pub(super) circle: Arc<Circle>,
    pub(super) heads: Heads,
    pub(super) sharing: Arc<Sharing>,
    pub(super) intake: Arc<Intake>,
    pub(super) archive: Arc<Archive>,
    pub(super) database: Database,
    pub(super) events: Events,
    pub(super) tasks: Tasks,
}

impl NewsDesk {
    /// Has the session pull, if the other side's news differs from this device's.
    pub fn compare(&self, connection: &Connection, asker: OwnerId, theirs: Digest) -> io::Result<Response> {
        if theirs != self.sharing.digest(&self.sharing.with(asker), connection)? {
            connection.attention.notify_one();
        }
        Ok(Response::Done)
    }

    pub fn shelves(&self, theirs: Digest) -> Response {
        let roster = self.circle.roster();
        if theirs == roster.digest {
            Response::Done
        } else {
            Response::Shelves { circle: roster.circle, digests: roster.shelves.listed() }
        }
    }

    pub fn records(&self, shelves: &[u8]) -> Response {
        Response::Records(self.circle.roster().records_on(shelves))
    }

    pub fn tips(&self, asker: OwnerId) -> io::Result<Response> {
        self.heads.tips_of(&self.sharing.with(asker).owners).map(Response::Tips)
    }

    pub fn own_tips(&self, asker: OwnerId) -> io::Result<Response> {
        let tips = self.heads.tips(asker)?;
        Ok(Response::Heads(tips.into_iter().map(|(signed, _)| signed).collect()))
    }

    pub fn heads(&self, wanted: &[HeadId], known: &[HeadId]) -> io::Result<Response> {
        self.heads.ancestry(wanted, known).map(Response::Heads)
    }

    pub fn claims(&self, asker: OwnerId, known: Vec<(DeviceId, Edition)>) -> io::Result<Response> {
        self.heads.later_claims(&self.sharing.with(asker).devices, known).map(Response::Claims)
    }

    pub fn envelopes(&self, asker: OwnerId, theirs: Digest, after: Option<Slot>) -> io::Result<Response> {
        let shared = self.sharing.with(asker);
        if theirs == self.sharing.envelope_digest(&shared) {
            return Ok(Response::Envelopes(Vec::new()));
        }
        self.sharing.envelope_page(&shared, after).map(Response::Envelopes)
    }

    /// Returns once all of it is on disk.
    pub async fn publish(
        &self,
        connection: &Connection,
        owner: OwnerId,
        publication: Publication,
    ) -> Result<Response, Refusal> {
        let News { has_new_claim, has_new_head } = self.take_in(connection.device, publication).await?;
        if has_new_head && !self.heads.is_complete(owner).map_err(disk_failed)? {
            connection.attention.notify_one();
        }
        let archive = self.archive.clone();
        let (committed, archived) =
            tokio::join!(self.database.commit(), self.tasks.blocking(move || archive.save(owner)));
        // A sender tries again after each event of its own. Two of them would keep each other busy with old news.
        if has_new_claim || has_new_head {
            self.events.emit(Event::Heads);
        }
        committed.map_err(disk_failed)?;
        // The database has it. The worker that keeps the logs tries again, and reports a lasting failure.
        if let Err(error) = archived {
            tracing::debug!("a head is not in the store yet: {error}");
        }
        Ok(Response::Done)
    }

    async fn take_in(
        &self,
        sender: DeviceId,
        Publication { records, heads, claim }: Publication,
    ) -> Result<News, Refusal> {
        let circle = self.circle.clone();
        let intake = self.intake.clone();
        let take_in = move || {
            circle.merge(records);
            let mut news = News::default();
            if let Some(claim) = claim {
                news.has_new_claim = intake.take_claim(&claim)?;
            }
            for head in heads.iter().take(MAX_HEADS) {
                intake.note_later_format(sender, head.body());
                news.has_new_head |= intake.take_head(head)?;
            }
            Ok(news)
        };
        self.tasks.blocking(take_in).await
    }
}
