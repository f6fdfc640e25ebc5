//! The four verbs, and the one check of their addresses that every fabric applies.

use crate::REGION_BYTES;

/// A one-sided operation. `remote` is an offset into the server's memory and `local` one into the batch's
/// buffer. Offsets and lengths are multiples of 8, and words are little-endian.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "the fields mean the same in each variant, and are described above")]
pub enum Verb {
    /// Copies from the server.
    Read { remote: u64, local: usize, len: usize },
    /// Copies to the server.
    Write { remote: u64, local: usize, len: usize },
    /// Stores `new` if the word is `expected`. The old word arrives at `local`.
    CompareSwap { remote: u64, local: usize, expected: u64, new: u64 },
    /// Adds to the word, wrapping. The old word arrives at `local`.
    FetchAdd { remote: u64, local: usize, add: u64 },
}

impl Verb {
    /// The remote offset, the local offset and the length.
    #[inline]
    pub fn span(&self) -> (u64, usize, usize) {
        match *self {
            Verb::Read { remote, local, len } | Verb::Write { remote, local, len } => (remote, local, len),
            Verb::CompareSwap { remote, local, .. } | Verb::FetchAdd { remote, local, .. } => {
                (remote, local, 8)
            }
        }
    }

    /// Refuses a verb that is misaligned, leaves its buffer, spans two regions, or touches a region for whose
    /// index `reachable` is false.
    #[inline]
    pub fn check(
        &self,
        buffer_bytes: usize,
        reachable: impl FnOnce(usize) -> bool,
    ) -> Result<(), &'static str> {
        let (remote, local, len) = self.span();
        if !(remote | local as u64 | len as u64).is_multiple_of(8) {
            Err("a verb's offset or length is not a multiple of 8")
        } else if local > buffer_bytes || len > buffer_bytes - local {
            Err("a verb reaches past the end of its buffer")
        } else if len as u64 > REGION_BYTES - remote % REGION_BYTES {
            Err("a verb crosses a region boundary")
        } else if !reachable((remote / REGION_BYTES) as usize) {
            Err("a verb is outside the memory that the server has exposed")
        } else {
            Ok(())
        }
    }
}
