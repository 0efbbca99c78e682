//! Devices in one process, over real sockets on loopback, some of which do what an honest kithfs never does.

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
use tokio::sync::{mpsc, watch};

use super::history::Interest;
use super::session::introduce;
use super::{Cluster, enrol};
use crate::backup::remote::Remote;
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
use crate::format::wire::{Evidence, Offer, Purpose, Refusal, Request, Response, Scope, Source};
use crate::net::connection::{CallError, Connection};
use crate::net::{Arrival, Net};
use crate::settings::Settings;
use crate::store::fragments::Store;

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
async fn intercept(cluster: Arc<Cluster>, mut arrivals: mpsc::Receiver<Arrival>, script: Script) {
    let (honest, passed_on) = mpsc::channel(1024);
    tokio::spawn(cluster.clone().attend(passed_on));
    while let Some(arrival) = arrivals.recv().await {
        let (cluster, script) = (cluster.clone(), script.clone());
        let is_scripted = script.lock().is_some();
        let mut exchange = match arrival {
            Arrival::Request(exchange) if is_scripted => exchange,
            other => {
                _ = honest.send(other).await;
                continue;
            }
        };
        tokio::spawn(async move {
            let length = exchange.receive_length::<Request>(Request::MAX_BYTES).await?;
            let request = exchange.receive_body(length).await?;
            let lie = script.lock().as_ref().and_then(|script| script(&request));
            match lie {
                Some(Lie::Say(response)) => exchange.send(&response).await?,
                Some(Lie::Send(bytes)) => {
                    exchange.send(&Response::Fragment { label: None, length: bytes.len() as u32 }).await?;
                    cluster.remote.net.lanes.send(&mut exchange, &bytes, Purpose::Restore).await?;
                }
                Some(Lie::Stall) => exchange.working(std::future::pending()).await?,
                None => {
                    cluster.respond(exchange, Ok(request), &cluster.allowances.of(None)).await;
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
    let (founder, mut all) = (Device::start(1).await, Vec::new());
    for number in 0..others {
        all.push(Device::start(2 + number).await);
        all.last().unwrap().join(&founder).await;
    }
    let is_in_touch = |device: &Device| device.remote.net.ready_connections().len() == all.len();
    until(|| all.iter().chain([&founder]).all(is_in_touch)).await;
    (founder, all)
}

/// A pack of which two fragments are needed.
struct Stored {
    pack: PackRef,
    bytes: Bytes,
    manifest: Signed<Manifest>,
    sources: Vec<Source>,
}

impl Stored {
    fn fragment(&self, index: u8) -> Bytes {
        mint(&self.bytes, 2, index).unwrap()
    }

    fn label(&self, index: u8, bytes: &[u8]) -> FragmentLabel {
        FragmentLabel { manifest: self.manifest.clone(), index, hash: Digest::of(bytes) }
    }
}

struct Device {
    cluster: Arc<Cluster>,
    settings: watch::Sender<Settings>,
    script: Script,
    remote: Arc<Remote>,
    addresses: Vec<String>,
    home: TempDir,
}

impl Device {
    async fn start(owner: u8) -> Self {
        let directory = TempDir::new().unwrap();
        let (home, settings) = (
            Home::new(Some(directory.path())).unwrap(),
            Settings {
                offer_bytes: 8 << 20,
                repair_budget: 1 << 20,
                listen: vec!["/ip4/127.0.0.1/tcp/0".into()],
                ..Settings::defaults()
            },
        );
        create_private_directory(&home.state).unwrap();
        let db = Arc::new(Db::open(&home.state.join("db"), &crate::disk::schema::Schema::FIRST, Ok).unwrap());
        let (changed, watched) = watch::channel(settings.clone());
        let (net, arrivals) = Net::start(
            Keys::sample(owner, "device"),
            db.clone(),
            watched.clone(),
            true,
            crate::runtime::Runtime::system(tokio::runtime::Handle::current()),
        )
        .unwrap();
        net.whereabouts.clone().wait_for(|now| !now.listening.is_empty()).await.unwrap();
        let addresses = net.addresses();
        net.circle.announce(addresses.clone(), Default::default(), &settings);
        let store = Arc::new(Store::open(&home, &settings, &db).unwrap());
        let remote = Remote::new(net, db, store, watched, home.cache).unwrap();
        let cluster = Cluster::new(remote.clone(), Interest::Everything).unwrap();
        let script = Script::default();
        remote.net.lanes.budget.store(settings.repair_budget, std::sync::atomic::Ordering::Relaxed);
        tokio::spawn(intercept(cluster.clone(), arrivals, script.clone()));
        Self { cluster, settings: changed, script, remote, addresses, home: directory }
    }

    fn lie(&self, script: impl Fn(&Request) -> Option<Lie> + Send + 'static) {
        *self.script.lock() = Some(Box::new(script));
    }

    async fn connection(&self, other: &Self) -> Arc<Connection> {
        let (net, device) = (&self.remote.net, other.remote.keys.device);
        net.until(|| net.connection(device).is_some()).await;
        net.connection(device).unwrap()
    }

    /// Gives each holder one fragment.
    async fn store(&self, seed: u64, holders: &[Self]) -> Stored {
        let (bytes, keys) = (Bytes::from(crate::format::chunker::noise(seed, 100_000)), &self.remote.keys);
        let (id, total) = (Parts::of(&bytes, 2).id(), holders.len() as u8);
        let pack = PackRef { id, length: bytes.len() as u32, needed: 2, total, epoch: 0 };
        let hashes = (0..total).map(|index| Digest::of(&mint(&bytes, 2, index).unwrap())).collect();
        let manifest = keys.sign(&Manifest { owner: keys.owner, device: keys.device, pack, hashes });
        let mut stored = Stored { pack, bytes, manifest, sources: Vec::new() };
        for (holder, index) in holders.iter().zip(0..) {
            let fragment = stored.fragment(index);
            self.put(holder, backup(stored.label(index, &fragment)), &fragment).await.unwrap();
            stored.sources.push(Source { device: holder.remote.keys.device, index });
        }
        stored
    }

    async fn dial(&self, other: &Self) -> Arc<Connection> {
        self.remote.net.dial(Some(other.remote.keys.device), &other.addresses).await.unwrap()
    }

    /// Without the session that would make requests of its own, and hang up when one is dropped.
    async fn dial_bare(&self, other: &Self) -> Arc<Connection> {
        let addresses = other.addresses.iter().map(|address| address.parse().unwrap()).collect();
        self.remote.net.dial_at(Some(other.remote.keys.device), addresses, true).await.unwrap()
    }

    async fn join(&self, inviter: &Self) -> Arc<Connection> {
        let secret = inviter.remote.net.circle.invite(Duration::from_secs(600));
        let invitation = Invitation {
            inviter: inviter.remote.keys.device,
            addresses: inviter.addresses.clone(),
            secret,
            pass: None,
        };
        enrol::join(&self.remote, invitation).await.unwrap();
        let connection = self.dial(inviter).await;
        introduce(&self.remote, &connection).await.unwrap();
        connection
    }

    /// A label that this device signs, for a fragment of `owner`'s.
    fn label(&self, owner: &Self) -> FragmentLabel {
        let (keys, hash) = (&self.remote.keys, Digest::of(FRAGMENT));
        let manifest = Manifest { owner: owner.remote.keys.owner, device: keys.device, pack: PACK, hashes: vec![hash] };
        FragmentLabel { manifest: keys.sign(&manifest), index: 0, hash }
    }

    fn head(&self, owner: &Self) -> Request {
        let keys = &self.remote.keys;
        let head = Head { owner: owner.remote.keys.owner, ..Head::sample(keys, 9, &[]) };
        Request::Publish { records: Vec::new(), heads: vec![keys.sign(&head)], claim: None }
    }
}

fn backup(label: FragmentLabel) -> Offer {
    Offer { label, purpose: Purpose::Backup, witnesses: Vec::new() }
}

impl Device {
    async fn put(&self, holder: &Self, offer: Offer, bytes: &[u8]) -> Result<(), CallError> {
        self.remote.offer(self.connection(holder).await.device, offer, bytes).await
    }
}
