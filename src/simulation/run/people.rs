//! What people do to get a machine into the circle: `init` and `join`, or `recover`.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::time::timeout;

use super::user::ask;
use crate::cluster::membership::Approach;
use crate::control::requests;
use crate::control::status::status;
use crate::format::ids::DeviceId;
use crate::format::keys::{Keys, OwnerKeys};
use crate::net::address::PeerAddress;
use crate::simulation::truth::catalog::phrase_of;
use crate::simulation::world::{Daemon, Machine};
use crate::store::site::is_store;

const INVITATION_LIFETIME: Duration = Duration::from_secs(3600);
/// The other machine may lose its power in the middle of a request.
const PATIENCE: Duration = Duration::from_secs(600);
/// After this many, the user gives up on `--replaces`, and adds `--force`.
const FAILURES_BEFORE_FORCE: u32 = 3;

/// What a machine's user knows of it.
#[derive(Default)]
pub struct Keeper {
    /// It should be running, so whatever kept it from that is tried again.
    pub wants_it_on: bool,
    pub has_joined: bool,
    /// The next `recover` names the last device with `--replaces`.
    pub replaces: bool,
    failures: u32,
    /// The devices that the machine has been, the present one last.
    pub devices: Vec<(DeviceId, String)>,
}

impl Keeper {
    pub fn next_keys(&self, machine: &Machine) -> std::sync::Arc<Keys> {
        let specification = &machine.specification;
        let name = match self.devices.len() {
            0 => specification.name.clone(),
            earlier => format!("{}-{}", specification.name, earlier + 1),
        };
        Keys::repeatable_sample(specification.owner, &name)
    }

    pub fn init(&mut self, machine: &mut Machine) {
        let keys = self.next_keys(machine);
        self.devices.push((keys.device, keys.name.clone()));
        self.has_joined = false;
        machine.install(keys);
    }

    /// A failure leaves the machine blank, and the next try has the same keys, as with the command.
    pub async fn recover(&mut self, machine: &mut Machine, peers: &[PeerAddress]) -> Result<()> {
        let keys = self.next_keys(machine);
        let store = machine.home.default_store.clone();
        let has_store = is_store(&store);
        let replaced = self
            .devices
            .last()
            .filter(|_| self.replaces && self.failures < FAILURES_BEFORE_FORCE)
            .map(|(_, name)| name.clone());
        let approach = Approach {
            peers,
            replaces: replaced.as_deref(),
            has_store,
            is_forced: self.failures >= FAILURES_BEFORE_FORCE,
        };
        let owner = OwnerKeys::new(&phrase_of(machine.specification.owner));
        machine.install(keys.clone());
        let recover = async |node: std::sync::Arc<crate::daemon::node::Node>| {
            node.cluster.membership.recoverer.recover(&owner, &approach).await?;
            Ok(node.save().await?)
        };
        if let Err(error) = machine.run_command(recover).await {
            self.failures += u32::from(!peers.is_empty());
            machine.erase(|path| has_store && path.starts_with(&store));
            return Err(error);
        }
        self.devices.push((keys.device, keys.name.clone()));
        self.has_joined = true;
        self.failures = 0;
        Ok(())
    }

    /// The devices of this machine that are lost, and that nobody has removed yet.
    pub fn lost_devices(&self, machine: &Machine, removed: &BTreeSet<DeviceId>) -> Vec<String> {
        let is_lost = |device: DeviceId| Some(device) != machine.device() && !removed.contains(&device);
        self.devices.iter().filter(|(device, _)| is_lost(*device)).map(|(_, name)| name.clone()).collect()
    }
}

pub fn addresses_of(daemon: &Daemon) -> Vec<PeerAddress> {
    let addresses = status(&daemon.parts).map(|status| status.addresses).unwrap_or_default();
    addresses.iter().map(|address| PeerAddress::parse(address).unwrap()).collect()
}

pub async fn invite_and_join(newcomer: &Daemon, inviter: &Daemon) -> Result<()> {
    let both = async {
        let token = ask(&inviter.parts, requests::Invite { lifetime: INVITATION_LIFETIME }).await?;
        ask(&newcomer.parts, requests::Join { token }).await
    };
    timeout(PATIENCE, both).await.context("there was no answer")??;
    Ok(())
}
