//! Objects: write-once values that the coordinator names, and whose bytes never pass through it.
//!
//! A store takes space that the coordinator has reserved for this client, writes it one-sided, waits until
//! it is durable, and only then registers the key, so nobody sees a part of an object. A retrieve has the
//! coordinator pin the object, and reads it through the very session that has the pin.
//!
//! Nothing here needs to run to its end. What a dropped or unanswered request may have left at the
//! coordinator is put right by the next settlement.

mod read;
mod settle;
mod space;
mod tenancy;
mod write;

use std::ops::Range;

use farleaf_common::protocol::objects::OBJECT_BYTES_MAX;
use farleaf_common::{Error, ErrorKind, Result};
use farleaf_layout::{KEY_BYTES_MAX, REGION_BYTES};

pub use self::read::Contents;
pub use self::settle::keep_settled;
pub use self::tenancy::Tenancies;
pub use self::write::Draft;

/// How many keys one request takes.
const KEYS_PER_REQUEST: usize = 1024;

fn check_keys<'a>(keys: impl IntoIterator<Item = &'a [u8]>) -> Result<()> {
    keys.into_iter().find(|key| key.len() > KEY_BYTES_MAX).map_or(Ok(()), |key| {
        Err(ErrorKind::InvalidInput.because(format_args!(
            "an object's key is limited to {KEY_BYTES_MAX} bytes, and this one has {}",
            key.len()
        )))
    })
}

fn check_len(len: usize) -> Result<()> {
    if len <= OBJECT_BYTES_MAX {
        return Ok(());
    }
    Err(ErrorKind::InvalidInput.because(format_args!(
        "an object is limited to 1 GiB ({OBJECT_BYTES_MAX} bytes), and this one has {len}; split it"
    )))
}

fn to_vecs(keys: &[&[u8]]) -> Vec<Vec<u8>> {
    keys.iter().map(|key| key.to_vec()).collect()
}

/// The error of a batch, given what its earlier requests did.
fn partly_done(changed: &[bool], error: Error) -> Error {
    if !changed.contains(&true) {
        return error;
    }
    ErrorKind::OutcomeUnknown
        .because(format_args!("only the first {} keys are sure to be done: {error}", changed.len()))
}

/// Cuts `len` bytes at `offset` at the edges of regions, which no verb crosses.
fn by_region(offset: u64, len: usize) -> impl Iterator<Item = (u64, Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let at = offset + done as u64;
        let part = done..len.min(done + (REGION_BYTES - at % REGION_BYTES) as usize);
        done = part.end;
        (!part.is_empty()).then_some((at, part))
    })
}
