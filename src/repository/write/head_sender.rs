//! Gives this device's heads and its claim to the holders.

use std::io;
use std::sync::Arc;

use derive_new::new;
use futures::future::join_all;
use tokio::time::timeout;

use crate::circle::{Circle, Peers};
use crate::format::ids::Digest;
use crate::format::keys::Keys;
use crate::format::wire::Request;
use crate::fragments::{Fanout, PATIENCE};
use crate::heads::Heads;
use crate::net::Connections;
use crate::net::connection::Connection;
use crate::policy::reliance::is_claim_heard;
use crate::repository::history::tips_digest;
use crate::repository::holders::HolderStatus;
use crate::repository::index::{Database, HolderRecords, Records};
use crate::runtime::{Event, Events};

#[derive(new)]
pub struct HeadSender {
    keys: Arc<Keys>,
    circle: Arc<Circle>,
    peers: Arc<Peers>,
    connections: Arc<Connections>,
    fanout: Arc<Fanout>,
    database: Database,
    heads: Heads,
    records: Arc<Records>,
    holder_records: Arc<HolderRecords>,
    holders: Arc<HolderStatus>,
    events: Events,
}

impl HeadSender {
    /// Gives the tips, with this device's claim, to every online member that is not known to have them.
    pub async fn push_heads(self: &Arc<Self>) -> io::Result<()> {
        let tips = self.heads.tips(self.keys.owner)?;
        let digest = tips_digest(&tips.iter().map(|(signed, _)| signed.id()).collect());
        let records = self.circle.credentials();
        let claim = self.heads.signed_claim(self.keys.device)?;
        let publish =
            |(signed, _)| Request::Publish { records: records.clone(), heads: vec![signed], claim: claim.clone() };
        let requests: Arc<[_]> = tips.into_iter().map(publish).collect();

        let mut lacking = self.peers.own_holders();
        lacking.retain(|peer| !requests.is_empty() && self.holder_records.get(peer.device).tips != Some(digest));
        let push = |connection| self.clone().push_to(connection, requests.clone(), digest);
        self.fanout.call_each(self.connections.to(&lacking), push).await;
        self.database.commit().await
    }

    async fn push_to(self: Arc<Self>, connection: Arc<Connection>, requests: Arc<[Request]>, digest: Digest) {
        let answers = join_all(requests.iter().map(|request| connection.tell(request))).await;
        if let Some(Err(error)) = answers.iter().find(|answer| answer.is_err()) {
            return tracing::debug!(holder = %connection.device, "a head was not stored: {error}");
        }
        // A late answer must not take the place of the one for a newer head.
        if self.heads.tip_ids(self.keys.owner).is_ok_and(|now| tips_digest(&now) == digest) {
            self.holder_records.update(connection.device, |record| record.tips = Some(digest));
            self.events.emit(Event::Holdings);
        }
    }

    /// Returns once the holders that are online have the claim. If no other device could prune, gossip is enough.
    pub async fn push_claim(&self) -> io::Result<()> {
        let has_sibling = self.circle.roster().has_sibling(self.keys.device);
        let is_unheard = has_sibling && !self.tell_claim().await?;
        let was_unheard =
            self.records.lineage.update(|lineage| std::mem::replace(&mut lineage.is_claim_unheard, is_unheard));
        if was_unheard == is_unheard { Ok(()) } else { self.database.commit().await }
    }

    /// Returns whether so many have it that every prune will hear of it.
    async fn tell_claim(&self) -> io::Result<bool> {
        let claim = self.heads.signed_claim(self.keys.device)?;
        let holders = self.holders.outlook().holders;
        let request = Request::Publish { records: self.circle.credentials(), heads: Vec::new(), claim };
        let mut prompt = self.connections.to(&holders);
        prompt.retain(|connection| !self.fanout.is_stalling(connection.device));
        let answers = join_all(prompt.iter().map(|connection| timeout(PATIENCE, connection.tell(&request)))).await;
        let told = answers.iter().filter(|answer| matches!(answer, Ok(Ok(())))).count();
        Ok(is_claim_heard(told, holders.len()))
    }
}
