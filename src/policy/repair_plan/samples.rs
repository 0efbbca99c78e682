//! A small cluster for the tests. Device 0 belongs to the owner, and every device is its own owner.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use rand::SeedableRng;
use rand::rngs::StdRng;

use super::assessment::{Assessment, Member};
use super::view::{Ids, PackView, Shape};
use crate::policy::copies::Fragment;
use crate::policy::probability::Probability;
use crate::policy::redundancy::{Code, Wish};
use crate::policy::repair::Fate;

pub const CODE: Code = Code { needed: 2, total: 4 };
pub const NOW: Duration = Duration::from_secs(1000);

#[derive(Clone, Debug)]
pub struct Numbers;

impl Ids for Numbers {
    type Device = u8;
    type Owner = u8;
    type PackId = u32;
    type Pack = u32;
}

impl Shape<u32> for u32 {
    fn id(&self) -> u32 {
        *self
    }

    fn code(&self) -> Code {
        CODE
    }

    fn bytes(&self) -> u32 {
        2 << 20
    }

    fn fragment_bytes(&self) -> u32 {
        1 << 20
    }
}

pub fn rng() -> StdRng {
    StdRng::seed_from_u64(1)
}

/// Devices 0 to 7 are all online and have room, until `change` says otherwise.
pub fn assessment(change: impl Fn(u8, &mut Member<u8>)) -> Assessment<Numbers> {
    let mut members = HashMap::new();
    for device in 0..8 {
        let mut member = Member {
            owner: device,
            posts: vec![0],
            fate: Fate::present(Probability(0.9)),
            is_online: true,
            offers_space: true,
            wish: Some(Wish { needed: Some(CODE.needed), total: Some(CODE.total), availability: Probability(0.99) }),
            site: None,
            free_bytes: 1 << 30,
            core_bytes: 1 << 30,
            budget: 1 << 20,
            unreported: None,
        };
        change(device, &mut member);
        members.insert(device, member);
    }
    Assessment::new(members, HashMap::from([(0, vec![0])]), BTreeSet::new(), NOW, Duration::from_secs(5))
}

/// The same, but some devices are gone for good.
pub fn without(gone: &[u8]) -> Assessment<Numbers> {
    assessment(|device, member| {
        if gone.contains(&device) {
            member.is_online = false;
            member.fate = Fate { gone: Probability(1.0), suspicion: Probability(1.0), ..member.fate };
        }
    })
}

/// The holders have core fragments, numbered from 0.
pub fn pack(id: u32, holders: &[u8]) -> PackView<Numbers> {
    let fragments = holders.iter().zip(0..).map(|(&holder, index)| Fragment { holder, index, is_core: true });
    PackView { owner: 0, pack: id, fragments: fragments.collect(), first_seen: None }
}
