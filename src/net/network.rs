//! Wires the parts of the network together.

use std::io;
use std::sync::Arc;

use tokio::sync::{mpsc, watch};

use super::addresses::Addresses;
use super::connections::Connections;
use super::connector::Connector;
use super::dialer::Dialer;
use super::gate::Gate;
use super::keepalive::KeepAlive;
use super::lanes::Lanes;
use super::nat_timeouts::NatTimeouts;
use super::nat_trials::NatTrials;
use super::redialer::Redialer;
use super::surroundings::{Dependants, Surroundings};
use super::traffic_rules::TrafficRules;
use super::transport::{Arrival, Role, Transport, Wiring};
use crate::circle::{Circle, Peers};
use crate::disk::db::Db;
use crate::disk::rows::Rows;
use crate::runtime::{Runtime, Workers};
use crate::settings::Settings;

const MAX_WAITING_ARRIVALS: usize = 1024;

#[derive(Clone)]
pub struct Network {
    pub connections: Arc<Connections>,
    pub dialer: Arc<Dialer>,
    pub lanes: Arc<Lanes>,
    pub addresses: Arc<Addresses>,
    pub gate: Arc<Gate>,
    pub keepalive: Arc<KeepAlive>,
    pub nat_timeouts: Arc<NatTimeouts>,
    pub nat_trials: Arc<NatTrials>,
    pub traffic_rules: Arc<TrafficRules>,
    #[cfg(test)]
    pub transport: Arc<dyn Transport>,
}

/// The network's own loops. Until they are started, it dials only when it is asked to.
pub struct Background {
    redialer: Redialer,
    nat_trials: Arc<NatTrials>,
    /// Only a daemon runs for long enough to need this.
    surroundings: Option<Surroundings>,
    runtime: Runtime,
}

impl Network {
    /// Starts the transport. The caller serves the arrivals, and starts the background once it is ready for members.
    pub fn start(
        circle: &Arc<Circle>,
        peers: &Arc<Peers>,
        db: &Arc<Db<Rows>>,
        settings: &watch::Receiver<Settings>,
        runtime: &Runtime,
        role: Role,
        start_transport: impl FnOnce(Wiring) -> io::Result<Arc<dyn Transport>>,
    ) -> io::Result<(Self, mpsc::Receiver<Arrival>, Background)> {
        let Runtime { clock, random, tasks, events } = runtime;
        let (arrivals, arrived) = mpsc::channel(MAX_WAITING_ARRIVALS);
        let lanes = Arc::new(Lanes::new(tasks.clone()));
        let gate = Arc::new(Gate::new(circle.clone(), *clock));
        let transport =
            start_transport(Wiring { role, arrivals, gate: gate.clone(), lanes: lanes.clone(), tasks: tasks.clone() })?;
        let host = transport.host();
        let whereabouts = transport.whereabouts();

        let traffic_rules =
            Arc::new(TrafficRules::new(lanes.clone(), db.clone(), settings.clone(), *clock, events.clone()));
        traffic_rules.apply();
        let nat_timeouts =
            Arc::new(NatTimeouts::new(db.clone(), host.clone(), whereabouts.clone(), settings.clone(), events.clone()));
        let connections = Arc::new(Connections::new(
            circle.clone(),
            peers.clone(),
            gate.clone(),
            nat_timeouts.clone(),
            random.clone(),
            events.clone(),
        ));
        let addresses =
            Arc::new(Addresses::new(connections.clone(), transport.clone(), host.clone(), settings.clone()));
        let connector = Arc::new(Connector {
            circle: circle.clone(),
            connections: connections.clone(),
            transport: transport.clone(),
            host: host.clone(),
            events: events.clone(),
        });
        let dialer = Arc::new(Dialer::new(
            circle.clone(),
            peers.clone(),
            connections.clone(),
            connector.clone(),
            whereabouts.clone(),
            runtime.clone(),
        ));
        let keepalive = Arc::new(KeepAlive {
            own_device: circle.own_device(),
            peers: peers.clone(),
            connections: connections.clone(),
            nat_timeouts: nat_timeouts.clone(),
            lanes: lanes.clone(),
            settings: settings.clone(),
            runtime: runtime.clone(),
            master: Default::default(),
        });
        let nat_trials = Arc::new(NatTrials {
            circle: circle.clone(),
            connections: connections.clone(),
            timeouts: nat_timeouts.clone(),
            lanes: lanes.clone(),
            transport: transport.clone(),
            host: host.clone(),
            random: random.clone(),
            events: events.clone(),
        });
        let redialer =
            Redialer::new(circle.clone(), connections.clone(), dialer.clone(), connector, transport.clone(), runtime);
        let dependants = Dependants {
            connections: connections.clone(),
            dialer: dialer.clone(),
            nat_timeouts: nat_timeouts.clone(),
            traffic_rules: traffic_rules.clone(),
        };
        let surroundings = match role {
            Role::Daemon => Some(Surroundings::new(dependants, host, whereabouts, settings.clone(), runtime)),
            Role::Command => None,
        };
        let background =
            Background { redialer, nat_trials: nat_trials.clone(), surroundings, runtime: runtime.clone() };
        let network = Self {
            connections,
            dialer,
            lanes,
            addresses,
            gate,
            keepalive,
            nat_timeouts,
            nat_trials,
            traffic_rules,
            #[cfg(test)]
            transport,
        };
        Ok((network, arrived, background))
    }
}

impl Background {
    /// The loops end with the runtime's tasks, so that the last snapshot of a stopping daemon can still reach holders.
    pub fn start(self) {
        let Runtime { tasks, events, .. } = &self.runtime;
        let workers = Workers::new(tasks, events);
        workers.start(self.redialer);
        tasks.spawn(self.nat_trials.run());
        if let Some(surroundings) = self.surroundings {
            workers.start(surroundings);
        }
    }
}
