//! A record is one version byte followed by its postcard encoding. Some are signed.

use std::marker::PhantomData;

use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::error::{FormatError, within};

pub const VERSION: u8 = 1;

pub trait Record: Serialize + DeserializeOwned {
    /// The kind names the record in errors, and separates its signatures from those of other kinds.
    const KIND: &'static str;
    const MAX_BYTES: usize;

    /// Checks the rules that the encoding alone does not enforce.
    fn is_valid(&self) -> bool {
        true
    }

    fn encode(&self) -> Vec<u8> {
        append(self, vec![VERSION])
    }

    fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        within(Self::KIND, bytes.len(), Self::MAX_BYTES)?;
        let (&version, body) = bytes.split_first().ok_or(FormatError::Damaged(Self::KIND))?;
        if version != VERSION {
            return Err(FormatError::Version { kind: Self::KIND, found: version });
        }
        match postcard::take_from_bytes::<Self>(body) {
            Ok((record, [])) if record.is_valid() => Ok(record),
            _ => Err(FormatError::Damaged(Self::KIND)),
        }
    }
}

/// Appends the postcard encoding of `value` to `bytes`.
pub fn append<T: Serialize + ?Sized>(value: &T, bytes: Vec<u8>) -> Vec<u8> {
    postcard::to_extend(value, bytes).expect("plain data always encodes")
}

/// A record that names the public key which must have signed it.
pub trait Signable: Record {
    fn signer(&self) -> [u8; 32];
}

/// A record in the exact bytes that were signed, so that it can be passed on unchanged.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signed<T> {
    #[serde(with = "serde_bytes")]
    body: Vec<u8>,
    #[serde(with = "serde_bytes")]
    signature: [u8; 64],
    kind: PhantomData<T>,
}

impl<T: Signable> Signed<T> {
    pub fn new(record: &T, key: &SigningKey) -> Self {
        let body = record.encode();
        let signature = key.sign(&Self::message(&body)).to_bytes();
        Self { body, signature, kind: PhantomData }
    }

    /// Returns the record, if its own signer signed it. Whether that signer matters is the caller's question.
    pub fn open(&self) -> Result<T, FormatError> {
        let record = self.open_trusted()?;
        let key = VerifyingKey::from_bytes(&record.signer()).map_err(|_| FormatError::Signature(T::KIND))?;
        let signature = Signature::from_bytes(&self.signature);
        key.verify_strict(&Self::message(&self.body), &signature).map_err(|_| FormatError::Signature(T::KIND))?;
        Ok(record)
    }

    /// Skips the signature, for a record that was checked before this device stored it.
    pub fn open_trusted(&self) -> Result<T, FormatError> {
        T::decode(&self.body)
    }

    pub fn body(&self) -> &[u8] {
        &self.body
    }

    fn message(body: &[u8]) -> Vec<u8> {
        [b"kithfs ", T::KIND.as_bytes(), b"\0", body].concat()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    struct Note([u8; 32], u32);

    impl Record for Note {
        const KIND: &'static str = "note";
        const MAX_BYTES: usize = 40;
    }

    impl Signable for Note {
        fn signer(&self) -> [u8; 32] {
            self.0
        }
    }

    #[test]
    fn unknown_version_is_refused_by_name() {
        let mut bytes = Note([0; 32], 1).encode();
        bytes[0] = 9;
        assert!(Note::decode(&bytes).unwrap_err().to_string().starts_with("note has format version 9"));
    }

    #[test]
    fn trailing_and_excess_bytes_are_refused() {
        let bytes = Note([0; 32], 1).encode();
        assert_eq!(Note::decode(&[&bytes[..], &[0]].concat()), Err(FormatError::Damaged("note")));
        assert_eq!(Note::decode(&[1; 41]), Err(FormatError::TooLarge { kind: "note", limit: 40 }));
    }

    #[test]
    fn only_the_named_signer_can_sign() {
        let key = SigningKey::from_bytes(&[1; 32]);
        let note = Note(key.verifying_key().to_bytes(), 7);
        let mut signed = Signed::new(&note, &key);
        assert_eq!(signed.open(), Ok(note.clone()));
        *signed.body.last_mut().unwrap() = 8;
        assert_eq!(signed.open(), Err(FormatError::Signature("note")));
        let forged = Signed::new(&note, &SigningKey::from_bytes(&[2; 32]));
        assert_eq!(forged.open(), Err(FormatError::Signature("note")));
    }
}
