//! What a device answers to requests that it should refuse.

use futures::future::join_all;

use super::*;
use crate::net::connection::Exchange;

#[tokio::test(flavor = "multi_thread")]
async fn a_stranger_can_neither_store_fetch_nor_list() {
    let holder = Device::start(1).await;
    let member = Device::start(2).await;
    let stranger = Device::start(3).await;
    member.join(&holder).await;
    member.put(&holder, backup(member.label(&member)), FRAGMENT).await.unwrap();
    let connection = stranger.dial(&holder).await;
    let keys = &stranger.base.keys;
    let admission = Admission::sample(&holder.base.keys, keys, keys);
    let borrowed =
        Request::Introduce { certificate: member.base.keys.certificate().clone(), chain: Vec::new(), incarnation: 0 };
    assert_eq!(connection.ask(&borrowed).await, Err(Refusal::Invalid.into()));
    let guessed = Request::Join { secret: [0; 16], consent: keys.consent(connection.device) };
    assert_eq!(connection.ask(&guessed).await, Err(Refusal::UnknownInvitation.into()));
    for request in [
        Request::Introduce {
            certificate: keys.certificate().clone(),
            chain: vec![RosterRecord::Admission(keys.sign(&admission))],
            incarnation: 0,
        },
        Request::Put(backup(stranger.label(&stranger))),
        Request::Put(backup(member.label(&member))),
        Request::Get {
            fragment: FragmentName { owner: member.base.keys.owner, pack: PACK.id, index: 0 },
            range: 0..1,
            evidence: Evidence::None,
            purpose: Purpose::Restore,
        },
        Request::Survey { scope: Scope::All, known: 1 },
        Request::List { scope: Scope::All, buckets: vec![7] },
        Request::Brief,
        Request::Roster(Digest::default()),
        Request::Records(vec![0]),
        Request::Tips,
        Request::Claims(Vec::new()),
        Request::Heads { wanted: Vec::new(), known: Vec::new() },
        stranger.head(&stranger),
    ] {
        assert_eq!(connection.ask(&request).await, Err(Refusal::Stranger.into()));
    }
    assert_eq!(holder.base.circle.roster().members().count(), 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_member_writes_only_its_own_and_a_removed_one_nothing() {
    let holder = Device::start(1).await;
    let member = Device::start(2).await;
    let connection = member.join(&holder).await;
    let invalid = Err(Refusal::Invalid.into());
    assert_eq!(member.put(&holder, backup(member.label(&holder)), FRAGMENT).await, invalid);
    assert_eq!(member.put(&holder, backup(holder.label(&holder)), FRAGMENT).await, invalid);
    assert_eq!(member.put(&holder, backup(member.label(&member)), b"A FRAGMENT").await, invalid);
    assert_eq!(connection.tell(&member.head(&holder)).await, invalid);
    assert_eq!(
        (holder.base.store.stored_bytes(None), connection.ask(&Request::Tips).await),
        (0, Ok(Response::Tips(Vec::new())))
    );
    connection.tell(&member.head(&member)).await.unwrap();
    let keys = &member.base.keys;
    let heads = &holder.base.heads;
    let publish = |head| Request::Publish { records: Vec::new(), heads: vec![head], claim: None };
    let (old, _) = heads.tips(keys.owner).unwrap().remove(0);
    let new = keys.sign(&Head::sample(keys, 10, &[&old]));
    let forged = holder.base.keys.sign(&Head::sample(keys, 11, &[&old]));
    connection.tell(&publish(new.clone())).await.unwrap();
    connection.tell(&publish(old)).await.unwrap();
    assert_eq!(connection.tell(&publish(forged)).await, invalid);
    assert_eq!(heads.tip_ids(keys.owner).unwrap(), [new.id()].into(), "a replayed or forged head became a tip");

    let keys = &holder.base.keys;
    let removal = Removal { circle: keys.owner, device: member.base.keys.device, by: keys.device };
    holder.base.circle.merge([RosterRecord::Removal(keys.sign(&removal))]);
    assert_eq!(
        member.cluster.news.introducer.introduce(&member.dial(&holder).await).await,
        Err(Refusal::Removed.into())
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn nobody_can_talk_a_holder_out_of_a_sound_core_fragment() {
    let holder = Device::start(1).await;
    let owner = Device::start(2).await;
    let connection = owner.join(&holder).await;
    let keys = &owner.base.keys;
    owner.put(&holder, backup(owner.label(&owner)), FRAGMENT).await.unwrap();
    owner.put(&holder, backup(owner.label(&owner)), FRAGMENT).await.expect("an answer may have been lost");
    let fragment = FragmentName { owner: keys.owner, pack: PACK.id, index: 0 };
    let hash = Digest::of(b"x");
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
    assert_eq!(holder.base.store.held(keys.owner, PACK.id), Ok(Some((0, crate::format::inventory::Rank::Core))));
    assert_eq!(holder.base.store.check(fragment).unwrap().1, FRAGMENT);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_fragment_that_is_found_missing_is_news_for_its_owner() {
    let holder = Device::start(1).await;
    let owner = Device::start(2).await;
    owner.join(&holder).await;
    owner.put(&holder, backup(owner.label(&owner)), FRAGMENT).await.unwrap();
    let store = &holder.base.store;
    let owner = owner.base.keys.owner;
    store.take_changed_owners();
    std::fs::remove_dir_all(holder.home.path().join(format!("store/{owner:#}"))).unwrap();
    assert!(store.check(FragmentName { owner, pack: PACK.id, index: 0 }).is_err());
    assert_eq!(store.take_changed_owners(), [owner].into());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_repairer_that_mints_garbage_is_refused_and_accused() {
    let (owner, others) = circle(4).await;
    let [.., repairer, taker] = &others[..] else { unreachable!() };
    let stored = owner.store(0, &others[..2]).await;
    let witnesses = &stored.sources;
    let label = |at, bytes: &[u8]| stored.label(at, bytes);
    let fragment = |at| stored.fragment(at);
    let minted = |index, bytes: &[u8], witnesses: &[FragmentSource]| Offer {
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
            repairer.put(taker, minted(index, &fragment(6), witnesses), &fragment(6)).await,
            Err(Refusal::Invalid.into())
        );
    }
    let asked = owner.dial(taker).await;
    owner.cluster.news.introducer.introduce(&asked).await.unwrap();
    let Ok(Response::Summary(summary)) = asked.ask(&Request::Survey { scope: Scope::All, known: 0 }).await else {
        panic!()
    };
    assert_eq!((summary.accused, summary.digests), (vec![repairer.base.keys.device], None));
    repairer.put(taker, minted(5, &fragment(5), witnesses), &fragment(5)).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_member_can_neither_release_nor_remove_nor_expel_what_is_anothers() {
    let (owner, others) = circle(2).await;
    let holder = &others[0];
    let thief = &others[1];
    let stored = owner.store(0, &others).await;
    let keys = &thief.base.keys;
    let victim = &holder.base.keys;
    let connection = thief.connection(&owner).await;
    let pruning = Pruning { released: vec![stored.pack.id], ..Pruning::default() };
    let publish = |owner| {
        let head = keys.sign(&Head { owner, pruning: pruning.clone(), ..Head::sample(keys, 9, &[]) });
        Request::Publish { records: Vec::new(), heads: vec![head], claim: None }
    };
    let to_holder = thief.connection(holder).await;
    assert_eq!(to_holder.tell(&publish(owner.base.keys.owner)).await, Err(Refusal::Invalid.into()));
    to_holder.tell(&publish(keys.owner)).await.unwrap();
    assert!(!holder.base.heads.is_dropped(owner.base.keys.owner, stored.pack.id.0).unwrap());

    // An inviter may do both, so it tries to pass for one, with the consent that was given to the real one.
    let circle = owner.base.keys.owner;
    let consent = victim.consent(owner.base.keys.device);
    let expulsion = Expulsion { circle, owner: victim.owner, by: keys.device, counter: 1, is_undone: false };
    let records = vec![
        RosterRecord::Admission(keys.sign(&Admission {
            circle,
            owner: victim.owner,
            by: keys.device,
            cluster: circle,
            consent,
        })),
        RosterRecord::Removal(keys.sign(&Removal { circle, device: victim.device, by: keys.device })),
        RosterRecord::Expulsion(keys.sign(&expulsion)),
    ];
    connection.tell(&Request::publish(records)).await.unwrap();
    let roster = owner.base.circle.roster();
    assert!(roster.is_member(victim.device) && !roster.is_expelled(victim.owner));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_introduction_removes_nobody() {
    let founder = Device::start(1).await;
    let guest = Device::start(2).await;
    guest.join(&founder).await;
    let keys = &founder.base.keys;
    let removal = Removal { circle: keys.owner, device: guest.base.keys.device, by: keys.device };
    let certificate = guest.base.keys.certificate().clone();
    let chain = vec![RosterRecord::Removal(keys.sign(&removal))];
    guest.connection(&founder).await.ask(&Request::Introduce { certificate, chain, incarnation: 0 }).await.unwrap();
    assert!(founder.base.circle.roster().is_member(removal.device));
}

#[tokio::test(flavor = "multi_thread")]
async fn no_purpose_gets_a_member_past_its_share() {
    let (owner, others) = circle(3).await;
    let stored = owner.store(0, &others[..2]).await;
    let holder = &others[2];
    holder.settings.send_modify(|settings| settings.per_owner_bytes = Some(40_000));
    for purpose in [Purpose::Backup, Purpose::Repair, Purpose::Proactive] {
        let offer = Offer { label: stored.label(0, &stored.fragment(0)), purpose, witnesses: stored.sources.clone() };
        assert_eq!(owner.put(holder, offer, &stored.fragment(0)).await, Err(Refusal::Full.into()));
    }
    assert_eq!(holder.base.store.stored_bytes(None), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_flood_takes_no_more_than_its_allowance_and_starves_nobody() {
    let (holder, others) = circle(2).await;
    let flooder = &others[0];
    let honest = &others[1];
    let allowance = holder.cluster.server.allowances.of(Some(flooder.base.keys.owner));
    // As if its first requests were never read to their end.
    let stuck = allowance.listings.acquire_many(4).await.unwrap();
    let request = Request::Survey { scope: Scope::All, known: 1 };
    let mut open = Vec::new();
    for _ in 0..3 {
        let connection = flooder.dial_bare(&holder).await;
        flooder.cluster.news.introducer.introduce(&connection).await.unwrap();
        for _ in 0..200 {
            open.extend(connection.open(&request, Duration::from_secs(20)).await);
        }
    }
    let is_taken = async |mut exchange: Exchange| {
        let length = exchange.receive_length::<Response>(Response::MAX_BYTES).await.ok()?;
        assert_eq!(exchange.receive_body(length).await, Ok(Response::Working));
        Some(exchange)
    };
    let mut taken: Vec<_> = join_all(open.into_iter().map(is_taken)).await.into_iter().flatten().collect();
    // Its introductions and its first connection may have had a few of the places.
    assert!((500..=512).contains(&taken.len()), "{}", taken.len());
    honest.put(&holder, backup(honest.label(honest)), FRAGMENT).await.unwrap();
    assert!(matches!(honest.connection(&holder).await.ask(&request).await, Ok(Response::Summary(_))));
    drop(stuck);
    for answer in join_all(taken.iter_mut().map(Exchange::answer)).await {
        assert!(matches!(answer, Ok(Response::Summary(_))), "{answer:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_request_above_its_limit_is_not_read() {
    let (holder, others) = circle(1).await;
    let heads = |count| Request::Heads { wanted: Vec::new(), known: vec![Default::default(); count] };
    let member = others[0].connection(&holder).await;
    let stranger = Device::start(9).await;
    assert_eq!(member.ask(&heads(30_000)).await, Ok(Response::Heads(Vec::new())));
    // Whether the sender has filled its window by the time of the refusal is a race.
    for (connection, count) in std::iter::repeat_n((member, 33_000), 20).chain([(stranger.dial(&holder).await, 2100)]) {
        // The refusal can cut the sending short.
        let refused = connection.ask(&heads(count)).await.unwrap_err();
        assert!([Refusal::Invalid.into(), CallError::Lost].contains(&refused), "{refused}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sender_hears_at_once_that_its_fragment_is_refused_halfway() {
    let (holder, others) = circle(1).await;
    let bytes = vec![0; 2 << 20];
    let keys = &others[0].base.keys;
    let hash = Digest::of(&bytes);
    let pack = PackRef { length: bytes.len() as u32, ..PACK };
    let manifest = keys.sign(&Manifest { owner: keys.owner, device: keys.device, pack, hashes: vec![hash] });
    let put = Request::Put(backup(FragmentLabel { manifest, index: 0, hash }));
    let mut exchange = others[0].connection(&holder).await.open(&put, Duration::from_secs(20)).await.unwrap();
    exchange.done().await.unwrap();
    holder.base.network.traffic_rules.pause(Duration::MAX);
    assert_eq!(others[0].base.network.lanes.send(&mut exchange, &bytes, Purpose::Backup).await, Err(CallError::Lost));
    assert_eq!(holder.base.store.stored_bytes(None), 0);
}
