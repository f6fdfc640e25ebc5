//! Objects: large, write-once values. The coordinator maps their keys to locations, and their bytes never pass
//! through it.
//!
//! To store one, the client takes space that the coordinator has reserved for it, writes the bytes with one-sided
//! verbs, waits until they are durable, and only then registers the key. So nobody sees part of an object. To retrieve
//! one, it has the coordinator *pin* the object, which keeps its memory from being reused, and reads it through the
//! session that holds the pin.
//!
//! Any call here may be cancelled at any point. Whatever a cancelled or unanswered request may have left at the
//! coordinator is put right afterwards; see [`reconcile`].

mod read;
mod reconcile;
mod session;
mod space;
mod write;

use std::ops::Range;

use farleaf_common::protocol::objects::OBJECT_BYTES_MAX;
use farleaf_common::{Error, ErrorKind, Result};
use farleaf_layout::{KEY_BYTES_MAX, REGION_BYTES};

pub use self::read::Contents;
pub use self::reconcile::reconcile_forever;
pub use self::session::ObjectState;
pub use self::write::ObjectBuffer;
use crate::remote::Request;

/// The cluster's objects, as seen by one request.
#[derive(Clone, Copy)]
pub struct ObjectClient<'a> {
    request: Request<'a>,
    state: &'a ObjectState,
}

impl<'a> ObjectClient<'a> {
    pub fn new(request: Request<'a>, state: &'a ObjectState) -> Self {
        Self { request, state }
    }
}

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

/// The error for a batch that failed part-way. If its earlier requests `changed` anything, the outcome is unknown.
fn partly_done(changed: &[bool], error: Error) -> Error {
    if !changed.contains(&true) {
        return error;
    }
    ErrorKind::OutcomeUnknown
        .because(format_args!("only the first {} keys are sure to be done: {error}", changed.len()))
}

/// Divides `len` bytes at `offset` at the boundaries of regions, since no verb may cross one.
fn by_region(offset: u64, len: usize) -> impl Iterator<Item = (u64, Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let at = offset + done as u64;
        let part = done..len.min(done + (REGION_BYTES - at % REGION_BYTES) as usize);
        done = part.end;
        (!part.is_empty()).then_some((at, part))
    })
}
