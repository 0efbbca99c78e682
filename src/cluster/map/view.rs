//! Translates between the types on the wire and those of the repair policies.

use crate::format::ids::{DeviceId, OwnerId, PackId};
use crate::format::inventory::FragmentName;
use crate::format::manifest::PackRef;
use crate::format::wire::{FragmentSource, Job, Purpose};
use crate::policy::redundancy::Code;
use crate::policy::repair_plan::view::{Ids, Rebuild, Shape};
use crate::policy::repair_plan::{assessment, view};

#[derive(Clone, Debug)]
pub struct RealIds;

impl Ids for RealIds {
    type Device = DeviceId;
    type Owner = OwnerId;
    type PackId = PackId;
    type Pack = PackRef;
}

impl Shape<PackId> for PackRef {
    fn id(&self) -> PackId {
        self.id
    }

    fn code(&self) -> Code {
        Code { needed: self.needed, total: self.total }
    }

    fn bytes(&self) -> u32 {
        self.length
    }

    fn fragment_bytes(&self) -> u32 {
        self.fragment_length()
    }
}

pub type PackView = view::PackView<RealIds>;
pub type Assessment = assessment::Assessment<RealIds>;

pub fn fragment_name(view: &PackView, index: u8) -> FragmentName {
    FragmentName { owner: view.owner, pack: view.pack.id, index }
}

pub fn sources(pairs: impl IntoIterator<Item = (DeviceId, u8)>) -> Vec<FragmentSource> {
    pairs.into_iter().map(|(device, index)| FragmentSource { device, index }).collect()
}

pub fn pairs(sources: impl IntoIterator<Item = FragmentSource>) -> Vec<(DeviceId, u8)> {
    sources.into_iter().map(|source| (source.device, source.index)).collect()
}

pub fn job(owner: OwnerId, pack: PackRef, purpose: Purpose, rebuild: Rebuild<DeviceId>) -> Job {
    Job { owner, pack, purpose, sources: sources(rebuild.sources), indexes: rebuild.indexes, takers: rebuild.takers }
}
