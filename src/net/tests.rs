//! Devices that have only a network, over pipes in virtual time.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout};

use super::connection::{CallError, Connection, Exchange};
use super::connections::PeerStore;
use super::lanes::{Direction, Hold};
use super::memory::Switchboard;
use super::network::Network;
use super::transport::{Arrival, DialError, Role};
use crate::circle::Problem;
use crate::circle::sample::Member;
use crate::format::ids::DeviceId;
use crate::format::record::Record;
use crate::format::wire::{Purpose, Refusal, Request, Response};
use crate::policy::election::Fitness;
use crate::policy::limit::Limit;
use crate::runtime::Tasks;

const HOUR: Duration = Duration::from_secs(3600);
const BULK_BYTES: usize = 1 << 20;

struct Device {
    id: DeviceId,
    member: Member,
    network: Network,
}

impl Device {
    fn start(member: Member, switchboard: &Switchboard) -> Self {
        let id = member.keys.device;
        let Member { circle, peers, db, settings, runtime, .. } = &member;
        let transport = |wiring| Ok(switchboard.start(id, wiring));
        let (network, arrivals, background) =
            Network::start(circle, peers, db, &settings.subscribe(), runtime, Role::Daemon, transport).unwrap();
        circle.announce(network.addresses.to_try(), Fitness::default(), &settings.borrow());
        runtime.tasks.spawn(attend(network.clone(), arrivals, runtime.tasks.clone()));
        background.start();
        Self { id, member, network }
    }

    async fn until(&self, is_met: impl FnMut() -> bool) {
        timeout(HOUR, self.member.runtime.events.until(is_met)).await.unwrap();
    }

    fn sees(&self, other: &Self) -> bool {
        let is_online = self.member.peers.is_online(other.id);
        assert_eq!(is_online, self.network.connections.get(other.id).is_some());
        is_online
    }
}

async fn attend(network: Network, mut arrivals: mpsc::Receiver<Arrival>, tasks: Tasks) {
    while let Some(arrival) = arrivals.recv().await {
        match arrival {
            Arrival::Connection(connection) => drop(tasks.spawn(run_session(network.clone(), connection))),
            Arrival::Request(exchange) => drop(tasks.spawn(answer(network.clone(), exchange))),
        }
    }
}

async fn run_session(network: Network, connection: Arc<Connection>) {
    network.connections.attach(&connection);
    network.connections.greeted(&connection, Ok(()), PeerStore::Usable);
    tokio::select! {
        () = network.keepalive.run(&connection) => connection.close(),
        () = connection.closed() => {}
    }
    network.connections.detach(&connection);
}

/// `Tips` stands for a request that is followed by a fragment's bytes.
async fn answer(network: Network, mut exchange: Exchange) -> Result<(), CallError> {
    let length = exchange.receive_length::<Request>(Request::MAX_BYTES).await?;
    match exchange.receive_body(length).await? {
        Request::Probe => return network.keepalive.echo(exchange).await.map_err(|_| CallError::Lost),
        Request::Tips => assert_eq!(network.lanes.receive(&mut exchange, BULK_BYTES, Purpose::Backup).await?, bulk()),
        _ => {}
    }
    exchange.send(&Response::Done).await
}

fn bulk() -> Vec<u8> {
    b"0123456".repeat(BULK_BYTES / 7 + 1)[..BULK_BYTES].to_vec()
}

/// Only the first knows the other's address, so there is one connection between them.
async fn connected_pair(switchboard: &Switchboard) -> [Device; 2] {
    let [ann, ben] = Member::circle_of().map(|member| Device::start(member, switchboard));
    let records = ben.member.circle.roster().records();
    ann.member.circle.merge(records);
    ann.network.dialer.reach(Duration::ZERO).await;
    assert!(ann.sees(&ben));
    [ann, ben]
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn two_devices_dial_and_exchange_a_request() {
    let [ann, ben] = connected_pair(&Switchboard::default()).await;
    let connections = ann.network.connections.to(&ann.member.peers.own_holders());
    assert_eq!(connections[0].ask(&Request::Silent(ann.id)).await, Ok(Response::Done));
    assert!(ben.sees(&ann));
    let dialled = ann.network.dialer.dial(Some(ann.id), &ben.network.addresses.known()).await;
    assert_eq!(dialled.err(), Some(DialError::WrongDevice));
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn an_idle_connection_lasts_and_a_silent_one_is_replaced() {
    let switchboard = Switchboard::default();
    let [ann, ben] = connected_pair(&switchboard).await;
    let first = ann.network.connections.get(ben.id).unwrap();
    sleep(HOUR).await;
    assert_eq!(ann.network.connections.get(ben.id).unwrap().id, first.id);
    assert!(ann.network.lanes.sent_for_keepalives() > 0);

    switchboard.unplug(ben.id);
    ann.until(|| !ann.sees(&ben)).await;
    ann.until(|| ann.member.peers.own_holders()[0].obstacle == Some(DialError::TimedOut.to_string())).await;
    switchboard.plug_in(ben.id);
    ann.until(|| ann.sees(&ben)).await;
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn a_device_that_is_killed_is_offline_at_once() {
    let [ann, ben] = connected_pair(&Switchboard::default()).await;
    ben.member.runtime.tasks.stop();
    sleep(Duration::from_millis(10)).await;
    assert!(!ann.sees(&ben));
    let dialled = ann.network.dialer.dial(Some(ben.id), &ben.network.addresses.known()).await;
    assert_eq!(dialled.err(), Some(DialError::Refused));
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn a_member_that_refuses_is_offline_until_it_introduces_itself_and_is_greeted() {
    let [ann, ben] = connected_pair(&Switchboard::default()).await;
    let connections = &ann.network.connections;
    let connection = connections.get(ben.id).unwrap();
    connections.greeted(&connection, Err(Refusal::Removed.into()), PeerStore::Usable);
    assert!(!ann.sees(&ben));
    assert_eq!(ann.member.peers.own_holders()[0].problem, Some(Problem::Refused(Refusal::Removed)));
    assert!(!connections.has_greetings_under_way());
    connections.met(&connection);
    assert!(!ann.member.peers.is_refused());
    assert!(connections.has_greetings_under_way());
    connections.greeted(&connection, Ok(()), PeerStore::Usable);
    assert!(ann.sees(&ben));
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn a_pause_holds_all_but_a_restore_and_ends_on_time() {
    let device = Device::start(Member::alone(1), &Switchboard::default());
    let lanes = &device.network.lanes;
    sleep(Duration::from_secs(1)).await;
    device.network.traffic_rules.pause(Duration::from_secs(2));
    assert_eq!(lanes.hold(), Some(Hold::Paused));
    assert_eq!(lanes.admit(Direction::Outward, Purpose::Restore).await, Err(Refusal::Paused.into()));
    assert_eq!(lanes.admit(Direction::Inward, Purpose::Backup).await, Err(Refusal::Paused.into()));
    assert_eq!(lanes.admit(Direction::Inward, Purpose::Restore).await, Ok(()));
    sleep(Duration::from_millis(2010)).await;
    assert_eq!(lanes.hold(), None);
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn a_transfer_keeps_to_the_limit_and_is_counted_at_both_ends() {
    let [ann, ben] = connected_pair(&Switchboard::default()).await;
    let tenth_per_second = Limit(vec![(Some(BULK_BYTES as u64 / 10), None)]);
    ann.member.settings.send_modify(|settings| settings.upload_limit = tenth_per_second);
    let mut exchange = ann.network.connections.get(ben.id).unwrap().open(&Request::Tips, HOUR).await.unwrap();
    let began = Instant::now();
    ann.network.lanes.send(&mut exchange, &bulk(), Purpose::Backup).await.unwrap();
    exchange.done().await.unwrap();
    assert_eq!(began.elapsed().as_secs_f64().round(), 10.0);
    assert_eq!(ann.network.lanes.sent(Purpose::Backup), BULK_BYTES as u64);
    assert_eq!(ben.network.lanes.received(Purpose::Backup), BULK_BYTES as u64);
}
