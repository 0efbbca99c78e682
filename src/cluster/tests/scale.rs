//! A master's pass over a large map. `scripts/campus` runs it at full size, as a benchmark.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use rand::SeedableRng;
use rand::rngs::StdRng;
use tokio::time::Instant;

use super::*;
use crate::format::ids::DeviceId;
use crate::format::inventory::{Item, Rank};
use crate::format::membership::Card;
use crate::fragments::inventory::by_bucket;
use crate::policy::Probability;
use crate::policy::redundancy::Wish;
use crate::policy::repair_plan::assessment::Assessment;
use crate::policy::repair_plan::reactive::{Pass, REPAIRS_PER_PASS, Tally};

const MEMBERS: usize = 256;
const NEEDED: u8 = 6;
const TOTAL: u8 = 9;

/// The holders of each pack, in the order of their fragments.
type Layout = HashMap<PackId, Vec<DeviceId>>;

/// Every member wishes for exactly the code that the packs have, so each pack's target is known.
fn admit_members(master: &Device) -> Vec<Arc<Keys>> {
    let founder = &master.base.keys;
    let circle = &master.base.circle;
    let members: Vec<_> = (1..MEMBERS).map(|number| Keys::sample(number as u8, "member")).collect();
    let wish = Wish { needed: Some(NEEDED), total: Some(TOTAL), availability: Probability(0.99) };
    let card = Card { wish, ..circle.roster().card(founder.device).cloned().unwrap() };
    for keys in &members {
        circle.merge([
            RosterRecord::Admission(founder.sign(&Admission::sample(founder, founder, keys))),
            RosterRecord::Certificate(keys.certificate().clone()),
            RosterRecord::Card(keys.sign(&Card { device: keys.device, ..card.clone() })),
        ]);
    }
    members
}

fn fill_map(master: &Device, members: &[Arc<Keys>], packs: u32, rng: &mut StdRng) -> Layout {
    let mut buckets = BTreeMap::<u8, Vec<PackId>>::new();
    for number in 0..packs {
        let id = PackId(Digest::of(&number.to_le_bytes()).0);
        buckets.entry(id.bucket()).or_default().push(id);
    }
    let mut layout = Layout::new();
    for (bucket, ids) in buckets {
        let mut inventories = vec![Vec::new(); members.len()];
        for id in ids {
            let pack = PackRef { id, length: 32 << 20, needed: NEEDED, total: TOTAL, epoch: 0 };
            let mut holders = rand::seq::index::sample(rng, members.len(), usize::from(TOTAL) + 1).into_vec();
            let owner = members[holders.remove(0)].owner;
            for (&holder, index) in holders.iter().zip(0..) {
                inventories[holder].push(Item {
                    name: FragmentName { owner, pack: id, index },
                    rank: Rank::Core,
                    pack: Some(pack),
                });
            }
            layout.insert(id, holders.iter().map(|&holder| members[holder].device).collect());
        }
        for (keys, items) in members.iter().zip(inventories) {
            master.cluster.map.shared.lock().update(keys.device, 1, by_bucket(&[bucket], &items));
        }
        if bucket % 16 == 15 {
            master.base.db.commit().unwrap();
        }
    }
    layout
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pass_over_a_full_cluster_finds_every_short_pack() {
    let packs: u32 = std::env::var("KITHFS_TEST_PACKS").map_or(5000, |text| text.parse().unwrap());
    let master = Device::start(0).await;
    let rng = &mut StdRng::seed_from_u64(1);
    let members = admit_members(&master);
    let layout = fill_map(&master, &members, packs, rng);
    let gone: BTreeSet<_> = members.iter().step_by(10).map(|keys| keys.device).collect();

    let started = Instant::now();
    let assessor = &master.cluster.map.assessor;
    let mut believed = assessor.assess().members;
    for keys in &members {
        let member = believed.get_mut(&keys.device).unwrap();
        member.is_online = !gone.contains(&keys.device);
        member.fate.gone = Probability(if member.is_online { 0.0 } else { 1.0 });
        member.core_bytes = 1 << 40;
    }
    let wards: BTreeSet<_> = members.iter().map(|keys| keys.owner).collect();
    let homes = wards.iter().map(|&owner| (owner, vec![master.base.keys.owner])).collect();
    let assessment = Assessment::new(believed, homes, BTreeSet::new(), Duration::ZERO, Duration::ZERO);
    let pass = Pass::over(&assessment, assessor.packs(&assessment, wards), HashMap::new(), rng);
    let took = started.elapsed();

    let lost_of = |pack: &PackId| layout[pack].iter().filter(|holder| gone.contains(holder)).count();
    let losses: Vec<_> = layout.keys().map(lost_of).collect();
    let bearable = usize::from(TOTAL - NEEDED);
    let expected = Tally {
        packs: packs.into(),
        fragments: losses.iter().map(|&lost| u64::from(TOTAL) - lost as u64).sum(),
        short_packs: losses.iter().filter(|&&lost| lost > 0).count() as u64,
        waiting_packs: losses.iter().filter(|&&lost| lost > bearable).count() as u64,
        crowded_packs: 0,
    };
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let peak = status.lines().find(|line| line.starts_with("VmHWM")).unwrap();
    println!("{packs} packs, {} that lost a fragment: the pass took {took:?}; {peak}", expected.short_packs);
    assert_eq!(pass.tally, expected);
    assert!(pass.demotions.is_empty());

    let mut worst: Vec<_> = losses.into_iter().filter(|&lost| lost <= bearable).collect();
    worst.sort_unstable_by(|a, b| b.cmp(a));
    let chosen: Vec<_> = pass.repairs.iter().map(|repair| lost_of(&repair.view.pack.id)).collect();
    assert_eq!(chosen, worst[..REPAIRS_PER_PASS], "the most endangered packs that can be rebuilt come first");
    for repair in &pass.repairs {
        let holders = &layout[&repair.view.pack.id];
        let rebuild = repair.rebuild.as_ref().unwrap();
        let left: BTreeSet<_> = holders.iter().copied().zip(0..).filter(|(holder, _)| !gone.contains(holder)).collect();
        assert_eq!(rebuild.sources.iter().copied().collect::<BTreeSet<_>>(), left);
        assert_eq!(rebuild.indexes, (TOTAL..).take(holders.len() - left.len()).collect::<Vec<_>>());
        assert!(rebuild.takers.len() >= rebuild.indexes.len());
        for taker in &rebuild.takers {
            assert!(!gone.contains(taker) && !holders.contains(taker));
            assert_ne!(assessment.members[taker].owner, repair.view.owner);
        }
    }
}
