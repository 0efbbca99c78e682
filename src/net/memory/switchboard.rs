//! Gives each device of a test an address, and connects those that dial each other.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures::future::BoxFuture;
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::line::{Line, LineSpeed};
use super::wire::{Endpoint, LATENCY, Wire};
use crate::format::ids::DeviceId;
use crate::net::address::{Multiaddr, ip_of};
use crate::net::host::{Gateways, Host, HostChange};
use crate::net::transport::{Arrival, DialError, Dialled, Role, Transport, Usage, Whereabouts, Wiring};

const FIRST_IP: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);
/// TCP and TLS take three round trips.
const HANDSHAKE_CROSSINGS: u32 = 6;
const DIAL_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Default)]
pub struct Switchboard(Arc<Mutex<Lan>>);

#[derive(Default)]
struct Lan {
    /// A device's place in this list gives its address, which so outlasts a restart.
    devices: Vec<DeviceId>,
    listening: Vec<Endpoint>,
    lines: BTreeMap<DeviceId, Arc<Line>>,
    unplugged: BTreeSet<DeviceId>,
    /// The pairs that cannot reach each other, in both orders.
    separated: BTreeSet<[DeviceId; 2]>,
    wires: Vec<Weak<Wire>>,
}

/// The place in the list of devices that an address stands for.
fn number_of(ip: IpAddr) -> Option<usize> {
    let IpAddr::V4(ip) = ip else { return None };
    ip.to_bits().checked_sub(FIRST_IP.to_bits()).map(|number| number as usize)
}

impl Lan {
    fn address_of(&mut self, device: DeviceId) -> Multiaddr {
        if !self.devices.contains(&device) {
            self.devices.push(device);
        }
        let number = self.devices.iter().position(|&known| known == device).unwrap();
        let ip = Ipv4Addr::from_bits(FIRST_IP.to_bits() + number as u32);
        format!("/ip4/{ip}/tcp/7465").parse().unwrap()
    }

    fn live_wires(&mut self) -> Vec<Arc<Wire>> {
        self.wires.retain(|wire| wire.strong_count() > 0);
        self.wires.iter().filter_map(Weak::upgrade).collect()
    }

    fn can_reach(&self, pair: [DeviceId; 2]) -> bool {
        pair.iter().all(|device| !self.unplugged.contains(device)) && !self.separated.contains(&pair)
    }

    fn cut_wires(&mut self) {
        for wire in self.live_wires() {
            if !self.can_reach(wire.devices()) {
                wire.cut();
            }
        }
    }

    fn find(&self, caller: DeviceId, wanted: Option<DeviceId>, address: &Multiaddr) -> Result<Endpoint, DialError> {
        if self.unplugged.contains(&caller) {
            return Err(DialError::NoRoute);
        }
        let number = ip_of(address).and_then(number_of);
        if number.and_then(|number| self.devices.get(number)).is_some_and(|&callee| !self.can_reach([caller, callee])) {
            return Err(DialError::TimedOut);
        }
        let callee = self.listening.iter().rfind(|endpoint| endpoint.address == *address).ok_or(DialError::Refused)?;
        if callee.device == caller || wanted.is_some_and(|wanted| wanted != callee.device) {
            return Err(DialError::WrongDevice);
        }
        Ok(callee.clone())
    }
}

impl Switchboard {
    /// Starts a device's transport. When the device's tasks are stopped, its connections close as if it had been
    /// killed.
    pub fn start(&self, device: DeviceId, wiring: Wiring) -> Arc<dyn Transport> {
        let mut lan = self.0.lock();
        let address = lan.address_of(device);
        let line = lan.lines.entry(device).or_insert_with(|| Arc::new(Line::new(LineSpeed::INSTANT))).clone();
        let endpoint = Endpoint { device, address, line, arrivals: wiring.arrivals, running: CancellationToken::new() };
        let mut whereabouts = Whereabouts::default();
        if wiring.role == Role::Daemon {
            whereabouts.listening.push(endpoint.address.clone());
            lan.listening.push(endpoint.clone());
        }
        drop(lan);
        let run = Run { switchboard: self.clone(), running: endpoint.running.clone() };
        wiring.tasks.spawn(async move {
            let _run = run;
            std::future::pending::<()>().await;
        });
        Arc::new(Port { switchboard: self.clone(), endpoint, whereabouts: watch::Sender::new(whereabouts) })
    }

    /// Takes a device off the network without a word to anyone. Its connections stay silent for good.
    pub fn unplug(&self, device: DeviceId) {
        let mut lan = self.0.lock();
        lan.unplugged.insert(device);
        lan.cut_wires();
    }

    /// Keeps two devices apart, although each reaches all others.
    pub fn separate(&self, one: DeviceId, other: DeviceId) {
        let mut lan = self.0.lock();
        lan.separated.extend([[one, other], [other, one]]);
        lan.cut_wires();
    }

    pub fn end_separations(&self, device: DeviceId) {
        self.0.lock().separated.retain(|pair| !pair.contains(&device));
    }

    pub fn can_reach(&self, one: DeviceId, other: DeviceId) -> bool {
        self.0.lock().can_reach([one, other])
    }

    /// A device that is given no line has an instant one.
    pub fn set_line(&self, device: DeviceId, line: Arc<Line>) {
        self.0.lock().lines.insert(device, line);
    }

    pub fn plug_in(&self, device: DeviceId) {
        self.0.lock().unplugged.remove(&device);
    }
}

/// It is dropped with the device's tasks.
struct Run {
    switchboard: Switchboard,
    running: CancellationToken,
}

impl Drop for Run {
    fn drop(&mut self) {
        self.running.cancel();
        let mut lan = self.switchboard.0.lock();
        lan.listening.retain(|endpoint| !endpoint.running.is_cancelled());
        for wire in lan.live_wires() {
            wire.close_stopped_ends();
        }
    }
}

/// One device's transport.
struct Port {
    switchboard: Switchboard,
    endpoint: Endpoint,
    whereabouts: watch::Sender<Whereabouts>,
}

impl Port {
    fn connect(&self, device: Option<DeviceId>, address: &Multiaddr, usage: Usage) -> Dialled {
        if self.endpoint.running.is_cancelled() {
            return Err(DialError::Stopped);
        }
        let mut lan = self.switchboard.0.lock();
        let callee = lan.find(self.endpoint.device, device, address)?;
        let (wire, [outbound, inbound]) = Wire::connect(&self.endpoint, &callee);
        lan.wires.push(Arc::downgrade(&wire));
        drop(lan);
        callee.arrivals.try_send(Arrival::Connection(inbound)).map_err(|_| DialError::Refused)?;
        if usage == Usage::Session {
            self.endpoint.arrivals.try_send(Arrival::Connection(outbound.clone())).map_err(|_| DialError::Stopped)?;
        }
        Ok(outbound)
    }
}

impl Transport for Port {
    fn dial(&self, device: Option<DeviceId>, addresses: Vec<Multiaddr>, usage: Usage) -> BoxFuture<'_, Dialled> {
        async move {
            sleep(LATENCY + self.endpoint.line.delay_to(&self.endpoint.line) * HANDSHAKE_CROSSINGS).await;
            let mut cause = DialError::NoAddress;
            for address in &addresses {
                match self.connect(device, address, usage) {
                    Ok(connection) => return Ok(connection),
                    Err(error) => cause = error,
                }
            }
            if cause == DialError::TimedOut {
                sleep(DIAL_TIMEOUT).await;
            }
            Err(cause)
        }
        .boxed()
    }

    fn whereabouts(&self) -> watch::Receiver<Whereabouts> {
        self.whereabouts.subscribe()
    }

    fn reserve_relay(&self, _: DeviceId, _: Multiaddr) {}

    fn add_candidate(&self, _: Multiaddr) {}

    fn host(&self) -> Arc<dyn Host> {
        Arc::new(StillHost { ip: ip_of(&self.endpoint.address) })
    }
}

/// A machine that never sleeps or moves.
struct StillHost {
    ip: Option<IpAddr>,
}

impl Host for StillHost {
    fn look_up(&self, _: String) -> BoxFuture<'_, Vec<IpAddr>> {
        std::future::ready(Vec::new()).boxed()
    }

    fn has_ip(&self, ip: IpAddr) -> bool {
        self.ip == Some(ip)
    }

    fn gateways(&self) -> Gateways {
        Gateways::new()
    }

    fn network_id(&self) -> u64 {
        0
    }

    fn is_metered(&self) -> BoxFuture<'_, Option<bool>> {
        std::future::ready(Some(false)).boxed()
    }

    fn changes(&self) -> BoxStream<'static, HostChange> {
        futures::stream::pending().boxed()
    }
}
