//! The token that `invite` prints and `join` reads.

use data_encoding::BASE32_NOPAD;
use serde::{Deserialize, Serialize};

use super::error::FormatError;
use super::ids::{DeviceId, Digest};
use super::membership::are_valid_addresses;
use super::record::{Record, Signable, Signed};
use super::tree::Time;

const PREFIX: &str = "KITH";
const CHECK_BYTES: usize = 4;

pub type Secret = [u8; 16];

/// An invitation is not `Debug`, because its secret must not reach a log.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Invitation {
    pub inviter: DeviceId,
    pub addresses: Vec<String>,
    pub secret: Secret,
    /// There is a pass if some of the addresses are through relays.
    pub pass: Option<Signed<Pass>>,
}

/// A member asks the others to relay whoever shows this.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pass {
    pub by: DeviceId,
    pub expires: Time,
}

impl Record for Pass {
    const KIND: &'static str = "pass";
    const MAX_BYTES: usize = 64;
}

impl Signable for Pass {
    fn signer(&self) -> [u8; 32] {
        self.by.0
    }
}

impl Record for Invitation {
    const KIND: &'static str = "the invitation";
    const MAX_BYTES: usize = 6 << 10;

    fn is_valid(&self) -> bool {
        are_valid_addresses(&self.addresses)
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum TokenError {
    #[error("this is not an invitation: those begin with \"kith\". Ask a member to run `kithfs invite`")]
    NotAToken,
    #[error("the invitation is truncated or mistyped; copy all of it, or ask for a new one")]
    Truncated,
    #[error(transparent)]
    Format(#[from] FormatError),
}

impl Invitation {
    pub fn to_token(&self) -> String {
        let mut bytes = self.encode();
        let checksum = Digest::of(&bytes);
        bytes.extend_from_slice(&checksum.0[..CHECK_BYTES]);
        format!("{PREFIX}{}", BASE32_NOPAD.encode(&bytes)).to_lowercase()
    }

    /// Ignores the line breaks, quotes and letter case that a trip through mail or chat adds.
    pub fn from_token(token: &str) -> Result<Self, TokenError> {
        let token: String = token.chars().filter(char::is_ascii_alphanumeric).collect::<String>().to_uppercase();
        let body = token.strip_prefix(PREFIX).ok_or(TokenError::NotAToken)?;
        let bytes = BASE32_NOPAD.decode(body.as_bytes()).map_err(|_| TokenError::Truncated)?;
        match bytes.split_last_chunk::<CHECK_BYTES>() {
            Some((record, check)) if Digest::of(record).0.starts_with(check) => Ok(Self::decode(record)?),
            _ => Err(TokenError::Truncated),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_survives_mail_and_every_truncation_is_noticed() {
        let addresses = vec!["/ip4/127.0.0.1/tcp/1".to_owned()];
        let invitation = Invitation { inviter: DeviceId([1; 32]), addresses, secret: [2; 16], pass: None };
        let token = invitation.to_token();
        let mailed = format!("> \"{}\r\n> {}\".", &token[..40], token[40..].to_uppercase());
        assert!(Invitation::from_token(&mailed) == Ok(invitation));
        for length in PREFIX.len()..token.len() {
            assert!(Invitation::from_token(&token[..length]) == Err(TokenError::Truncated), "{length}");
        }
    }
}
