//! A master's pass over a large map. `scripts/campus` runs it at full size, as a benchmark.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use rand::SeedableRng;
use rand::rngs::StdRng;

use super::*;
use crate::format::inventory::{Item, Rank};
use crate::format::membership::Card;
use crate::format::wire::Room;
use crate::policy::Probability;

const MEMBERS: usize = 256;

#[tokio::test(flavor = "multi_thread")]
async fn a_pass_over_a_full_cluster_finds_every_short_pack() {
    let packs: u32 = std::env::var("KITHFS_TEST_PACKS").map_or(5000, |text| text.parse().unwrap());
    let (master, rng) = (Device::start(0).await, &mut StdRng::seed_from_u64(1));
    let (founder, circle) = (&master.remote.keys, &master.remote.net.circle);
    let members: Vec<_> = (1..MEMBERS).map(|number| Keys::sample(number as u8, "member")).collect();
    let card = circle.roster().card(founder.device).cloned().unwrap();
    for keys in &members {
        circle.merge([
            RosterRecord::Admission(founder.sign(&Admission::sample(founder, founder, keys))),
            RosterRecord::Certificate(keys.certificate().clone()),
            RosterRecord::Card(keys.sign(&Card { device: keys.device, ..card.clone() })),
        ]);
    }
    let is_gone = |member: usize| member.is_multiple_of(10);
    let (mut short, mut numbers) = (0, BTreeMap::<u8, Vec<u32>>::new());
    let id = |number: u32| PackId(Digest::of(&number.to_le_bytes()).0);
    (0..packs).for_each(|number| numbers.entry(id(number).bucket()).or_default().push(number));
    for (bucket, numbers) in numbers {
        let mut inventories = vec![Vec::new(); members.len()];
        for number in numbers {
            let pack = PackRef { id: id(number), length: 32 << 20, needed: 6, total: 9, epoch: 0 };
            let drawn = rand::seq::index::sample(rng, members.len(), 10).into_vec();
            short += u64::from(drawn[1..].iter().any(|&holder| is_gone(holder)));
            for (&holder, index) in drawn[1..].iter().zip(0..) {
                let name = FragmentName { owner: members[drawn[0]].owner, pack: pack.id, index };
                inventories[holder].push(Item { name, rank: Rank::Core, pack: Some(pack) });
            }
        }
        for (keys, items) in members.iter().zip(inventories) {
            master.cluster.map.lock().update(keys.device, 1, crate::backup::transfer::by_bucket(&[bucket], &items));
        }
        if bucket % 16 == 15 {
            master.remote.commit().await.unwrap();
        }
    }

    let started = Instant::now();
    let mut assessment = master.cluster.assess();
    for (number, keys) in members.iter().enumerate() {
        let member = assessment.members.get_mut(&keys.device).unwrap();
        (member.is_online, member.room) = (!is_gone(number), Room { free_bytes: 1 << 40, core_bytes: 1 << 40 });
        member.fate.gone = Probability(is_gone(number).into());
    }
    let wards: BTreeSet<_> = members.iter().map(|keys| keys.owner).collect();
    let pass = master.cluster.pass(&assessment, &wards, Default::default(), Duration::ZERO);
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let peak = status.lines().find(|line| line.starts_with("VmHWM")).unwrap();
    println!("{packs} packs, {short} that lost a fragment: the pass took {:?}; {peak}", started.elapsed());
    assert_eq!((pass.found.packs, pass.repairs.len()), (packs.into(), 64));
    assert!(pass.found.short_packs >= short);
}
