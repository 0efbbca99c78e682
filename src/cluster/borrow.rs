//! A cluster among the others: it borrows holders when it has too few, and passes the roster on.

use std::sync::Arc;

use rand::seq::IndexedRandom;

use super::Cluster;
use crate::backup::Result;
use crate::backup::remote::Remote;
use crate::format::ids::{DeviceId, OwnerId};
use crate::format::membership::{Loan, RosterRecord};
use crate::format::wire::Request;
use crate::net::Peer;
use crate::policy::clusters::holders_wanted;

/// Of members that do not answer, at one time.
const MAX_VAIN_VISITS: usize = 8;

impl Cluster {
    /// Only a master has work here, and a device that its own cluster gives no way in or out.
    pub async fn call_around(self: &Arc<Self>) -> Result<()> {
        let (net, before) = (&self.remote.net, self.circumstances());
        if net.circle.roster().clusters.count() > 1 {
            let is_master = self.is_acting_master();
            for cluster in self.posts_at(|place| place == 0 && is_master) {
                // A lender leads for a moment while a newcomer settles, and that does its own borrowing.
                let residents = net.devices_of(|clusters| clusters.residents([cluster].into_iter()));
                let is_resident = net.circle.roster().clusters.lives_in(net.keys.owner, cluster);
                if is_resident || residents.iter().all(|peer| peer.connection.is_none() && !peer.away.is_zero()) {
                    borrow(&self.remote, cluster).await?;
                }
            }
            let lacks_relay = net.is_behind_nat() && net.whereabouts.borrow().relays.is_empty();
            if is_master || lacks_relay || net.acquaintances().iter().all(|peer| peer.connection.is_none()) {
                let far = far_members(&self.remote);
                if let Some(&device) = { far.choose(&mut rand::rng()) } {
                    net.visit(device).await;
                }
            }
        }
        self.wait(|settings| settings.heartbeat, || self.circumstances() != before).await;
        tokio::time::sleep(self.settle() / 4).await;
        Ok(())
    }
}

/// The members of other clusters that say they can be reached, or all of them if none does.
fn far_members(remote: &Remote) -> Vec<DeviceId> {
    let roster = remote.net.circle.roster();
    let far = roster.members().filter(|it| !roster.is_acquainted(remote.keys.owner, it.device));
    let (reachable, others): (Vec<_>, _) =
        far.map(|it| it.device).partition(|&it| roster.card(it).is_some_and(|card| card.fitness.is_reachable));
    if reachable.is_empty() { others } else { reachable }
}

fn lacking(remote: &Remote, cluster: OwnerId) -> usize {
    let others = remote.net.devices_of(|clusters| clusters.holders([cluster].into_iter()));
    let (roster, settings) = (remote.net.circle.roster(), remote.settings());
    let residents = others.iter().filter(|peer| roster.clusters.lives_in(peer.owner, cluster));
    let own = roster.clusters.lives_in(remote.keys.owner, cluster).then_some(settings.total);
    let wanted = holders_wanted(residents.filter_map(|peer| Some(peer.card.as_ref()?.wish.total)).chain(own));
    let is_holder =
        |peer: &&Peer| !peer.gone_when_heard.means_gone() && peer.card.as_ref().is_none_or(|card| card.offer_bytes > 0);
    wanted.saturating_sub(others.iter().filter(is_holder).count() + usize::from(settings.offer_bytes > 0))
}

/// Takes on owners from other clusters until there are enough holders. Those with the fewest loans go first.
pub async fn borrow(remote: &Remote, cluster: OwnerId) -> Result<()> {
    let net = &remote.net;
    let (_borrowing, mut candidates) = (net.circle.borrowing.lock().await, Vec::new());
    if lacking(remote, cluster) > 0 {
        let roster = net.circle.roster();
        let others =
            roster.members().filter(|it| !roster.clusters.holds_in(it.owner, cluster) && net.welcomes(it.owner));
        for (member, card) in
            others.filter_map(|it| Some((it, roster.card(it.device).filter(|it| it.offer_bytes > 0)?)))
        {
            let (loans, is_hidden) = (roster.clusters.posts(member.owner).count(), !card.fitness.is_reachable);
            candidates.push((loans, is_hidden, rand::random::<u32>(), member.device, member.owner));
        }
    }
    candidates.sort_unstable();
    let mut in_vain = 0;
    for (.., device, lender) in candidates {
        if in_vain >= MAX_VAIN_VISITS || lacking(remote, cluster) == 0 {
            break;
        }
        let loan = Loan { circle: net.circle.roster().circle, cluster, lender, by: remote.keys.device };
        let record = RosterRecord::Loan(remote.keys.sign(&loan));
        // The lender hears of it first, or it would refuse the first fragments.
        let request = Request::publish([remote.credentials(), vec![record.clone()]].concat());
        match net.visit(device).await {
            Some(connection) if connection.tell(&request).await.is_ok() => {
                net.circle.merge([record]);
                remote.commit().await?;
                net.changed();
            }
            _ => in_vain += 1,
        }
    }
    Ok(())
}
