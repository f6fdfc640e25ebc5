//! The password that clients give with `AUTH` or `HELLO`.

use std::fmt;

use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

/// A password. Only its digest is kept, so a comparison does not reveal even its length.
#[derive(Clone)]
pub struct Password([u8; 32]);

impl Password {
    /// A password of these bytes.
    pub fn new(secret: impl AsRef<[u8]>) -> Self {
        Self(Sha256::digest(secret).into())
    }

    pub(crate) fn accepts(&self, attempt: &[u8]) -> bool {
        self.0.ct_eq(&Self::new(attempt).0).into()
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Password(..)")
    }
}
