//! Encodes the two messages that set up a link: the client's offer and the server's answer.
//!
//! Each is a protocol version, the kind of fabric, and a body whose form only that fabric knows. The first two are
//! checked here, so that a mismatch gets a clear error on every fabric.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::Attempt;
use crate::{FabricError, FabricKind};

/// The version of everything that two ends of a link share: offers, answers, the `tcp` frames and the `shm` control
/// page.
const VERSION: u8 = 1;

pub(crate) fn encode(kind: FabricKind, body: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(&(VERSION, kind, body)).expect("plain data always serialises")
}

/// The fabric that a message is for.
pub(crate) fn kind(message: &[u8]) -> Result<FabricKind, FabricError> {
    open(message).map(|(kind, _)| kind)
}

pub(crate) fn decode<T: DeserializeOwned>(ours: FabricKind, message: &[u8]) -> Result<T, FabricError> {
    decode_rest(body(ours, message)?)
}

/// Decodes the start of a body, and returns what follows it too.
#[cfg(feature = "verbs")]
pub(crate) fn decode_start<T: DeserializeOwned>(
    ours: FabricKind,
    message: &[u8],
) -> Result<(T, &[u8]), FabricError> {
    postcard::take_from_bytes(body(ours, message)?).map_err(|_| malformed())
}

/// Decodes a value that must take up all of `rest`.
pub(crate) fn decode_rest<T: DeserializeOwned>(rest: &[u8]) -> Result<T, FabricError> {
    match postcard::take_from_bytes(rest) {
        Ok((value, [])) => Ok(value),
        _ => Err(malformed()),
    }
}

fn body(ours: FabricKind, message: &[u8]) -> Result<&[u8], FabricError> {
    let (theirs, body) = open(message)?;
    if theirs != ours {
        let text =
            format!("one end uses the {theirs} fabric and the other {ours}: give both the same fabric");
        return Err(FabricError::new(text));
    }
    Ok(body)
}

fn open(message: &[u8]) -> Result<(FabricKind, &[u8]), FabricError> {
    match message {
        [VERSION, rest @ ..] => postcard::take_from_bytes(rest).map_err(|_| malformed()),
        [other, ..] => Err(FabricError::new(format!(
            "the peer speaks fabric protocol {other} and this process {VERSION}: run the same release on both"
        ))),
        [] => Err(malformed()),
    }
}

pub(crate) fn malformed() -> FabricError {
    FabricError::new("the peer's fabric handshake is malformed: run the same release on both ends")
}

/// Cryptographically random bytes.
pub(crate) fn random<const N: usize>() -> Result<[u8; N], FabricError> {
    // The kernel never cuts a request this small short.
    const { assert!(N <= 256) };
    let mut bytes = [0; N];
    rustix::io::retry_on_intr(|| rustix::rand::getrandom(&mut bytes, rustix::rand::GetRandomFlags::empty()))
        .attempting("get random bytes")?;
    Ok(bytes)
}
