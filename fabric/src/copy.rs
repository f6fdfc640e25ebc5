//! Copies to and from memory that others change at the same time.
//!
//! `memcpy` would be a data race, and may split a word. These copies keep every aligned word whole. The
//! portable way is one relaxed atomic per word. On x86-64 the bulk moves 16 aligned bytes at a time in
//! assembly, which the compiler cannot see into and which behaves as those atomics would.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// Fills `into`, which is as long as `shared`.
#[inline]
pub fn read(shared: &[AtomicU64], into: &mut [u8]) {
    let into = &mut into.as_chunks_mut::<8>().0[..shared.len()];
    let bulk = bulk::range(shared);
    for index in (0..bulk.start).chain(bulk.end..shared.len()) {
        into[index] = shared[index].load(Relaxed).to_ne_bytes();
    }
    for index in bulk.step_by(bulk::WORDS) {
        // SAFETY: `range` yields whole, aligned blocks within `shared`, and `into` is as long.
        unsafe { bulk::read(shared.as_ptr().add(index), into.as_mut_ptr().add(index)) };
    }
}

/// Fills `shared` with `from`, which is as long.
#[inline]
pub fn write(shared: &[AtomicU64], from: &[u8]) {
    let from = &from.as_chunks::<8>().0[..shared.len()];
    let bulk = bulk::range(shared);
    for index in (0..bulk.start).chain(bulk.end..shared.len()) {
        shared[index].store(u64::from_ne_bytes(from[index]), Relaxed);
    }
    for index in bulk.step_by(bulk::WORDS) {
        // SAFETY: `range` yields whole, aligned blocks within `shared`, and `from` is as long.
        unsafe { bulk::write(shared.as_ptr().add(index), from.as_ptr().add(index)) };
    }
}

mod bulk {
    use std::arch::asm;
    use std::ops::Range;
    use std::sync::atomic::AtomicU64;

    pub const WORDS: usize = 2;

    #[inline]
    pub fn range(shared: &[AtomicU64]) -> Range<usize> {
        let start = (shared.as_ptr().addr() / 8 % 2).min(shared.len());
        start..start + (shared.len() - start) / WORDS * WORDS
    }

    #[inline]
    pub unsafe fn read(shared: *const AtomicU64, into: *mut [u8; 8]) {
        // SAFETY: the caller vouches for both pointers.
        unsafe {
            asm!("movdqa {x}, [{s}]", "movdqu [{d}], {x}", s = in(reg) shared, d = in(reg) into, x = out(xmm_reg) _, options(nostack, preserves_flags))
        };
    }

    #[inline]
    pub unsafe fn write(shared: *const AtomicU64, from: *const [u8; 8]) {
        // SAFETY: the caller vouches for both pointers.
        unsafe {
            asm!("movdqu {x}, [{s}]", "movdqa [{d}], {x}", s = in(reg) from, d = in(reg) shared, x = out(xmm_reg) _, options(nostack, preserves_flags))
        };
    }
}
