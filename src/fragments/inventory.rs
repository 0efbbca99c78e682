//! Keeps a copy of a holder's inventory up to date, by fetching only the buckets whose digests differ.

use std::sync::Arc;
use std::time::Duration;

use crate::format::inventory::{Digests, Item, MAX_BUCKET_ITEMS};
use crate::format::wire::{MAX_LISTED_BUCKETS, Request, Response, Scope, Summary};
use crate::net::connection::{CallError, Connection};

const SURVEY_PATIENCE: Duration = Duration::from_secs(10);

/// Each bucket that differed, with all that is in it now.
pub type Changes = Vec<(u8, Vec<Item>)>;

pub async fn pull(connection: &Arc<Connection>, scope: Scope, ours: &Digests) -> Result<(Summary, Changes), CallError> {
    let survey = Request::Survey { scope, known: ours.root() };
    let Response::Summary(summary) = connection.open(&survey, SURVEY_PATIENCE).await?.answer().await? else {
        return Err(CallError::UNEXPECTED);
    };
    let differing = summary.digests.as_ref().map(|theirs| ours.differing(theirs)).unwrap_or_default();
    let mut changes = Changes::new();
    for buckets in differing.chunks(MAX_LISTED_BUCKETS) {
        let Response::Items(items) = connection.ask(&Request::List { scope, buckets: buckets.to_vec() }).await? else {
            return Err(CallError::UNEXPECTED);
        };
        changes.extend(by_bucket(buckets, &items));
    }
    Ok((summary, changes))
}

/// Sorts items into the buckets that were asked for. A holder cannot make a bucket overfull, or list a name twice.
pub fn by_bucket(buckets: &[u8], items: &[Item]) -> Changes {
    let mut changes = Changes::new();
    for &bucket in buckets {
        let in_bucket = items.iter().filter(|item| item.name.pack.bucket() == bucket);
        let mut listed: Vec<_> = in_bucket.take(MAX_BUCKET_ITEMS).copied().collect();
        listed.sort_by_key(|item| item.name);
        listed.dedup_by_key(|item| item.name);
        changes.push((bucket, listed));
    }
    changes
}
