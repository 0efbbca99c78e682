//! The current claim of every device.

use std::collections::HashMap;
use std::io;

use super::graph::Heads;
use crate::disk::rows::{Table, number_in};
use crate::format::claim::Claim;
use crate::format::ids::{DeviceId, Digest};
use crate::format::record::Signed;
use crate::format::wire::{Edition, FULL_PAGE_BYTES};

/// The row has the claim's edition first, so that can be read alone.
fn key(device: DeviceId) -> Vec<u8> {
    Table::Claim.key(&[&device.0])
}

impl Heads {
    /// Returns whether it is later than the known one. The caller has checked who signed it, and commits.
    pub fn add_claim(&self, signed: &Signed<Claim>, claim: &Claim) -> io::Result<bool> {
        let edition: Edition = (claim.counter, number_in(&Digest::of(signed.body()).0));
        let mut rows = self.0.lock();
        let is_later = rows.get::<Edition>(&key(claim.device))?.is_none_or(|known| known < edition);
        if is_later {
            rows.put(key(claim.device), &(edition, signed));
        }
        Ok(is_later)
    }

    pub fn signed_claim(&self, device: DeviceId) -> io::Result<Option<Signed<Claim>>> {
        let row = self.0.lock().get::<(Edition, Signed<Claim>)>(&key(device))?;
        Ok(row.map(|(_, signed)| signed))
    }

    pub fn claim(&self, device: DeviceId) -> io::Result<Option<Claim>> {
        let Some(signed) = self.signed_claim(device)? else { return Ok(None) };
        Ok(Some(signed.open_trusted().map_err(io::Error::other)?))
    }

    /// The editions of those of `devices` that have a claim.
    pub fn editions(&self, devices: &[DeviceId]) -> io::Result<Vec<(DeviceId, Edition)>> {
        let rows = self.0.lock();
        let mut editions = Vec::new();
        for &device in devices {
            if let Some(edition) = rows.get(&key(device))? {
                editions.push((device, edition));
            }
        }
        Ok(editions)
    }

    /// One page of their claims that are later than `known`.
    pub fn later_claims(
        &self,
        devices: &[DeviceId],
        known: Vec<(DeviceId, Edition)>,
    ) -> io::Result<Vec<Signed<Claim>>> {
        let known: HashMap<DeviceId, Edition> = known.into_iter().collect();
        let mut page = Vec::new();
        let mut bytes = 0;
        for (device, edition) in self.editions(devices)? {
            if bytes < FULL_PAGE_BYTES
                && known.get(&device).is_none_or(|known| *known < edition)
                && let Some(signed) = self.signed_claim(device)?
            {
                bytes += signed.body().len();
                page.push(signed);
            }
        }
        Ok(page)
    }
}
