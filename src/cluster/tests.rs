//! What a device answers to requests that an honest kithfs never sends, over real sockets on loopback.

use std::sync::Arc;
use std::time::Duration;

use tempfile::TempDir;

use super::enrol;
use super::session::introduce;
use crate::backup::remote::Remote;
use crate::disk::db::Db;
use crate::disk::files::create_private_directory;
use crate::disk::home::Home;
use crate::format::head::Head;
use crate::format::ids::{Digest, PackId};
use crate::format::inventory::FragmentName;
use crate::format::invitation::Invitation;
use crate::format::keys::Keys;
use crate::format::manifest::{FragmentLabel, Manifest, PackRef};
use crate::format::membership::{Admission, Removal, RosterRecord};
use crate::format::rebuild::mint;
use crate::format::wire::{Evidence, Offer, Purpose, Refusal, Request, Response, Scope, Source};
use crate::net::Net;
use crate::net::connection::{CallError, Connection};
use crate::settings::Settings;
use crate::store::fragments::Store;

const FRAGMENT: &[u8] = b"a fragment";
const PACK: PackRef = PackRef { id: PackId([7; 32]), length: FRAGMENT.len() as u32, needed: 1, total: 1, epoch: 0 };

struct Device {
    remote: Arc<Remote>,
    addresses: Vec<String>,
    home: TempDir,
}

impl Device {
    async fn start(owner: u8) -> Self {
        let directory = TempDir::new().unwrap();
        let (home, settings) = (
            Home::new(Some(directory.path())).unwrap(),
            Settings { offer_bytes: 1 << 20, listen: vec!["/ip4/127.0.0.1/tcp/0".into()], ..Settings::defaults() },
        );
        create_private_directory(&home.state).unwrap();
        let db = Arc::new(Db::open(&home.state.join("db"), Ok).unwrap());
        let watched = tokio::sync::watch::channel(settings.clone()).1;
        let (net, arrivals) = Net::start(Keys::sample(owner, "device"), db.clone(), watched.clone(), true).unwrap();
        net.whereabouts.clone().wait_for(|now| !now.listening.is_empty()).await.unwrap();
        let addresses = net.addresses();
        net.circle.announce(addresses.clone(), Default::default(), &settings);
        let store = Arc::new(Store::open(&home, &settings, &db).unwrap());
        let remote = Remote::new(net, db, store, watched, home.cache).unwrap();
        tokio::spawn(super::Cluster::new(remote.clone()).unwrap().attend(arrivals));
        Self { remote, addresses, home: directory }
    }

    async fn dial(&self, other: &Self) -> Arc<Connection> {
        self.remote.net.dial(Some(other.remote.keys.device), &other.addresses).await.unwrap()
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
        let (net, device) = (&self.remote.net, holder.remote.keys.device);
        net.until(|| net.connection(device).is_some()).await;
        self.remote.offer(device, offer, bytes).await
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stranger_can_neither_store_fetch_nor_list() {
    let (holder, member, stranger) = (Device::start(1).await, Device::start(2).await, Device::start(3).await);
    member.join(&holder).await;
    member.put(&holder, backup(member.label(&member)), FRAGMENT).await.unwrap();
    let (connection, keys) = (stranger.dial(&holder).await, &stranger.remote.keys);
    let admission = Admission { circle: holder.remote.keys.owner, owner: keys.owner, by: keys.device };
    let borrowed =
        Request::Introduce { certificate: member.remote.keys.certificate().clone(), chain: Vec::new(), stint: 0 };
    assert_eq!(connection.ask(&borrowed).await, Err(Refusal::Invalid.into()));
    let guessed = Request::Join { secret: [0; 16], certificate: keys.certificate().clone() };
    assert_eq!(connection.ask(&guessed).await, Err(Refusal::UnknownInvitation.into()));
    for request in [
        Request::Introduce {
            certificate: keys.certificate().clone(),
            chain: vec![RosterRecord::Admission(keys.sign(&admission))],
            stint: 0,
        },
        Request::Put(backup(stranger.label(&stranger))),
        Request::Put(backup(member.label(&member))),
        Request::Get {
            fragment: FragmentName { owner: member.remote.keys.owner, pack: PACK.id, index: 0 },
            range: 0..1,
            evidence: Evidence::None,
            purpose: Purpose::Restore,
        },
        Request::Survey { scope: Scope::All, known: 1 },
        Request::List { scope: Scope::All, buckets: vec![7] },
        Request::Brief,
        Request::Roster(Digest::default()),
        Request::Tips,
        Request::Claims(Vec::new()),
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
    assert_eq!(member.put(&holder, backup(member.label(&holder)), FRAGMENT).await, invalid);
    assert_eq!(member.put(&holder, backup(holder.label(&holder)), FRAGMENT).await, invalid);
    assert_eq!(member.put(&holder, backup(member.label(&member)), b"A FRAGMENT").await, invalid);
    assert_eq!(connection.tell(&member.head(&holder)).await, invalid);
    assert_eq!(
        (holder.remote.store.stored_bytes(None), connection.ask(&Request::Tips).await),
        (0, Ok(Response::Tips(Vec::new())))
    );
    connection.tell(&member.head(&member)).await.unwrap();
    let (keys, heads) = (&member.remote.keys, &holder.remote.heads);
    let publish = |head| Request::Publish { records: Vec::new(), heads: vec![head], claim: None };
    let (old, _) = heads.tips(keys.owner).unwrap().remove(0);
    let (new, forged) =
        (keys.sign(&Head::sample(keys, 10, &[&old])), holder.remote.keys.sign(&Head::sample(keys, 11, &[&old])));
    connection.tell(&publish(new.clone())).await.unwrap();
    connection.tell(&publish(old)).await.unwrap();
    assert_eq!(connection.tell(&publish(forged)).await, invalid);
    assert_eq!(heads.tip_ids(keys.owner).unwrap(), [new.id()].into(), "a replayed or forged head became a tip");

    let keys = &holder.remote.keys;
    let removal = Removal { circle: keys.owner, device: member.remote.keys.device, by: keys.device };
    holder.remote.net.circle.merge([RosterRecord::Removal(keys.sign(&removal))]);
    assert_eq!(introduce(&member.remote, &member.dial(&holder).await).await, Err(Refusal::Removed.into()));
}

#[tokio::test(flavor = "multi_thread")]
async fn nobody_can_talk_a_holder_out_of_a_sound_core_fragment() {
    let (holder, owner) = (Device::start(1).await, Device::start(2).await);
    let (connection, keys) = (owner.join(&holder).await, &owner.remote.keys);
    owner.put(&holder, backup(owner.label(&owner)), FRAGMENT).await.unwrap();
    owner.put(&holder, backup(owner.label(&owner)), FRAGMENT).await.expect("an answer may have been lost");
    let (fragment, hash) = (FragmentName { owner: keys.owner, pack: PACK.id, index: 0 }, Digest::of(b"x"));
    let manifest = keys.sign(&Manifest {
        owner: keys.owner,
        device: keys.device,
        pack: PackRef { length: 1, ..PACK },
        hashes: vec![hash],
    });
    assert_eq!(
        owner.put(&holder, backup(FragmentLabel { manifest, index: 0, hash }), b"x").await,
        Err(Refusal::Occupied.into())
    );
    assert_eq!(connection.tell(&Request::Demote { fragment, target: 0 }).await, Err(Refusal::TooFew.into()));
    connection.tell(&Request::Doubt { fragment, others: Vec::new() }).await.unwrap();
    assert_eq!(holder.remote.store.held(keys.owner, PACK.id), Ok(Some((0, crate::format::inventory::Rank::Core))));
    assert_eq!(holder.remote.store.check(fragment).unwrap().1, FRAGMENT);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_fragment_that_is_found_missing_is_news_for_its_owner() {
    let (holder, owner) = (Device::start(1).await, Device::start(2).await);
    owner.join(&holder).await;
    owner.put(&holder, backup(owner.label(&owner)), FRAGMENT).await.unwrap();
    let (store, owner) = (&holder.remote.store, owner.remote.keys.owner);
    store.take_stirred();
    std::fs::remove_dir_all(holder.home.path().join(format!("store/{owner:#}"))).unwrap();
    assert!(store.check(FragmentName { owner, pack: PACK.id, index: 0 }).is_err());
    assert_eq!(store.take_stirred(), [owner].into());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_repairer_that_mints_garbage_is_refused_and_accused() {
    let (owner, mut others) = (Device::start(1).await, Vec::new());
    for number in 2..6 {
        others.push(Device::start(number).await);
        others.last().unwrap().join(&owner).await;
    }
    let [first, second, repairer, taker] = &others[..] else { unreachable!() };
    let (bytes, keys) = (bytes::Bytes::from_iter((0..100_000u32).map(|at| (at % 251) as u8)), &owner.remote.keys);
    let pack = PackRef { id: PackId(Digest::of(&bytes).0), length: bytes.len() as u32, needed: 2, total: 2, epoch: 0 };
    let fragment = |index| mint(&bytes, 2, index).unwrap();
    let manifest = keys.sign(&Manifest {
        owner: keys.owner,
        device: keys.device,
        pack,
        hashes: [0, 1].map(|at| Digest::of(&fragment(at))).into(),
    });
    let label = |index, bytes: &[u8]| FragmentLabel { manifest: manifest.clone(), index, hash: Digest::of(bytes) };
    let mut witnesses = Vec::new();
    for (index, holder) in [(0, first), (1, second)] {
        owner.put(holder, backup(label(index, &fragment(index))), &fragment(index)).await.unwrap();
        witnesses.push(Source { device: holder.remote.keys.device, index });
        taker.remote.net.until(|| taker.remote.net.connection(holder.remote.keys.device).is_some()).await;
    }
    let minted = |index, bytes: &[u8], witnesses: &[Source]| Offer {
        label: label(index, bytes),
        purpose: Purpose::Repair,
        witnesses: witnesses.into(),
    };
    assert_eq!(
        repairer.put(taker, minted(5, &fragment(5), &witnesses[..1]), &fragment(5)).await,
        Err(Refusal::TooFew.into())
    );
    for index in [1, 5] {
        assert_eq!(
            repairer.put(taker, minted(index, &fragment(6), &witnesses), &fragment(6)).await,
            Err(Refusal::Invalid.into())
        );
    }
    let asked = owner.dial(taker).await;
    introduce(&owner.remote, &asked).await.unwrap();
    let Ok(Response::Summary(summary)) = asked.ask(&Request::Survey { scope: Scope::All, known: 0 }).await else {
        panic!()
    };
    assert_eq!((summary.accused, summary.digests), (vec![repairer.remote.keys.device], None));
    repairer.put(taker, minted(5, &fragment(5), &witnesses), &fragment(5)).await.unwrap();
}
