//! A batch: a list of verbs, and the local buffer that they read from and write to.
//!
//! Posting moves the batch into the link, and its completion gives it back. So safe code cannot touch a buffer while
//! the NIC is using it.

use std::fmt;
use std::mem::ManuallyDrop;

use crate::Verb;
use crate::pool::Buffer;

/// The verbs of one round trip, and their buffer. The buffer is aligned to 8 bytes, and on `verbs` it is registered
/// with the NIC.
///
/// Dropping a batch returns it to its [`BufferPool`](crate::BufferPool). The verbs are cleared, but the bytes are
/// not.
pub struct Batch(ManuallyDrop<Box<Buffer>>);

impl Batch {
    #[inline]
    pub(crate) fn new(buffer: Box<Buffer>) -> Self {
        Self(ManuallyDrop::new(buffer))
    }

    /// Appends a verb. It is checked when the batch is posted.
    #[inline]
    pub fn push(&mut self, verb: Verb) {
        self.0.verbs.push(verb);
    }

    /// The verbs, in order.
    #[inline]
    pub fn verbs(&self) -> &[Verb] {
        &self.0.verbs
    }

    /// Forgets the verbs and keeps the bytes.
    #[inline]
    pub fn clear(&mut self) {
        self.0.verbs.clear();
    }

    /// The whole buffer.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        self.0.space.bytes()
    }

    /// The whole buffer.
    #[inline]
    pub fn bytes_mut(&mut self) -> &mut [u8] {
        self.0.space.bytes_mut()
    }

    /// The verbs and the buffer at once.
    #[inline]
    pub fn parts(&mut self) -> (&mut Vec<Verb>, &mut [u8]) {
        let buffer = &mut **self.0;
        (&mut buffer.verbs, buffer.space.bytes_mut())
    }

    /// The bytes that the verbs move, in both directions. An atomic counts 8.
    #[inline]
    pub fn payload_bytes(&self) -> u64 {
        self.verbs().iter().map(|verb| verb.span().2 as u64).sum()
    }

    /// The buffer's address and its slab, if it is from a pool that registers its memory with a NIC.
    #[cfg(feature = "verbs")]
    pub(crate) fn registered(&self) -> Option<(u64, &std::sync::Arc<crate::pool::Slab>)> {
        self.0.space.registered()
    }

    /// Keeps the buffer from ever being reused or freed.
    pub(crate) fn leak_on_drop(&mut self) {
        self.0.is_leaked = true;
    }

    /// Applies [`Verb::check`] to every verb.
    #[inline]
    pub fn check(&self, reachable: impl Fn(usize) -> bool) -> Result<(), &'static str> {
        self.verbs().iter().try_for_each(|verb| verb.check(self.bytes().len(), &reachable))
    }
}

impl Drop for Batch {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the field is never used again.
        unsafe { ManuallyDrop::take(&mut self.0) }.recycle();
    }
}

impl fmt::Debug for Batch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Batch").field(&self.verbs()).finish()
    }
}

const _: () = assert!(size_of::<Option<Batch>>() == size_of::<usize>());
