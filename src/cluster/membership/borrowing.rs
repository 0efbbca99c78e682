//! A cluster that has too few holders borrows owners from other clusters.

use std::io;
use std::sync::Arc;

use tokio::sync::watch;

use super::announcer::Announcer;
use crate::circle::{Circle, Peer, Peers};
use crate::format::ids::{DeviceId, OwnerId};
use crate::format::keys::Keys;
use crate::format::membership::{Loan, RosterRecord};
use crate::format::wire::Request;
use crate::net::Dialer;
use crate::policy::clusters::holders_wanted;
use crate::runtime::Random;
use crate::settings::Settings;

/// A round of borrowing ends after this many members have not answered.
const MAX_VAIN_VISITS: usize = 8;

/// A machine that could be borrowed. The least is the best.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Lender {
    loans: usize,
    is_hidden: bool,
    ticket: u32,
    device: DeviceId,
    owner: OwnerId,
}

pub struct Borrower {
    pub(super) keys: Arc<Keys>,
    pub(super) circle: Arc<Circle>,
    pub(super) peers: Arc<Peers>,
    pub(super) dialer: Arc<Dialer>,
    pub(super) announcer: Arc<Announcer>,
    pub(super) settings: watch::Receiver<Settings>,
    pub(super) random: Random,
}

impl Borrower {
    /// Takes on owners from other clusters until there are enough holders.
    pub async fn borrow_for(&mut self, cluster: OwnerId) -> io::Result<()> {
        if !self.lacks_holders(cluster) {
            return Ok(());
        }
        let mut vain_visits = 0;
        for lender in self.lenders(cluster) {
            if vain_visits >= MAX_VAIN_VISITS || !self.lacks_holders(cluster) {
                break;
            }
            let loan =
                Loan { circle: self.circle.roster().circle, cluster, lender: lender.owner, by: self.keys.device };
            let record = RosterRecord::Loan(self.keys.sign(&loan));
            // The lender hears of it first, or it would refuse the first fragments.
            let request = Request::publish([self.circle.credentials(), vec![record.clone()]].concat());
            match self.dialer.visit(lender.device).await {
                Some(connection) if connection.tell(&request).await.is_ok() => {
                    self.announcer.save(vec![record]).await?
                }
                _ => vain_visits += 1,
            }
        }
        Ok(())
    }

    fn lacks_holders(&self, cluster: OwnerId) -> bool {
        let others = self.peers.devices_of(|clusters| clusters.holders([cluster].into_iter()));
        let settings = self.settings.borrow().clone();
        let roster = self.circle.roster();
        let residents = others.iter().filter(|peer| roster.clusters.lives_in(peer.owner, cluster));
        let mut totals: Vec<_> = residents.filter_map(|peer| Some(peer.card.as_ref()?.wish.total)).collect();
        if roster.clusters.lives_in(self.keys.owner, cluster) {
            totals.push(settings.total);
        }
        // A member whose card has not arrived yet is taken to offer space.
        let is_holder =
            |peer: &&Peer| !peer.gone_when_heard.means_gone() && (peer.card.is_none() || peer.offers_space());
        let mut holders = others.iter().filter(is_holder).count();
        if settings.offer_bytes > 0 {
            holders += 1;
        }
        holders < holders_wanted(totals.into_iter())
    }

    fn lenders(&self, cluster: OwnerId) -> Vec<Lender> {
        let roster = self.circle.roster();
        let mut lenders = Vec::new();
        for member in roster.members() {
            let Some(card) = roster.card(member.device).filter(|card| card.offer_bytes > 0) else { continue };
            if !roster.clusters.holds_in(member.owner, cluster) && self.circle.welcomes(member.owner) {
                lenders.push(Lender {
                    loans: roster.clusters.posts(member.owner).count(),
                    is_hidden: !card.fitness.is_reachable,
                    ticket: self.random.value(),
                    device: member.device,
                    owner: member.owner,
                });
            }
        }
        lenders.sort_unstable();
        lenders
    }
}
