//! Server memory as a plain slice, with no copy. Only `shm` offers this.
//!
//! A Rust slice promises that nobody else changes its bytes. Nothing in this crate can enforce that across processes,
//! so callers take views only where the protocol guarantees it: of write-once objects that they have pinned, and of
//! space that they alone own. The mapping itself stays valid whatever happens to the link or the server.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use crate::{Memory, copy};

/// From this size on, a copy bypasses the CPU's cache. Anything smaller is likely to be read while it is still
/// cached.
const STREAM_BYTES_MIN: usize = 1 << 20;

/// Bytes of a server's memory that nobody changes while this lives. See [`Link::view`](crate::Link::view).
#[derive(Clone)]
pub struct View {
    owner: Arc<dyn AsRef<Memory> + Send + Sync>,
    offset: usize,
    len: usize,
}

impl View {
    pub(crate) fn new(owner: Arc<dyn AsRef<Memory> + Send + Sync>, offset: u64, len: usize) -> Option<Self> {
        let end = offset.checked_add(len as u64)?;
        (end <= (*owner).as_ref().len()).then_some(Self { owner, offset: offset as usize, len })
    }

    fn start(&self) -> *mut u8 {
        (*self.owner).as_ref().start().wrapping_add(self.offset)
    }
}

impl Deref for View {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the range was checked against the mapping, which `owner` keeps alive. See the module's text.
        unsafe { std::slice::from_raw_parts(self.start(), self.len) }
    }
}

impl AsRef<[u8]> for View {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

/// Bytes of a server's memory that only the holder touches. See [`Link::view_mut`](crate::Link::view_mut).
pub struct ViewMut(pub(crate) View);

impl ViewMut {
    /// Like `copy_from_slice`, and faster for many bytes that this thread will not read.
    pub fn fill_from(&mut self, bytes: &[u8]) {
        if bytes.len() < STREAM_BYTES_MIN { self.copy_from_slice(bytes) } else { copy::stream(self, bytes) }
    }
}

impl Deref for ViewMut {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl DerefMut for ViewMut {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as for `View`, and the holder owns these bytes alone.
        unsafe { std::slice::from_raw_parts_mut(self.0.start(), self.0.len) }
    }
}
