//! Getting out of a circle: `leave`, `remove`, `expel` and `revoke`.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::announcer::Announcer;
use super::naming::named;
use super::sole_copies::describe;
use super::takeover::Takeover;
use crate::circle::{Circle, Peers};
use crate::cluster::holder::Shedder;
use crate::format::ids::{DeviceId, OwnerId};
use crate::format::keys::{Keys, MAX_EPOCH, OwnerKeys};
use crate::format::membership::{Certificate, Expulsion, RosterRecord};
use crate::format::text::size;
use crate::net::Dialer;
use crate::repository::holders::HolderStatus;
use crate::repository::index::Packs;
use crate::runtime::{Events, Meter};
use crate::store::fragments::Store;

const SHUT_OUT_WITHIN: Duration = Duration::from_secs(30);

/// What to do about a machine that has the only copy of something, if nobody else takes that.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum IfNeeded {
    Refuse,
    Force,
}

#[derive(Serialize, Deserialize)]
pub struct Revoked {
    pub device: DeviceId,
    pub name: String,
    /// How many other members have heard of it.
    pub witnesses: usize,
    /// The owner's devices that could not be given the new key.
    pub keyless: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Ruling {
    Expel(IfNeeded),
    Readmit,
}

pub struct Departures {
    pub(super) keys: Arc<Keys>,
    pub(super) circle: Arc<Circle>,
    pub(super) peers: Arc<Peers>,
    pub(super) dialer: Arc<Dialer>,
    pub(super) store: Arc<Store>,
    pub(super) announcer: Arc<Announcer>,
    pub(super) takeover: Takeover,
    pub(super) shedder: Arc<Shedder>,
    pub(super) events: Events,
    pub(super) holders: Arc<HolderStatus>,
    pub(super) packs: Arc<Packs>,
}

impl Departures {
    /// The caller has set the offer to nothing. Returns the bytes that stay on this disk because it forces the matter.
    pub async fn leave(&self, if_needed: IfNeeded, meter: &Meter) -> Result<u64> {
        ensure!(
            self.circle.member_count() > 1 && self.circle.is_member(self.keys.device),
            "this machine is in no circle"
        );
        self.dialer.reach(Duration::ZERO).await;
        let problem = self.store.problem();
        let left_bytes = self.shedder.shed(meter).await;
        if if_needed == IfNeeded::Refuse {
            if let Some(problem) = problem {
                bail!("{problem}. `kithfs leave --force` leaves without handing anything over");
            }
            ensure!(
                left_bytes == 0,
                "no other holder that is online can take the last {} of fragments. Try again when more are online or have joined; \
                 `kithfs leave --force` leaves at once, and lowers your friends' redundancy",
                size(left_bytes)
            );
        }
        let record = self.announcer.removal(self.keys.device);
        ensure!(self.is_departure_heard(&record).await, "no other member is online to hear of it");
        self.announcer.save(vec![record]).await?;
        Ok(left_bytes)
    }

    async fn is_departure_heard(&self, removal: &RosterRecord) -> bool {
        if self.peers.acquaintances().iter().all(|peer| !peer.is_online) {
            return false;
        }
        if self.announcer.publish(vec![removal.clone()]).await > 0 {
            return true;
        }
        // A member shuts this device out as soon as it hears, which can cut off its own answer.
        timeout(SHUT_OUT_WITHIN, self.events.until(|| self.peers.is_refused())).await.is_ok()
    }

    /// Returns the name of the device that is now shut out, and how much of this owner's backup was lost with it.
    pub async fn remove(&self, name: &str, if_needed: IfNeeded, meter: &Meter) -> Result<(String, u64)> {
        let Certificate { device, name, .. } =
            named(&self.keys, &self.circle, name, |roster, machine| roster.is_member(machine.device))?;
        let record = self.announcer.removal(device);
        ensure!(
            self.announcer.is_entitled(&record).await,
            "only its owner, whoever invited that owner, or the circle's founder can remove {name}{}",
            self.whom_to_ask()
        );
        if if_needed == IfNeeded::Refuse {
            self.secure(&[device].into(), None, &name, meter).await?;
        }
        let lost_bytes = self.bytes_lost_with(device);
        self.announcer.save_and_publish(vec![record]).await?;
        Ok((name, lost_bytes))
    }

    /// Completes a refusal with a machine of the founder's, who may remove any other.
    fn whom_to_ask(&self) -> String {
        let roster = self.circle.roster();
        let founders = roster.members_of(roster.circle).next();
        founders.map_or_else(String::new, |machine| format!("; ask the owner of {}, who founded it", machine.name))
    }

    fn bytes_lost_with(&self, device: DeviceId) -> u64 {
        let outlook = self.holders.outlook();
        let mut lost_bytes = 0;
        self.packs.each_in_use(|pack, state| {
            let placed = outlook.pack(pack, state);
            if placed.lacking(|_| true) == 0 && placed.lacking(|holder| holder != device) > 0 {
                lost_bytes += u64::from(pack.length);
            }
        });
        lost_bytes
    }

    /// Expels the owner of a device. Returns the names of all that owner's devices.
    pub async fn expel(&self, name: &str, if_needed: IfNeeded, meter: &Meter) -> Result<Vec<String>> {
        self.rule(name, Ruling::Expel(if_needed), meter).await
    }

    /// Undoes an expulsion. Returns the names of all that owner's devices.
    pub async fn readmit(&self, name: &str) -> Result<Vec<String>> {
        self.rule(name, Ruling::Readmit, &Meter::default()).await
    }

    async fn rule(&self, name: &str, ruling: Ruling, meter: &Meter) -> Result<Vec<String>> {
        let Certificate { owner, name, .. } =
            named(&self.keys, &self.circle, name, |_, machine| machine.owner != self.keys.owner)?;
        let circle = self.circle.roster().circle;
        let (counter, stands) = self.circle.roster().expulsion(owner);
        let names = self
            .circle
            .roster()
            .devices()
            .filter(|machine| machine.owner == owner)
            .map(|machine| machine.name.clone())
            .collect();
        let is_undone = ruling == Ruling::Readmit;
        ensure!(stands == is_undone, "the owner of {name} is {} expelled", if stands { "already" } else { "not" });
        let expulsion =
            Expulsion { circle, owner, by: self.keys.device, counter: counter.saturating_add(1), is_undone };
        let record = RosterRecord::Expulsion(self.keys.sign(&expulsion));
        ensure!(
            self.announcer.is_entitled(&record).await,
            "only whoever invited the owner of {name}, or the circle's founder, can decide that"
        );
        if ruling == Ruling::Expel(IfNeeded::Refuse) {
            let devices = self.circle.roster().devices_of(owner);
            self.secure(&devices, Some(owner), &name, meter).await?;
        }
        self.announcer.save_and_publish(vec![record]).await?;
        Ok(names)
    }

    /// Returns once the machines that are online among `leaving` have nothing that would be lost with them.
    async fn secure(
        &self,
        leaving: &BTreeSet<DeviceId>,
        expelled: Option<OwnerId>,
        name: &str,
        meter: &Meter,
    ) -> Result<()> {
        self.dialer.reach(Duration::ZERO).await;
        let taken_over = self.takeover.take_over(leaving, expelled, meter).await;
        let left = taken_over.context("nothing was changed; --force goes on regardless")?;
        ensure!(
            left.is_empty(),
            "nothing was changed: {name} has the only copy of {}, and no other machine that is online can take it. Try again \
             when more are online or have joined, and traffic is not paused; --force gives that copy up for good",
            describe(&self.circle, &left)
        );
        Ok(())
    }

    /// Removes one of the owner's devices, and gives the others a key that it does not have.
    pub async fn revoke(&self, name: &str, owner: &OwnerKeys) -> Result<Revoked> {
        let keys = &self.keys;
        ensure!(owner.owner() == keys.owner, "the phrase is valid, but it is not that of this machine's owner");
        self.dialer.reach(Duration::ZERO).await;
        if let Some(exclusion) = self.peers.exclusion() {
            bail!(exclusion);
        }
        let Certificate { device, name, .. } =
            named(keys, &self.circle, name, |_, machine| machine.owner == keys.owner)?;
        let mut records = vec![self.announcer.removal(device)];
        let mut keyless = Vec::new();
        {
            let roster = self.circle.roster();
            let epoch_of = |device| roster.epoch_keys(device).map_or(0, |given| given.epoch);
            let epoch = roster.epoch(keys.owner).max(epoch_of(device) + 1);
            ensure!(epoch <= MAX_EPOCH, "an owner's key can be changed {MAX_EPOCH} times, and has been");
            let lacks_key = |other: &&Certificate| {
                other.owner == keys.owner && other.device != device && epoch_of(other.device) < epoch
            };
            for other in roster.members().filter(lacks_key) {
                let announced = || roster.card(other.device)?.recipient.as_ref();
                let recipient = if other.device == keys.device { Some(&keys.recipient) } else { announced() };
                match recipient.and_then(|recipient| owner.give(epoch, other.device, recipient)) {
                    Some(given) => records.push(RosterRecord::EpochKeys(given)),
                    None => keyless.push(other.name.clone()),
                }
            }
        }
        let witnesses = self.announcer.save_and_publish(records).await?;
        Ok(Revoked { device, name, witnesses, keyless })
    }
}
