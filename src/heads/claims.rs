//! The current claim of every device.

use std::io;

use super::graph::Heads;
use crate::disk::rows::{Table, number_in};
use crate::format::claim::Claim;
use crate::format::ids::{DeviceId, Digest};
use crate::format::record::Signed;
use crate::format::wire::{Edition, FULL_PAGE_BYTES};

impl Heads {
    /// Returns whether it is later than the known one. The caller has checked who signed it, and commits.
    pub fn add_claim(&self, signed: &Signed<Claim>, claim: &Claim) -> io::Result<bool> {
        let (key, mut rows) = (Table::Claim.key(&[&claim.device.0]), self.0.lock());
        let edition: Edition = (claim.counter, number_in(&Digest::of(signed.body()).0));
        let is_later = rows.get::<Edition>(&key)?.is_none_or(|known| known < edition);
        if is_later {
            rows.put(key, &(edition, signed));
        }
        Ok(is_later)
    }

    pub fn signed_claim(&self, device: DeviceId) -> io::Result<Option<Signed<Claim>>> {
        Ok(self.0.lock().get::<(Edition, _)>(&Table::Claim.key(&[&device.0]))?.map(|(_, signed)| signed))
    }

    pub fn claim(&self, device: DeviceId) -> io::Result<Option<Claim>> {
        self.signed_claim(device)?.map(|signed| signed.open_trusted().map_err(io::Error::other)).transpose()
    }

    /// Of those of some devices that have a claim.
    pub fn editions(&self, devices: &[DeviceId]) -> io::Result<Vec<(DeviceId, Edition)>> {
        let rows = self.0.lock();
        let edition = |&device: &DeviceId| Ok(rows.get(&Table::Claim.key(&[&device.0]))?.map(|it| (device, it)));
        devices.iter().map(edition).filter_map(Result::transpose).collect()
    }

    /// One page of their claims that are later than `known`.
    pub fn later_claims(
        &self,
        devices: &[DeviceId],
        known: Vec<(DeviceId, Edition)>,
    ) -> io::Result<Vec<Signed<Claim>>> {
        let (known, mut found, mut bytes) = (std::collections::HashMap::<_, _>::from_iter(known), Vec::new(), 0);
        for (device, edition) in self.editions(devices)? {
            if bytes < FULL_PAGE_BYTES
                && known.get(&device).is_none_or(|known| *known < edition)
                && let Some(signed) = self.signed_claim(device)?
            {
                bytes += signed.body().len();
                found.push(signed);
            }
        }
        Ok(found)
    }
}
