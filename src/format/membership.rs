//! The signed records that a roster is made of.

use serde::{Deserialize, Serialize};

use super::epoch::{Epoch, MAX_EPOCH};
use super::ids::{DeviceId, OwnerId};
use super::record::{Record, Signable, Signed};
use super::text::is_unprintable;
use crate::policy::election::Fitness;
use crate::policy::redundancy::Wish;

pub const MAX_NAME_CHARS: usize = 64;
pub const MAX_ADDRESSES: usize = 16;
pub const MAX_ADDRESS_BYTES: usize = 300;

/// Whether `name` can label a device or a site: short, on one line, and safe to print.
pub fn is_valid_name(name: &str) -> bool {
    (1..=MAX_NAME_CHARS).contains(&name.chars().count()) && name.trim() == name && !name.contains(is_unprintable)
}

/// An owner vouches for a device.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Certificate {
    pub owner: OwnerId,
    pub device: DeviceId,
    pub name: String,
}

/// A device asks an inviter to let its owner in. Without it, any member could pose as anyone's inviter.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Consent {
    pub device: DeviceId,
    pub inviter: DeviceId,
    pub certificate: Signed<Certificate>,
}

/// A member lets an owner in. A circle is named by its founder, and a cluster by its first resident.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Admission {
    pub circle: OwnerId,
    pub owner: OwnerId,
    pub by: DeviceId,
    pub cluster: OwnerId,
    pub consent: Signed<Consent>,
}

impl Signed<Consent> {
    /// Returns the certificate of the device that gave this consent, if it was given to `inviter`.
    pub fn given_to(&self, inviter: DeviceId) -> Option<(Certificate, Signed<Certificate>)> {
        let consent = self.open().ok().filter(|consent| consent.inviter == inviter)?;
        let certificate = consent.certificate.open().ok().filter(|certificate| certificate.device == consent.device)?;
        Some((certificate, consent.certificate))
    }
}

/// A cluster that is short of holders takes on the devices of an owner from another.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Loan {
    pub circle: OwnerId,
    pub cluster: OwnerId,
    pub lender: OwnerId,
    pub by: DeviceId,
}

/// A device is declared gone.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Removal {
    pub circle: OwnerId,
    pub device: DeviceId,
    pub by: DeviceId,
}

/// An owner is shut out, or let in again. The highest counter is current, and undoing wins a tie.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Expulsion {
    pub circle: OwnerId,
    pub owner: OwnerId,
    pub by: DeviceId,
    pub counter: u64,
    pub is_undone: bool,
}

/// An owner gives a device the keys of all epochs up to one. The highest epoch given to any device is the owner's.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct EpochKeys {
    pub owner: OwnerId,
    pub device: DeviceId,
    pub epoch: Epoch,
    /// An age file for the device, with the secret of each epoch after the first.
    #[serde(with = "serde_bytes")]
    pub sealed: Vec<u8>,
}

/// What a device says about itself. The highest counter is current.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Card {
    pub device: DeviceId,
    pub counter: u64,
    /// These are multiaddresses in text form, without the `/p2p` part.
    pub addresses: Vec<String>,
    pub offer_bytes: u64,
    pub site: Option<String>,
    pub fitness: Fitness,
    /// The redundancy that it wants for its own packs, which repair keeps up.
    pub wish: Wish,
    /// The age recipient to which new keys are sealed, if its owner has other devices.
    pub recipient: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum RosterRecord {
    Certificate(Signed<Certificate>),
    Admission(Signed<Admission>),
    Removal(Signed<Removal>),
    Card(Signed<Card>),
    Expulsion(Signed<Expulsion>),
    EpochKeys(Signed<EpochKeys>),
    Loan(Signed<Loan>),
}

impl RosterRecord {
    /// The bytes that were signed.
    pub fn body(&self) -> &[u8] {
        match self {
            Self::Certificate(signed) => signed.body(),
            Self::Admission(signed) => signed.body(),
            Self::Removal(signed) => signed.body(),
            Self::Card(signed) => signed.body(),
            Self::Expulsion(signed) => signed.body(),
            Self::EpochKeys(signed) => signed.body(),
            Self::Loan(signed) => signed.body(),
        }
    }
}

impl Record for Certificate {
    const KIND: &'static str = "certificate";
    const MAX_BYTES: usize = 512;

    fn is_valid(&self) -> bool {
        is_valid_name(&self.name)
    }
}

impl Record for Admission {
    const KIND: &'static str = "admission";
    const MAX_BYTES: usize = 1024;
}

impl Record for Consent {
    const KIND: &'static str = "consent";
    const MAX_BYTES: usize = 768;
}

impl Record for Loan {
    const KIND: &'static str = "loan";
    const MAX_BYTES: usize = 192;
}

impl Record for Removal {
    const KIND: &'static str = "removal";
    const MAX_BYTES: usize = 128;
}

impl Record for Expulsion {
    const KIND: &'static str = "expulsion";
    const MAX_BYTES: usize = 128;
}

impl Record for EpochKeys {
    const KIND: &'static str = "epoch keys";
    const MAX_BYTES: usize = 12 << 10;

    fn is_valid(&self) -> bool {
        self.epoch <= MAX_EPOCH
    }
}

impl Record for Card {
    const KIND: &'static str = "card";
    const MAX_BYTES: usize = 8 << 10;

    fn is_valid(&self) -> bool {
        are_valid_addresses(&self.addresses) && self.wish.is_valid() && self.site.as_deref().is_none_or(is_valid_name)
    }
}

pub fn are_valid_addresses(addresses: &[String]) -> bool {
    addresses.len() <= MAX_ADDRESSES
        && addresses.iter().all(|address| address.len() <= MAX_ADDRESS_BYTES && !address.contains(is_unprintable))
}

macro_rules! signed_by {
    ($($record:ty: $signer:ident),*) => {$(
        impl Signable for $record {
            fn signer(&self) -> [u8; 32] {
                self.$signer.0
            }
        }
    )*};
}

signed_by!(Certificate: owner, EpochKeys: owner, Card: device, Consent: device);
signed_by!(Admission: by, Removal: by, Expulsion: by, Loan: by);
