//! The cluster token, and HMAC proofs that a process has it.

use std::fmt;

use hmac::{Hmac, Mac};
use sha2::Sha256;

/// The cluster's shared secret. The default is the empty token, for clusters on loopback.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Token(Vec<u8>);

impl Token {
    /// A token of these bytes.
    pub fn new(secret: impl Into<Vec<u8>>) -> Self {
        Self(secret.into())
    }

    /// Whether there is no secret.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// An HMAC of `purpose` and `challenge` under the token. It shows that the sender has the token without
    /// sending it.
    #[doc(hidden)]
    pub fn proof(&self, purpose: &str, challenge: &[u8]) -> [u8; 32] {
        self.mac(purpose, challenge).finalize().into_bytes().into()
    }

    /// Whether `proof` equals [`Self::proof`] of the same arguments. The comparison takes constant time.
    #[doc(hidden)]
    pub fn accepts(&self, purpose: &str, challenge: &[u8], proof: &[u8]) -> bool {
        self.mac(purpose, challenge).verify_slice(proof).is_ok()
    }

    /// The two parts are simply concatenated, so no purpose may be a prefix of another.
    fn mac(&self, purpose: &str, challenge: &[u8]) -> Hmac<Sha256> {
        let mac = Hmac::<Sha256>::new_from_slice(&self.0).expect("HMAC takes a key of any length");
        mac.chain_update(purpose).chain_update(challenge)
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(..)")
    }
}
