//! Pulls the roster, envelopes and claims from another member.

use std::sync::Arc;

use super::intake::{Intake, database_failed};
use super::sharing::{Shared, Sharing};
use crate::circle::Circle;
use crate::format::ids::OwnerId;
use crate::format::membership::RosterRecord;
use crate::format::record::append;
use crate::format::release::Feature;
use crate::format::wire::{MAX_LISTED_SHELVES, Refusal, Request, Response};
use crate::format::within;
use crate::heads::Heads;
use crate::net::connection::{CallError, Connection};
use crate::runtime::Tasks;

/// One pull takes at most this many pages of claims, and of envelopes.
const MAX_PAGES: usize = 4096;
/// One pull holds at most this much of a roster in memory.
const MAX_ROSTER_BYTES: usize = 64 << 20;

pub struct NewsPuller {
    pub(super) circle: Arc<Circle>,
    pub(super) heads: Heads,
    pub(super) sharing: Arc<Sharing>,
    pub(super) intake: Arc<Intake>,
    pub(super) tasks: Tasks,
}

impl NewsPuller {
    /// Pulls all that is new but the heads. Returns whether there was anything.
    pub async fn pull(&self, connection: &Arc<Connection>) -> Result<bool, CallError> {
        let has_records = self.pull_records(connection).await?;
        let shared = self.sharing.with_device(connection.device);
        let has_envelopes = connection.has(Feature::Envelopes) && self.pull_envelopes(connection, &shared).await?;
        let has_claims = self.pull_claims(connection, &shared).await?;
        Ok(has_records || has_envelopes || has_claims)
    }

    /// The other side's circle, and the shelves of its roster that differ from this device's. None if none does.
    pub async fn fetch_roster(
        &self,
        connection: &Arc<Connection>,
    ) -> Result<Option<(OwnerId, Vec<RosterRecord>)>, CallError> {
        let digest = self.circle.roster().digest;
        let Response::Shelves { circle, digests } = connection.ask(&Request::Roster(digest)).await? else {
            return Ok(None);
        };
        let wanted = {
            let roster = self.circle.roster();
            if circle == roster.circle { roster.shelves.differing(&digests) } else { (0..=u8::MAX).collect() }
        };
        let mut records = Vec::new();
        let mut bytes = 0;
        for shelves in wanted.chunks(MAX_LISTED_SHELVES) {
            let Response::Records(more) = connection.ask(&Request::Records(shelves.to_vec())).await? else {
                return Err(CallError::UNEXPECTED);
            };
            bytes += append(&more, Vec::new()).len();
            within("the roster", bytes, MAX_ROSTER_BYTES)?;
            records.extend(more);
        }
        Ok(Some((circle, records)))
    }

    async fn pull_records(&self, connection: &Arc<Connection>) -> Result<bool, CallError> {
        let Some((_, records)) = self.fetch_roster(connection).await? else { return Ok(false) };
        if records.is_empty() {
            return Ok(false);
        }
        for record in &records {
            self.intake.note_later_format(connection.device, record.body());
        }
        let circle = self.circle.clone();
        Ok(self.tasks.blocking(move || circle.merge(records)).await)
    }

    async fn pull_envelopes(&self, connection: &Arc<Connection>, shared: &Shared) -> Result<bool, CallError> {
        let mut is_news = false;
        let mut after = None;
        for _ in 0..MAX_PAGES {
            let digest = self.sharing.envelope_digest(shared);
            let Response::Envelopes(page) = connection.ask(&Request::Envelopes { digest, after }).await? else {
                return Err(CallError::UNEXPECTED);
            };
            let opened = page.iter().filter_map(|signed| signed.open_trusted().ok());
            let last = opened.map(|envelope| envelope.slot()).max();
            is_news |= take_page(&self.tasks, &self.intake, page, Intake::take_envelope).await;
            if last <= after {
                break;
            }
            after = last;
        }
        Ok(is_news)
    }

    async fn pull_claims(&self, connection: &Arc<Connection>, shared: &Shared) -> Result<bool, CallError> {
        let mut is_news = false;
        for _ in 0..MAX_PAGES {
            let known = self.heads.editions(&shared.devices).map_err(database_failed)?;
            let Response::Claims(claims) = connection.ask(&Request::Claims(known)).await? else {
                return Err(CallError::UNEXPECTED);
            };
            for claim in &claims {
                self.intake.note_later_format(connection.device, claim.body());
            }
            if !take_page(&self.tasks, &self.intake, claims, Intake::take_claim).await {
                break;
            }
            is_news = true;
        }
        Ok(is_news)
    }
}

/// Returns whether any record was new. One bad record must not hide the good ones beside it.
pub(super) async fn take_page<T: Send + 'static>(
    tasks: &Tasks,
    intake: &Arc<Intake>,
    page: Vec<T>,
    take: fn(&Intake, &T) -> Result<bool, Refusal>,
) -> bool {
    if page.is_empty() {
        return false;
    }
    let intake = intake.clone();
    let taking = tasks.blocking(move || {
        let mut is_news = false;
        for record in &page {
            is_news |= take(&intake, record) == Ok(true);
        }
        is_news
    });
    taking.await
}
