//! What a device answers to requests that an honest kithfs never sends, over real sockets on loopback.

use std::sync::Arc;
use std::time::Duration;

use tempfile::TempDir;

use super::enrol;
use super::session::introduction;
use crate::backup::remote::Remote;
use crate::disk::db::Db;
use crate::disk::files::create_private_directory;
use crate::disk::home::Home;
use crate::format::head::Head;
use crate::format::ids::{Digest, PackId};
use crate::format::index::Link;
use crate::format::invitation::Invitation;
use crate::format::keys::Keys;
use crate::format::manifest::{FragmentLabel, Manifest, PackRef};
use crate::format::membership::{Admission, Removal, RosterRecord};
use crate::format::pack::{BlockRef, Position};
use crate::format::wire::{FragmentName, Refusal, Request, Response};
use crate::net::Net;
use crate::net::connection::{CallError, Connection};
use crate::settings::Settings;
use crate::store::fragments::Store;

const FRAGMENT: &[u8] = b"a fragment";
const PACK: PackRef = PackRef { id: PackId([7; 32]), length: FRAGMENT.len() as u32, needed: 1, total: 1, epoch: 0 };

struct Device {
    remote: Arc<Remote>,
    addresses: Vec<String>,
    _home: TempDir,
}

impl Device {
    async fn start(owner: u8) -> Self {
        let directory = TempDir::new().unwrap();
        let (home, settings) =
            (Home::new(Some(directory.path())).unwrap(), Settings { offer_bytes: 1 << 20, ..Settings::defaults() });
        create_private_directory(&home.state).unwrap();
        let db = Arc::new(Db::open(&home.state.join("db"), Ok).unwrap());
        let (net, arrivals) =
            Net::start(Keys::sample(owner, "device"), db.clone(), &["/ip4/127.0.0.1/tcp/0".into()]).unwrap();
        let addresses = vec![net.listening.clone().wait_for(|all| !all.is_empty()).await.unwrap()[0].to_string()];
        net.circle.announce(addresses.clone(), settings.offer_bytes, None);
        let store = Arc::new(Store::open(&home, &settings, &db).unwrap());
        let remote = Remote::new(net, db, store, tokio::sync::watch::channel(settings).1, home.cache).unwrap();
        tokio::spawn(super::attend(remote.clone(), arrivals));
        Self { remote, addresses, _home: directory }
    }

    async fn dial(&self, other: &Self) -> Arc<Connection> {
        self.remote.net.dial(Some(other.remote.keys.device), &other.addresses).await.unwrap()
    }

    async fn join(&self, inviter: &Self) -> Arc<Connection> {
        let secret = inviter.remote.net.circle.invite(Duration::from_secs(600));
        let invitation =
            Invitation { inviter: inviter.remote.keys.device, addresses: inviter.addresses.clone(), secret };
        enrol::join(&self.remote, invitation).await.unwrap();
        let connection = self.dial(inviter).await;
        connection.tell(&introduction(&self.remote)).await.unwrap();
        connection
    }

    /// A label that this device signs, for a fragment of `owner`'s.
    fn label(&self, owner: &Self) -> FragmentLabel {
        let (keys, hash) = (&self.remote.keys, Digest::of(FRAGMENT));
        let manifest = Manifest { owner: owner.remote.keys.owner, device: keys.device, pack: PACK, hashes: vec![hash] };
        FragmentLabel { manifest: keys.sign(&manifest), index: 0, hash }
    }

    fn head(&self, owner: &Self) -> Request {
        let position =
            Position { block: BlockRef { offset: 8, stored_length: 1, plain_length: 1 }, offset: 0, length: 1 };
        let (index, keys) = (Link { chunk: Default::default(), pack: PACK, position }, &self.remote.keys);
        let head = Head {
            owner: owner.remote.keys.owner,
            device: keys.device,
            counter: 9,
            parents: Vec::new(),
            snapshot: Default::default(),
            index,
        };
        Request::Publish { records: Vec::new(), heads: vec![keys.sign(&head)] }
    }
}

async fn put(connection: &Arc<Connection>, label: FragmentLabel, bytes: &[u8]) -> Result<(), CallError> {
    let mut exchange = connection.open(&Request::Put(label), Duration::from_secs(60)).await?;
    exchange.done().await?;
    exchange.send_bytes(bytes, None).await?;
    exchange.done().await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stranger_can_neither_store_fetch_nor_list() {
    let (holder, member, stranger) = (Device::start(1).await, Device::start(2).await, Device::start(3).await);
    put(&member.join(&holder).await, member.label(&member), FRAGMENT).await.unwrap();
    let (connection, keys) = (stranger.dial(&holder).await, &stranger.remote.keys);
    let admission = Admission { circle: holder.remote.keys.owner, owner: keys.owner, by: keys.device };
    let borrowed = Request::Introduce { certificate: member.remote.keys.certificate().clone(), chain: Vec::new() };
    assert_eq!(connection.ask(&borrowed).await, Err(Refusal::Invalid.into()));
    let guessed = Request::Join { secret: [0; 16], certificate: keys.certificate().clone() };
    assert_eq!(connection.ask(&guessed).await, Err(Refusal::UnknownInvitation.into()));
    for request in [
        Request::Introduce {
            certificate: keys.certificate().clone(),
            chain: vec![RosterRecord::Admission(keys.sign(&admission))],
        },
        Request::Put(stranger.label(&stranger)),
        Request::Put(member.label(&member)),
        Request::Get {
            fragment: FragmentName { owner: member.remote.keys.owner, pack: PACK.id, index: 0 },
            range: 0..1,
            proven: false,
        },
        Request::Inventory { known: Digest::default(), after: None },
        Request::Roster(Digest::default()),
        Request::Tips,
        Request::Heads { wanted: Vec::new(), known: Vec::new() },
        stranger.head(&stranger),
    ] {
        assert_eq!(connection.ask(&request).await, Err(Refusal::Stranger.into()));
    }
    assert_eq!(holder.remote.net.circle.roster().members().count(), 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_member_writes_only_its_own_and_a_removed_one_nothing() {
    let (holder, member) = (Device::start(1).await, Device::start(2).await);
    let connection = member.join(&holder).await;
    let invalid = Err(Refusal::Invalid.into());
    assert_eq!(put(&connection, member.label(&holder), FRAGMENT).await, invalid);
    assert_eq!(put(&connection, holder.label(&holder), FRAGMENT).await, invalid);
    assert_eq!(put(&connection, member.label(&member), b"A FRAGMENT").await, invalid);
    assert_eq!(connection.tell(&member.head(&holder)).await, invalid);
    assert_eq!(
        (holder.remote.store.stored_bytes(), connection.ask(&Request::Tips).await),
        (0, Ok(Response::Tips(Vec::new())))
    );
    connection.tell(&member.head(&member)).await.unwrap();

    let keys = &holder.remote.keys;
    let removal = Removal { circle: keys.owner, device: member.remote.keys.device, by: keys.device };
    holder.remote.net.circle.merge([RosterRecord::Removal(keys.sign(&removal))]);
    assert_eq!(member.dial(&holder).await.tell(&introduction(&member.remote)).await, Err(Refusal::Removed.into()));
}
