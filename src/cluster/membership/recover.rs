//! Getting into a circle as a new device of an owner who is in it.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use super::announcer::Announcer;
use super::backup_search::{BackupSearch, Best, Shortfall};
use super::entrance::Entrance;
use super::naming::named;
use super::sole_copies::{SoleCopyFinder, describe};
use crate::circle::{Circle, Peers};
use crate::format::ids::DeviceId;
use crate::format::keys::{Keys, OwnerKeys};
use crate::format::membership::{Certificate, RosterRecord};
use crate::net::Dialer;
use crate::net::address::PeerAddress;
use crate::repository::history::History;
use crate::repository::index::Listed;

/// How a new device finds its circle.
pub struct Approach<'a> {
    pub peers: &'a [PeerAddress],
    pub replaces: Option<&'a str>,
    /// It takes over a store. Friends may depend on that, so it gets in even if nobody answers.
    pub has_store: bool,
    /// It gets in even if the backup may be on members that do not answer.
    pub is_forced: bool,
}

pub struct Recovery {
    /// The newest snapshot that can be read.
    pub snapshot: Option<Listed>,
    pub shortfall: Option<Shortfall>,
    pub members: usize,
    /// The members that did not answer, and may know of a newer snapshot.
    pub silent: Vec<String>,
    /// Why part of the index is still unread.
    pub gap: Option<String>,
}

pub struct Recoverer {
    pub(super) keys: Arc<Keys>,
    pub(super) circle: Arc<Circle>,
    pub(super) peers: Arc<Peers>,
    pub(super) dialer: Arc<Dialer>,
    pub(super) entrance: Arc<Entrance>,
    pub(super) search: Arc<BackupSearch>,
    pub(super) finder: Arc<SoleCopyFinder>,
    pub(super) announcer: Arc<Announcer>,
    pub(super) history: Arc<History>,
}

impl Recoverer {
    /// Only when all of the learning worked does the circle learn of this device.
    pub async fn recover(&self, owner_keys: &OwnerKeys, approach: &Approach<'_>) -> Result<Recovery> {
        let (recovery, records) = self.rehearse(owner_keys, approach).await?;
        let witnesses = self.announcer.publish(records.clone()).await;
        ensure!(witnesses > 0 || approach.has_store, "no member took this machine onto the roster; try again");
        self.announcer.save(records).await?;
        Ok(Recovery { members: self.circle.member_count(), ..recovery })
    }

    /// Learns the circle, the heads and the index, and tells nobody anything. Returns what a recovery would publish.
    pub async fn rehearse(
        &self,
        owner_keys: &OwnerKeys,
        approach: &Approach<'_>,
    ) -> Result<(Recovery, Vec<RosterRecord>)> {
        self.find_circle(approach).await?;
        // The first members to answer may know of others, or of newer addresses, so there are two rounds.
        for _ in 0..2 {
            self.dialer.reach(Duration::from_secs(10)).await;
        }
        let replaced = match approach.replaces {
            Some(name) => Some(self.replaceable(name).await?),
            None => None,
        };
        let epoch = self.circle.roster().epoch(self.keys.owner);
        let given = owner_keys.give(epoch, self.keys.device, &self.keys.recipient).filter(|_| epoch > 0);
        let epoch_keys = given.as_ref().map(|given| given.open()).transpose()?;
        self.keys.follow(epoch, epoch_keys.as_ref());

        let Best { heads, shortfall, gap } = self.search.search().await?;
        let newest = self.history.last_of(&heads)?;
        let snapshot = newest.map(|(_, head, snapshot)| (head.snapshot, snapshot));
        let silent = self.silent_members(replaced);
        if snapshot.is_none() && !silent.is_empty() && !approach.has_store && !approach.is_forced {
            let finding =
                shortfall.map_or("no member that answered has a snapshot of this owner".into(), |why| why.to_string());
            bail!(
                "{finding}. Try again when more of these are online: {}. One that is gone for good can be taken out with \
                 `kithfs remove`, by whoever invited its owner; if that is you, recover with --force first",
                silent.join(", ")
            );
        }

        let mut records = self.circle.credentials();
        records.extend(given.map(RosterRecord::EpochKeys));
        records.extend(replaced.map(|device| self.announcer.removal(device)));
        let gap = gap.map(|gap| gap.to_string());
        Ok((Recovery { snapshot, shortfall, members: self.circle.member_count(), silent, gap }, records))
    }

    /// The names of the members that did not answer, and that may know of a newer snapshot.
    fn silent_members(&self, replaced: Option<DeviceId>) -> Vec<String> {
        let offline =
            self.peers.own_holders().into_iter().filter(|peer| !peer.is_online && Some(peer.device) != replaced);
        let (own, mut silent): (Vec<_>, Vec<_>) = offline.partition(|peer| peer.owner == self.keys.owner);
        // One of the owner's own is most likely the lost one. Of two, either may hold a head of the other.
        if own.len() > 1 || replaced.is_some() {
            silent.extend(own);
        }
        silent.into_iter().map(|peer| peer.name).collect()
    }

    /// Learns the roster from the first address that works. A store that survived has it too.
    async fn find_circle(&self, approach: &Approach<'_>) -> Result<()> {
        let mut failures = Vec::new();
        for peer in approach.peers {
            match self.entrance.enter(peer).await {
                Ok(()) => return Ok(()),
                Err(error) => failures.push(format!("{error:#}")),
            }
        }
        if approach.has_store && self.circle.member_count() > 1 {
            return Ok(());
        }
        ensure!(
            !failures.is_empty(),
            "the store does not list a circle that this phrase is in; pass --peer ADDRESS as well"
        );
        bail!("{}", failures.join("\n"))
    }

    /// The machine that `--replaces` names, unless shutting it out would lose something.
    async fn replaceable(&self, name: &str) -> Result<DeviceId> {
        let is_own = |machine: &Certificate| machine.owner == self.keys.owner;
        let member = named(&self.keys, &self.circle, name, |roster, machine| {
            is_own(machine) && roster.is_member(machine.device)
        });
        // An earlier try, or a friend, may have removed it already.
        let found = member
            .or_else(|error| named(&self.keys, &self.circle, name, |_, machine| is_own(machine)).map_err(|_| error));
        let Certificate { device, name, .. } =
            found.context("--replaces must name a machine of this phrase's owner")?;
        let copies = self.finder.find(&[device].into()).await?.copies;
        ensure!(
            copies.is_empty(),
            "{name} is online, and has the only copy of {}. Recover without --replaces, and then run `kithfs remove {name}`, \
             which copies that elsewhere first",
            describe(&self.circle, &copies)
        );
        Ok(device)
    }
}
