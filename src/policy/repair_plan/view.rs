//! A pack as the master sees it. Moments are the time since any fixed one.

use std::fmt::Debug;
use std::hash::Hash;
use std::time::Duration;

use crate::policy::copies::{Fragment, Pack};
use crate::policy::redundancy::Code;

/// The types that name things. The policies only compare and copy them.
pub trait Ids: Clone + Debug {
    type Device: Copy + Ord + Hash + Debug;
    /// It also names the cluster that this owner founded.
    type Owner: Copy + Ord + Hash + Debug;
    type PackId: Copy + Ord + Hash + Debug;
    type Pack: Shape<Self::PackId> + Copy + Debug;
}

/// What a pack's reference says about it.
pub trait Shape<Id> {
    fn id(&self) -> Id;
    fn code(&self) -> Code;
    fn bytes(&self) -> u32;
    fn fragment_bytes(&self) -> u32;
}

#[derive(Clone, Debug)]
pub struct PackView<I: Ids> {
    pub owner: I::Owner,
    pub pack: I::Pack,
    pub fragments: Vec<Fragment<I::Device>>,
    /// When the pack first appeared, if that was in this run.
    pub first_seen: Option<Duration>,
}

/// The fragments that a repairer is to make from a pack.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rebuild<Device> {
    /// The fragments that it may read, best first, each with its holder.
    pub sources: Vec<(Device, u8)>,
    pub indexes: Vec<u8>,
    /// Who is asked to take the new fragments, best first.
    pub takers: Vec<Device>,
}

/// Whether some fragments, each with its holder, are enough to rebuild their pack.
pub fn can_rebuild<Device: Copy + Ord>(code: Code, sources: &[(Device, u8)]) -> bool {
    let fragments = sources.iter().map(|&(holder, index)| Fragment { holder, index, is_core: true }).collect();
    Pack { code, target: code.total.into(), is_own: false, unasked: 0, fragments }.lacking(|_| true) == 0
}
