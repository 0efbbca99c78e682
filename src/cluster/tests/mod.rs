//! Devices in one process, some of which do what an honest kithfs never does.
//!
//! A test on several threads uses real sockets on loopback. A test on one thread runs in virtual time, over pipes.

mod liars;
mod limits;
mod releases;
mod requests;
mod scale;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tempfile::TempDir;
use tokio::runtime::{Handle, RuntimeFlavor};
use tokio::sync::{mpsc, watch};

use super::election::{Elector, Place};
use super::news::Interest;
use super::parts::ClusterParts;
use super::server::Server;

use crate::disk::db::Db;
use crate::disk::files::create_private_directory;
use crate::disk::home::Home;
use crate::format::erasure::Parts;
use crate::format::head::{Head, Pruning};
use crate::format::ids::{Digest, PackId};
use crate::format::inventory::FragmentName;
use crate::format::invitation::Invitation;
use crate::format::keys::Keys;
use crate::format::manifest::{FragmentLabel, Manifest, PackRef};
use crate::format::membership::{Admission, Expulsion, Removal, RosterRecord};
use crate::format::rebuild::mint;
use crate::format::record::{Record, Signed};
use crate::format::wire::{Evidence, FragmentSource, Offer, Purpose, Refusal, Request, Response, Scope};
use crate::net::connection::{CallError, Connection};
use crate::net::lanes::Lanes;
use crate::net::memory::Switchboard;
use crate::net::transport::Usage;
use crate::net::{Arrival, Role, p2p};
use crate::policy::room;
use crate::repository::{Foundation, Repository};
use crate::runtime::{Runtime, Tasks, Worker, Workers};
use crate::settings::Settings;

const FRAGMENT: &[u8] = b"a fragment";
const PACK: PackRef = PackRef { id: PackId([7; 32]), length: FRAGMENT.len() as u32, needed: 1, total: 1, epoch: 0 };

/// In place of the honest answer.
enum Lie {
    Say(Response),
    Send(Vec<u8>),
    Stall,
}

type Script = Arc<Mutex<Option<Box<dyn Fn(&Request) -> Option<Lie> + Send>>>>;

/// Passes everything on to the device, but for the requests that its script answers.
async fn intercept(
    server: Arc<Server>,
    lanes: Arc<Lanes>,
    tasks: Tasks,
    mut arrivals: mpsc::Receiver<Arrival>,
    script: Script,
) {
    let (honest, passed_on) = mpsc::channel(1024);
    tasks.spawn(server.clone().run(passed_on));
    while let Some(arrival) = arrivals.recv().await {
        let is_scripted = script.lock().is_some();
        let mut exchange = match arrival {
            Arrival::Request(exchange) if is_scripted => exchange,
            other => {
                if honest.send(other).await.is_err() {
                    return;
                }
                continue;
            }
        };
        let server = server.clone();
        let lanes = lanes.clone();
        let script = script.clone();
        tasks.spawn(async move {
            let length = exchange.receive_length::<Request>(Request::MAX_BYTES).await?;
            let request = exchange.receive_body(length).await?;
            let lie = script.lock().as_ref().and_then(|script| script(&request));
            match lie {
                Some(Lie::Say(response)) => exchange.send(&response).await?,
                Some(Lie::Send(bytes)) => {
                    exchange.send(&Response::Fragment { label: None, length: bytes.len() as u32 }).await?;
                    lanes.send(&mut exchange, &bytes, Purpose::Restore).await?;
                }
                Some(Lie::Stall) => exchange.working(std::future::pending()).await?,
                None => {
                    server.responder.respond(exchange, request, &server.allowances.of(None)).await;
                    return Ok(());
                }
            }
            exchange.finish().await;
            Ok::<_, CallError>(())
        });
    }
}

async fn until(mut is_met: impl FnMut() -> bool) {
    let looking = async {
        while !is_met() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(180), looking).await.expect("gave up waiting");
}

/// A founder, and others who are all in touch.
async fn circle(others: u8) -> (Device, Vec<Device>) {
    let founder = Device::start(1).await;
    let mut all = Vec::new();
    for number in 0..others {
        all.push(Device::start(2 + number).await);
        all.last().unwrap().join(&founder).await;
    }
    let is_in_touch = |device: &Device| device.base.network.connections.ready().len() == all.len();
    until(|| all.iter().chain([&founder]).all(is_in_touch)).await;
    (founder, all)
}

/// A pack of which two fragments are needed.
struct Stored {
    pack: PackRef,
    bytes: Bytes,
    manifest: Signed<Manifest>,
    sources: Vec<FragmentSource>,
}

impl Stored {
    fn fragment(&self, index: u8) -> Bytes {
        mint(&self.bytes, 2, index).unwrap()
    }

    fn label(&self, index: u8, bytes: &[u8]) -> FragmentLabel {
        FragmentLabel { manifest: self.manifest.clone(), index, hash: Digest::of(bytes) }
    }
}

thread_local! {
    static SWITCHBOARD: Switchboard = Switchboard::default();
}

struct Device {
    base: Foundation,
    cluster: ClusterParts,
    settings: watch::Sender<Settings>,
    script: Script,
    repository: Repository,
    addresses: Vec<String>,
    home: TempDir,
}

impl Device {
    async fn start(owner: u8) -> Self {
        let directory = TempDir::new().unwrap();
        let home = Home::new(Some(directory.path())).unwrap();
        let settings = Settings {
            offer_bytes: 8 << 20,
            repair_budget: 1 << 20,
            listen: vec!["/ip4/127.0.0.1/tcp/0".into()],
            ..Settings::defaults()
        };
        create_private_directory(&home.state).unwrap();
        let db = Arc::new(Db::open(&home.state.join("db"), &crate::disk::schema::Schema::FIRST, Ok).unwrap());
        let (changed, watched) = watch::channel(settings.clone());
        let is_simulated = Handle::current().runtime_flavor() == RuntimeFlavor::CurrentThread;
        let runtime = if is_simulated { Runtime::simulated(owner.into()) } else { Runtime::system(Handle::current()) };
        let keys = Keys::sample(owner, "device");
        let start_transport = |wiring| {
            if is_simulated {
                Ok(SWITCHBOARD.with(|switchboard| switchboard.start(keys.device, wiring)))
            } else {
                p2p::start(&keys, &settings, wiring)
            }
        };
        let (base, arrivals, _background) =
            Foundation::start(&home, keys.clone(), db, watched, &runtime, Role::Daemon, start_transport).unwrap();
        let network = &base.network;
        network.addresses.whereabouts().wait_for(|now| !now.listening.is_empty()).await.unwrap();
        let addresses = network.addresses.known();
        base.circle.announce(addresses.clone(), Default::default(), &settings);
        network.lanes.set_budget(settings.repair_budget);
        let repository = Repository::open(&base, &home.cache).unwrap();
        let cluster = ClusterParts::new(&base, &repository, Interest::Everything).unwrap();
        let script = Script::default();
        let tasks = &base.runtime.tasks;
        tasks.spawn(intercept(
            cluster.server.clone(),
            base.network.lanes.clone(),
            tasks.clone(),
            arrivals,
            script.clone(),
        ));
        Self { base, cluster, settings: changed, script, repository, addresses, home: directory }
    }

    fn start_worker(&self, worker: impl Worker) {
        Workers::new(&self.base.runtime.tasks, &self.base.runtime.events).start(worker);
    }

    fn lie(&self, script: impl Fn(&Request) -> Option<Lie> + Send + 'static) {
        *self.script.lock() = Some(Box::new(script));
    }

    async fn connection(&self, other: &Self) -> Arc<Connection> {
        let connection = || self.base.network.connections.get(other.base.keys.device);
        self.base.runtime.events.until(|| connection().is_some()).await;
        connection().unwrap()
    }

    /// Gives each holder one fragment.
    async fn store(&self, seed: u64, holders: &[Self]) -> Stored {
        let bytes = Bytes::from(crate::format::chunker::noise(seed, 100_000));
        let keys = &self.base.keys;
        let id = Parts::of(&bytes, 2).id();
        let total = holders.len() as u8;
        let pack = PackRef { id, length: bytes.len() as u32, needed: 2, total, epoch: 0 };
        let hashes = (0..total).map(|index| Digest::of(&mint(&bytes, 2, index).unwrap())).collect();
        let manifest = keys.sign(&Manifest { owner: keys.owner, device: keys.device, pack, hashes });
        let mut stored = Stored { pack, bytes, manifest, sources: Vec::new() };
        for (holder, index) in holders.iter().zip(0..) {
            let fragment = stored.fragment(index);
            self.put(holder, backup(stored.label(index, &fragment)), &fragment).await.unwrap();
            stored.sources.push(FragmentSource { device: holder.base.keys.device, index });
        }
        stored
    }

    async fn dial(&self, other: &Self) -> Arc<Connection> {
        self.base.network.dialer.dial(Some(other.base.keys.device), &other.addresses).await.unwrap()
    }

    /// Without the session that would make requests of its own, and hang up when one is dropped.
    async fn dial_bare(&self, other: &Self) -> Arc<Connection> {
        let addresses = other.addresses.iter().map(|address| address.parse().unwrap()).collect();
        self.base.network.transport.dial(Some(other.base.keys.device), addresses, Usage::Trials).await.unwrap()
    }

    async fn join(&self, inviter: &Self) -> Arc<Connection> {
        let secret = inviter.base.circle.invite(Duration::from_secs(600));
        let invitation =
            Invitation { inviter: inviter.base.keys.device, addresses: inviter.addresses.clone(), secret, pass: None };
        self.cluster.membership.joiner.join(invitation).await.unwrap();
        let connection = self.dial(inviter).await;
        self.cluster.news.introducer.introduce(&connection).await.unwrap();
        connection
    }

    /// A label that this device signs, for a fragment of `owner`'s.
    fn label(&self, owner: &Self) -> FragmentLabel {
        let keys = &self.base.keys;
        let hash = Digest::of(FRAGMENT);
        let manifest = Manifest { owner: owner.base.keys.owner, device: keys.device, pack: PACK, hashes: vec![hash] };
        FragmentLabel { manifest: keys.sign(&manifest), index: 0, hash }
    }

    fn head(&self, owner: &Self) -> Request {
        let keys = &self.base.keys;
        let head = Head { owner: owner.base.keys.owner, ..Head::sample(keys, 9, &[]) };
        Request::Publish { records: Vec::new(), heads: vec![keys.sign(&head)], claim: None }
    }
}

fn backup(label: FragmentLabel) -> Offer {
    Offer { label, purpose: Purpose::Backup, witnesses: Vec::new() }
}

impl Device {
    async fn put(&self, holder: &Self, offer: Offer, bytes: &[u8]) -> Result<(), CallError> {
        let device = self.connection(holder).await.device;
        self.base.fragments.client.offer(device, offer, bytes, room::Admission::Ordinary).await
    }
}
