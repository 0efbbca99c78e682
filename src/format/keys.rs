//! What the phrase derives, and the part of it that a device keeps.

use std::sync::Arc;

use bech32::{Bech32, Hrp};
use ed25519_dalek::SigningKey;
use serde::{Deserialize, Serialize};
use zeroize::{Zeroize, Zeroizing};

use super::FormatError;
use super::ids::{ChunkId, DeviceId, OwnerId};
use super::membership::Certificate;
use super::phrase::Phrase;
use super::record::{Record, Signable, Signed};

/// Counts the times that an owner has changed the encryption key.
pub type Epoch = u32;

/// The secrets in a device's identity file. Neither the phrase nor the owner's signing key is among them.
#[derive(Serialize, Deserialize)]
pub struct Identity {
    certificate: Signed<Certificate>,
    device_secret: [u8; 32],
    chunk_id_key: [u8; 32],
    chunker_seed: u64,
    /// One for each epoch, oldest first.
    age_secrets: Vec<[u8; 32]>,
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
        self.age_secrets.zeroize();
    }
}

impl Identity {
    /// A new device of the phrase's owner.
    pub fn new(phrase: &Phrase, name: &str) -> Self {
        let seed = phrase.seed();
        let derive = |context: &str, epoch: &[u8]| {
            Zeroizing::new(blake3::derive_key(context, &Zeroizing::new([&seed[..], epoch].concat())))
        };
        let epoch: Epoch = 0;
        let owner_key = SigningKey::from_bytes(&derive("kithfs 1 owner signing key", &[]));
        let device_secret: [u8; 32] = rand::random();
        let certificate = Certificate {
            owner: OwnerId(owner_key.verifying_key().to_bytes()),
            device: DeviceId(SigningKey::from_bytes(&device_secret).verifying_key().to_bytes()),
            epoch,
            name: name.to_owned(),
        };
        Self {
            certificate: Signed::new(&certificate, &owner_key),
            device_secret,
            chunk_id_key: *derive("kithfs 1 chunk id key", &[]),
            chunker_seed: u64::from_le_bytes(derive("kithfs 1 chunker seed", &[]).as_chunks().0[0]),
            age_secrets: vec![*derive("kithfs 1 age identity", &epoch.to_le_bytes())],
        }
    }
}

/// An identity, ready for use.
pub struct Keys {
    pub owner: OwnerId,
    pub device: DeviceId,
    pub name: String,
    pub epoch: Epoch,
    identity: Identity,
    signing: SigningKey,
    age: Vec<age::pq::Identity>,
    recipient: age::pq::Recipient,
}

impl Keys {
    pub fn new(identity: Identity) -> Result<Arc<Self>, FormatError> {
        let damaged = FormatError::Damaged(Identity::KIND);
        let Certificate { owner, device, epoch, name } = identity.certificate.open()?;
        let signing = SigningKey::from_bytes(&identity.device_secret);
        if signing.verifying_key().to_bytes() != device.0 {
            return Err(damaged);
        }
        let age: Vec<_> =
            identity.age_secrets.iter().map(age_identity).collect::<Option<_>>().ok_or(damaged.clone())?;
        let recipient = age.get(epoch as usize).ok_or(damaged)?.to_public();
        Ok(Arc::new(Self { owner, device, name, epoch, identity, signing, age, recipient }))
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

    pub fn device_secret(&self) -> [u8; 32] {
        self.identity.device_secret
    }

    pub fn chunk_id(&self, bytes: &[u8]) -> ChunkId {
        ChunkId(blake3::keyed_hash(&self.identity.chunk_id_key, bytes).into())
    }

    pub fn chunker_seed(&self) -> u64 {
        self.identity.chunker_seed
    }

    pub fn recipient(&self) -> &age::pq::Recipient {
        &self.recipient
    }

    pub fn age_identity(&self, epoch: Epoch) -> Option<&age::pq::Identity> {
        self.age.get(epoch as usize)
    }
}

/// age builds an identity only from its text form.
fn age_identity(secret: &[u8; 32]) -> Option<age::pq::Identity> {
    let text = bech32::encode_upper::<Bech32>(Hrp::parse("AGE-SECRET-KEY-PQ-").ok()?, secret).ok()?;
    Zeroizing::new(text).parse().ok()
}

#[cfg(test)]
impl Keys {
    /// A new device of the test owner numbered `owner`.
    pub fn sample(owner: u8, name: &str) -> Arc<Self> {
        Self::new(Identity::new(&Phrase::from_entropy(&[owner; 32]), name)).unwrap()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn devices_of_one_owner_share_ids_and_owners_do_not() {
        let (a, b, other) = (Keys::sample(1, "a"), Keys::sample(1, "b"), Keys::sample(2, "a"));
        assert_eq!((a.owner, a.chunk_id(b"x")), (b.owner, b.chunk_id(b"x")));
        assert_ne!(a.device, b.device);
        assert_ne!(a.chunk_id(b"x"), other.chunk_id(b"x"));
        assert_ne!(a.chunker_seed(), other.chunker_seed());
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
