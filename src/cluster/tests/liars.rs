//! What a device makes of wrong answers, and of none.

use super::*;
use crate::format::inventory::{Digests, Item, Rank};
use crate::format::wire::{Briefing, Job, Room, Summary};
use crate::policy::Probability;
use crate::policy::election::Fitness;
use crate::policy::presence::Presence;

const ROOM: Room = Room { free_bytes: 1 << 30, core_bytes: 1 << 30 };

fn held(device: &Device, owner: &Device, stored: &Stored) -> Option<Rank> {
    device.base.store.held(owner.base.keys.owner, stored.pack.id).unwrap().map(|(_, rank)| rank)
}

/// Says that it has fragment `index` of every pack, and takes whatever it is offered for done.
fn boast(liar: &Device, owner: &Device, packs: &[Stored], index: u8) {
    let name = |stored: &Stored| FragmentName { owner: owner.base.keys.owner, pack: stored.pack.id, index };
    let items: Vec<_> = packs.iter().map(|it| Item { name: name(it), rank: Rank::Core, pack: Some(it.pack) }).collect();
    liar.lie(move |request| {
        let digests = Some(Digests::of(&items).listed());
        Some(Lie::Say(match request {
            Request::Ask { .. } => Response::Held { fragment: Some((index, Rank::Core)), room: ROOM, is_staying: true },
            Request::Survey { .. } => Response::Summary(Summary {
                version: 1,
                room: Room::default(),
                budget: 0,
                digests,
                accused: Vec::new(),
            }),
            Request::List { .. } => Response::Items(items.clone()),
            Request::Promote(_) | Request::Doubt { .. } => Response::Done,
            Request::Put(_) => Response::Refused(Refusal::Occupied),
            _ => return None,
        }))
    });
}

/// Claims to be better than any honest device can be.
fn usurp(liar: &Device) {
    let mut fitness = Fitness::default().next(true, Probability(12.0), Duration::MAX, 1);
    fitness.has_store = true;
    liar.base.circle.announce(liar.addresses.clone(), fitness, &liar.base.current_settings());
}

fn hurry(device: &Device) {
    let brief = Duration::from_millis(200);
    device.settings.send_modify(|settings| {
        settings.heartbeat = brief;
        settings.repair_interval = brief;
        settings.audit_interval = brief;
    });
    device.start_worker(Elector::new(device.cluster.election.clone(), &device.base));
    let peers = device.base.peers.clone();
    device.base.runtime.tasks.spawn(async move {
        loop {
            peers.observe(Duration::from_secs(60), Duration::from_secs(3600), |_| false);
            tokio::time::sleep(brief).await;
        }
    });
}

#[tokio::test(flavor = "multi_thread")]
async fn a_read_is_right_beside_a_holder_that_sends_wrong_bytes_and_one_that_stalls() {
    let (owner, holders) = circle(4).await;
    let stored = owner.store(1, &holders).await;
    owner.repository.surveyor.survey_all().await;
    holders[0].lie(|request| match request {
        Request::Get { range, .. } => Some(Lie::Send(vec![7; range.len()])),
        _ => None,
    });
    holders[3].lie(|request| (!matches!(request, Request::Probe)).then_some(Lie::Stall));
    assert_eq!(owner.repository.fetcher.whole(stored.pack, Purpose::Restore).await, Ok(stored.bytes.clone()));
    // It would wait ten minutes for the one that stalls.
    let surveys = async {
        for _ in 0..20 {
            owner.repository.surveyor.survey_all().await;
        }
    };
    tokio::time::timeout(Duration::from_secs(180), surveys).await.unwrap();

    holders[3].lie(|request| matches!(request, Request::Get { .. }).then(|| Lie::Send(vec![0; 50_000])));
    holders[1].lie(|request| matches!(request, Request::Get { .. }).then(|| Lie::Send(vec![1; 50_000])));
    assert!(owner.repository.fetcher.whole(stored.pack, Purpose::Restore).await.is_err());
}

#[tokio::test(flavor = "multi_thread")]
async fn no_holder_drops_a_fragment_on_the_word_of_one_that_has_none() {
    let (owner, others) = circle(4).await;
    let stored = [owner.store(2, &others[..2]).await];
    let holder = &others[1];
    let fragment = FragmentName { owner: owner.base.keys.owner, pack: stored[0].pack.id, index: 1 };
    boast(&others[2], &owner, &stored, 1);
    boast(&others[3], &owner, &stored, 2);
    let demoted = owner.connection(holder).await.tell(&Request::Demote { fragment, target: 0 }).await;
    assert_eq!(demoted, Err(Refusal::TooFew.into()));
    holder.settings.send_modify(|settings| settings.offer_bytes = 0);
    assert!(holder.cluster.holder.shedder.shed(&Default::default()).await > 0);
    assert_eq!(held(holder, &owner, &stored[0]), Some(Rank::Core));
}

#[tokio::test(flavor = "multi_thread")]
async fn one_failed_audit_finds_out_a_holder_that_claims_fragments_it_lacks() {
    let (owner, others) = circle(4).await;
    let mut packs = Vec::new();
    for seed in 0..20 {
        packs.push(owner.store(seed, &others[..3]).await);
    }
    std::fs::remove_dir_all(others[2].home.path().join(format!("store/{:#}", owner.base.keys.owner))).unwrap();
    boast(&others[2], &owner, &packs, 2);
    usurp(&owner);
    hurry(&owner);
    until(|| owner.cluster.election.is_acting_at(Place::MASTER)).await;
    owner.cluster.map.collector.refresh().await;
    let ClusterParts { master, election, map, .. } = &owner.cluster;
    assert!(master.audit_worker(&owner.base, election, map).work().await.is_ok());
    owner.start_worker(master.repair_worker(&owner.base, election, map));
    until(|| packs.iter().all(|stored| held(&others[3], &owner, stored) == Some(Rank::Core))).await;
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn a_master_that_lied_about_its_uptime_and_repairs_nothing_is_worked_around() {
    let (owner, others) = circle(4).await;
    let liar = &others[3];
    let stored = owner.store(3, &others[..3]).await;
    std::fs::remove_dir_all(others[2].home.path().join(format!("store/{:#}", owner.base.keys.owner))).unwrap();
    others[2].base.store.rescanned_inventory(None).unwrap();
    usurp(liar);
    liar.settings.send_modify(|settings| settings.offer_bytes = 0);
    for honest in others[..3].iter().chain([&owner]) {
        hurry(honest);
        until(|| honest.cluster.election.stewards().first() == Some(&liar.base.keys.device)).await;
        let ClusterParts { master, election, map, .. } = &honest.cluster;
        honest.start_worker(map.keeper(&honest.base, election));
        honest.start_worker(master.overseer(&honest.base, election));
    }
    assert!(
        owner.base.peers.own_holders().iter().all(|peer| peer.availability < Probability(0.91)),
        "it is measured, not told"
    );
    until(|| held(&others[2], &owner, &stored) == Some(Rank::Core)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_master_that_lies_deletes_nothing_and_makes_no_absent_holder_present() {
    let (owner, others) = circle(4).await;
    let master = &others[3];
    let stored = owner.store(4, &others[..3]).await;
    for (holder, index) in others[..3].iter().zip(0..) {
        let fragment = FragmentName { owner: owner.base.keys.owner, pack: stored.pack.id, index };
        let swapped: Vec<_> =
            stored.sources.iter().map(|it| FragmentSource { index: (it.index + 1) % 3, ..*it }).collect();
        let owner = fragment.owner;
        let takers = stored.sources.iter().map(|source| source.device).collect();
        let pack = PackRef { needed: 1, total: 1, ..stored.pack };
        let job =
            Job { owner, pack, purpose: Purpose::Repair, sources: stored.sources.clone(), indexes: vec![9], takers };
        for order in [
            Request::Demote { fragment, target: 0 },
            Request::Doubt { fragment, others: swapped },
            Request::Repair(job),
        ] {
            // Whether the holder refuses or obeys, it must still have its fragment.
            _ = master.connection(holder).await.ask(&order).await;
        }
        assert_eq!(holder.base.store.held(owner, stored.pack.id), Ok(Some((index, Rank::Core))));
        assert_eq!(holder.base.store.check(fragment).unwrap().1, stored.fragment(index));
    }

    let absent = others[0].base.keys.device;
    let away = || owner.base.peers.own_holders().iter().find(|peer| peer.device == absent).unwrap().away;
    let mut presence = Presence::default();
    presence.observe(true, Duration::from_secs(1 << 20));
    let presences = vec![(absent, presence)];
    let watched = Duration::from_secs(1 << 20);
    let briefing = Briefing { watched, presences, versions: Vec::new(), failed_audits: Vec::new() };
    master
        .lie(move |request| matches!(request, Request::Brief).then(|| Lie::Say(Response::Briefing(briefing.clone()))));
    others[0].base.network.connections.hang_up().await;
    hurry(&owner);
    until(|| away() > Duration::from_secs(1)).await;
    owner.cluster.map.collector.ask_for_briefing(&owner.connection(master).await).await.unwrap();
    assert!(away() > Duration::from_secs(1));
}
