//! What the phrase derives, and the part of it that a device keeps.

use std::sync::Arc;

use bech32::{Bech32, Hrp};
use ed25519_dalek::SigningKey;
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use zeroize::{Zeroize, Zeroizing};

pub use super::epoch::{Epoch, MAX_EPOCH};
use super::error::FormatError;
use super::ids::{ChunkId, DeviceId, OwnerId};
use super::membership::{Certificate, Consent, EpochKeys};
use super::phrase::Phrase;
use super::record::{Record, Signable, Signed};

/// The secrets in a device's identity file. Neither the phrase nor the owner's signing key is among them.
#[derive(Serialize, Deserialize)]
pub struct Identity {
    certificate: Signed<Certificate>,
    device_secret: [u8; 32],
    chunk_id_key: [u8; 32],
    chunker_seed: u64,
    /// This is the secret of the first epoch. Later ones are on the roster, sealed to this device.
    age_secret: [u8; 32],
}

impl Record for Identity {
    const KIND: &'static str = "identity";
    const MAX_BYTES: usize = 64 << 10;
}

impl Drop for Identity {
    fn drop(&mut self) {
        self.device_secret.zeroize();
        self.chunk_id_key.zeroize();
        self.chunker_seed.zeroize();
        self.age_secret.zeroize();
    }
}

/// What only the phrase gives. No device stores it.
pub struct OwnerKeys(Zeroizing<[u8; 64]>);

impl OwnerKeys {
    pub fn new(phrase: &Phrase) -> Self {
        Self(phrase.seed())
    }

    fn derive(&self, context: &str, epoch: &[u8]) -> Zeroizing<[u8; 32]> {
        Zeroizing::new(blake3::derive_key(context, &Zeroizing::new([&self.0[..], epoch].concat())))
    }

    fn signing(&self) -> SigningKey {
        SigningKey::from_bytes(&self.derive("kithfs 1 owner signing key", &[]))
    }

    fn age_secret(&self, epoch: Epoch) -> Zeroizing<[u8; 32]> {
        self.derive("kithfs 1 age identity", &epoch.to_le_bytes())
    }

    pub fn owner(&self) -> OwnerId {
        OwnerId(self.signing().verifying_key().to_bytes())
    }

    /// Seals the secrets of all epochs up to `epoch` to a device. It gives `None` if `recipient` is no age recipient.
    pub fn give(&self, epoch: Epoch, device: DeviceId, recipient: &str) -> Option<Signed<EpochKeys>> {
        let secrets = Zeroizing::new((1..=epoch).flat_map(|epoch| *self.age_secret(epoch)).collect::<Vec<u8>>());
        let recipient: age::pq::Recipient = recipient.parse().ok()?;
        let sealed = age::encrypt(&recipient, &secrets).ok()?;
        Some(Signed::new(&EpochKeys { owner: self.owner(), device, epoch, sealed }, &self.signing()))
    }
}

impl Identity {
    /// Makes a new device of the phrase's owner.
    #[expect(clippy::disallowed_methods, reason = "a secret key must come from the system's randomness")]
    pub fn new(phrase: &Phrase, name: &str) -> Self {
        Self::with_device_secret(phrase, name, rand::random())
    }

    fn with_device_secret(phrase: &Phrase, name: &str, device_secret: [u8; 32]) -> Self {
        let owner = OwnerKeys::new(phrase);
        let certificate = Certificate {
            owner: owner.owner(),
            device: DeviceId(SigningKey::from_bytes(&device_secret).verifying_key().to_bytes()),
            name: name.to_owned(),
        };
        Self {
            certificate: Signed::new(&certificate, &owner.signing()),
            device_secret,
            chunk_id_key: *owner.derive("kithfs 1 chunk id key", &[]),
            chunker_seed: u64::from_le_bytes(owner.derive("kithfs 1 chunker seed", &[]).as_chunks().0[0]),
            age_secret: *owner.age_secret(0),
        }
    }
}

type AgeKeys = (age::pq::Identity, age::pq::Recipient);

struct Epochs {
    /// The keys are indexed by epoch.
    known: Vec<Arc<AgeKeys>>,
    current: Epoch,
}

/// An identity, ready for use.
pub struct Keys {
    pub owner: OwnerId,
    pub device: DeviceId,
    pub name: String,
    /// The owner seals new keys for this device to this age recipient.
    pub recipient: String,
    identity: Identity,
    signing: SigningKey,
    inbox: age::pq::Identity,
    epochs: RwLock<Epochs>,
}

impl Keys {
    pub fn new(identity: Identity) -> Result<Arc<Self>, FormatError> {
        let Certificate { owner, device, name } = identity.certificate.open()?;
        let signing = SigningKey::from_bytes(&identity.device_secret);
        let damaged = || FormatError::Damaged(Identity::KIND);
        if signing.verifying_key().to_bytes() != device.0 {
            return Err(damaged());
        }
        let inbox_secret = Zeroizing::new(blake3::derive_key("kithfs 1 device age identity", &identity.device_secret));
        let (inbox, recipient) = age_keys(&inbox_secret).ok_or_else(damaged)?;
        let first_epoch = age_keys(&identity.age_secret).ok_or_else(damaged)?;
        let epochs = RwLock::new(Epochs { known: vec![Arc::new(first_epoch)], current: 0 });
        Ok(Arc::new(Self { owner, device, name, recipient: recipient.to_string(), identity, signing, inbox, epochs }))
    }

    /// Makes the same device whenever it is given the same owner and name, so that a seeded test can be replayed.
    #[cfg(any(test, feature = "fuzz", feature = "simulation"))]
    pub fn repeatable_sample(owner: u8, name: &str) -> Arc<Self> {
        let device_secret = blake3::keyed_hash(&[owner; 32], name.as_bytes()).into();
        let phrase = Phrase::from_entropy(&[owner; 32]);
        Self::new(Identity::with_device_secret(&phrase, name, device_secret)).unwrap()
    }

    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    pub fn certificate(&self) -> &Signed<Certificate> {
        &self.identity.certificate
    }

    pub fn sign<T: Signable>(&self, record: &T) -> Signed<T> {
        Signed::new(record, &self.signing)
    }

    pub fn consent(&self, inviter: DeviceId) -> Signed<Consent> {
        self.sign(&Consent { device: self.device, inviter, certificate: self.certificate().clone() })
    }

    pub fn device_secret(&self) -> [u8; 32] {
        self.identity.device_secret
    }

    pub fn chunk_id(&self, bytes: &[u8]) -> ChunkId {
        ChunkId(blake3::keyed_hash(&self.identity.chunk_id_key, bytes).into())
    }

    pub fn chunker_seed(&self) -> u64 {
        self.identity.chunker_seed
    }

    /// Follows the roster: the owner's epoch, and the keys that were given to this device.
    pub fn follow(&self, current: Epoch, given: Option<&EpochKeys>) {
        let mut epochs = self.epochs.write();
        epochs.current = current;
        if let Some(given) = given
            && given.epoch as usize >= epochs.known.len()
            && let Ok(secrets) = age::decrypt(&self.inbox, &given.sealed).map(Zeroizing::new)
        {
            // The secrets begin with that of the second epoch, since the first is in the identity file.
            let (secrets, _) = secrets.as_chunks();
            let new = secrets.iter().skip(epochs.known.len() - 1);
            epochs.known.extend(new.map_while(age_keys).map(Arc::new));
        }
    }

    /// Returns the key that new packs are encrypted to, unless this device was not given it.
    pub fn current(&self) -> Option<(Epoch, Arc<AgeKeys>)> {
        let epoch = self.epochs.read().current;
        Some((epoch, self.of_epoch(epoch)?))
    }

    pub fn of_epoch(&self, epoch: Epoch) -> Option<Arc<AgeKeys>> {
        self.epochs.read().known.get(epoch as usize).cloned()
    }
}

/// age builds an identity only from its text form.
fn age_keys(secret: &[u8; 32]) -> Option<AgeKeys> {
    let prefix = Hrp::parse("AGE-SECRET-KEY-PQ-").ok()?;
    let text = Zeroizing::new(bech32::encode_upper::<Bech32>(prefix, secret).ok()?);
    let identity: age::pq::Identity = text.parse().ok()?;
    let recipient = identity.to_public();
    Some((identity, recipient))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn devices_of_one_owner_share_ids_and_owners_do_not() {
        let a = Keys::sample(1, "a");
        let b = Keys::sample(1, "b");
        let other = Keys::sample(2, "a");
        assert_eq!(a.owner, b.owner);
        assert_eq!(a.chunk_id(b"x"), b.chunk_id(b"x"));
        assert_ne!(a.device, b.device);
        assert_ne!(a.chunk_id(b"x"), other.chunk_id(b"x"));
        assert_ne!(a.chunker_seed(), other.chunker_seed());
    }

    #[test]
    fn only_the_device_that_is_given_a_new_epoch_can_use_it() {
        let kept = Keys::sample(1, "kept");
        let stolen = Keys::sample(1, "stolen");
        let owner = OwnerKeys::new(&Phrase::from_entropy(&[1; 32]));
        let given = owner.give(MAX_EPOCH, kept.device, &kept.recipient).unwrap().open().unwrap();
        kept.follow(MAX_EPOCH, Some(&given));
        stolen.follow(MAX_EPOCH, Some(&given));
        assert_eq!(kept.current().map(|(epoch, _)| epoch), Some(MAX_EPOCH));
        assert!(kept.of_epoch(0).is_some());
        assert!(stolen.current().is_none());
        assert!(stolen.of_epoch(1).is_none());
    }

    #[test]
    fn a_repeatable_sample_depends_only_on_its_owner_and_name() {
        let device = |owner, name| Keys::repeatable_sample(owner, name).device;
        assert_eq!(device(1, "a"), device(1, "a"));
        assert_ne!(device(1, "a"), device(1, "b"));
        assert_ne!(device(1, "a"), device(2, "a"));
    }

    #[test]
    fn the_identity_file_holds_neither_seed_nor_signing_key() {
        let seed = Phrase::from_entropy(&[1; 32]).seed();
        let signing = blake3::derive_key("kithfs 1 owner signing key", &*seed);
        let keys = Keys::sample(1, "a");
        assert_eq!(SigningKey::from_bytes(&signing).verifying_key().to_bytes(), keys.owner.0);
        let file = keys.identity().encode();
        assert!(!file.windows(32).any(|window| window == signing || window == &seed[..32] || window == [1; 32]));
    }
}
