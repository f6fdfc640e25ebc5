//! Copies to and from memory that other processes, or a NIC, change at the same time.
//!
//! `memcpy` would be a data race, and may split a word. These copies keep every aligned 8-byte word whole. For speed
//! they move two words at a time, at addresses that are 16-byte aligned on the shared side. The portable way to move
//! such a pair is two relaxed atomic accesses. On x86-64 it is one 16-byte move in assembly, which the compiler
//! cannot see into and which behaves as those two accesses would.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

pub use cpu::{prefetch, stream};

/// Starts to load the first cache lines of `value`, so that the misses of several values overlap.
#[inline]
pub fn prefetch_value<T: ?Sized>(value: &T) {
    prefetch(std::ptr::from_ref(value).cast(), size_of_val(value));
}

type Word = [u8; 8];

/// A copy of up to this many words goes word by word, which is faster than splitting it into pairs. Lock words,
/// stamps and epochs are all this short.
const SHORT_WORDS: usize = 3;

#[repr(C, align(16))]
struct Pair([AtomicU64; 2]);

/// Splits a range into a head of at most one word, aligned pairs, and a tail of at most one word.
#[inline]
fn split(shared: &[AtomicU64]) -> (&[AtomicU64], &[Pair], &[AtomicU64]) {
    // SAFETY: a pair is two words and nothing else.
    unsafe { shared.align_to() }
}

/// Fills `into`, which is as long as `shared`.
#[inline]
pub fn read(shared: &[AtomicU64], into: &mut [u8]) {
    let words = |shared: &[AtomicU64], into: &mut [Word]| {
        shared.iter().zip(into).for_each(|(word, into)| *into = word.load(Relaxed).to_ne_bytes());
    };
    if shared.len() <= SHORT_WORDS {
        return words(shared, into.as_chunks_mut().0);
    }
    let pairs = |shared: &[Pair], into: &mut [[Word; 2]]| {
        shared.iter().zip(into).for_each(|(pair, into)| *into = cpu::load(pair));
    };
    let (head, middle, tail) = split(shared);
    let (into_head, into) = into.as_chunks_mut().0.split_at_mut(head.len());
    let (into_middle, into_tail) = into.split_at_mut(middle.len() * 2);
    // The compiler unrolls a loop around assembly only if its length is a constant, so the pairs go in groups of
    // four, which is one cache line.
    let (lines, rest) = middle.as_chunks::<4>();
    let (into_lines, into_rest) = into_middle.as_chunks_mut().0.as_chunks_mut::<4>();
    words(head, into_head);
    lines.iter().zip(into_lines).for_each(|(line, into)| pairs(line, into));
    pairs(rest, into_rest);
    words(tail, into_tail);
}

/// Fills `shared` with `from`, which is as long.
#[inline]
pub fn write(shared: &[AtomicU64], from: &[u8]) {
    let words = |shared: &[AtomicU64], from: &[Word]| {
        shared.iter().zip(from).for_each(|(word, from)| word.store(u64::from_ne_bytes(*from), Relaxed));
    };
    if shared.len() <= SHORT_WORDS {
        return words(shared, from.as_chunks().0);
    }
    let pairs = |shared: &[Pair], from: &[[Word; 2]]| {
        shared.iter().zip(from).for_each(|(pair, from)| cpu::store(pair, *from));
    };
    let (head, middle, tail) = split(shared);
    let (from_head, from) = from.as_chunks().0.split_at(head.len());
    let (from_middle, from_tail) = from.split_at(middle.len() * 2);
    let (lines, rest) = middle.as_chunks::<4>();
    let (from_lines, from_rest) = from_middle.as_chunks().0.as_chunks::<4>();
    words(head, from_head);
    lines.iter().zip(from_lines).for_each(|(line, from)| pairs(line, from));
    pairs(rest, from_rest);
    words(tail, from_tail);
}

#[cfg(target_arch = "x86_64")]
mod cpu {
    use std::arch::asm;
    use std::arch::x86_64::{__m128i, _MM_HINT_T0, _mm_prefetch, _mm_sfence, _mm_stream_si128};
    use std::mem::transmute;

    use super::{Pair, Word};

    const LINE_BYTES: usize = 64;
    /// Beyond this many bytes the CPU's own prefetcher has recognised the sequential access.
    const PREFETCH_BYTES_MAX: usize = 512;

    #[repr(C, align(64))]
    struct Line([__m128i; 4]);

    #[inline]
    pub(super) fn load(pair: &Pair) -> [Word; 2] {
        let value: __m128i;
        // SAFETY: the pair is 16 aligned bytes, and any bits are valid words.
        unsafe {
            asm!("movdqa {}, [{}]", out(xmm_reg) value, in(reg) pair, options(nostack, preserves_flags));
            transmute::<__m128i, [Word; 2]>(value)
        }
    }

    #[inline]
    pub(super) fn store(pair: &Pair, words: [Word; 2]) {
        // SAFETY: the pair is 16 aligned bytes of atomics, which may change behind a shared reference.
        unsafe {
            let value = transmute::<[Word; 2], __m128i>(words);
            asm!("movdqa [{}], {}", in(reg) pair, in(xmm_reg) value, options(nostack, preserves_flags));
        }
    }

    #[inline]
    pub fn prefetch(start: *const u8, len: usize) {
        for offset in (0..start.addr() % LINE_BYTES + len.min(PREFETCH_BYTES_MAX)).step_by(LINE_BYTES) {
            // SAFETY: a prefetch never faults, and every x86-64 has the instruction.
            unsafe { _mm_prefetch::<_MM_HINT_T0>(start.wrapping_add(offset).cast()) };
        }
    }

    /// Copies with non-temporal stores. They bypass the CPU's cache, so the lines that are overwritten need not be
    /// read first.
    pub fn stream(into: &mut [u8], from: &[u8]) {
        // SAFETY: any bits are valid both as bytes and as vectors.
        let (head, lines, tail) = unsafe { into.align_to_mut::<Line>() };
        let (from_head, from) = from.split_at(head.len());
        let (from_lines, from_tail) = from.split_at(size_of_val(lines));
        head.copy_from_slice(from_head);
        tail.copy_from_slice(from_tail);
        for (line, from) in lines.iter_mut().zip(from_lines.as_chunks::<LINE_BYTES>().0) {
            for (into, from) in line.0.iter_mut().zip(from.as_chunks::<16>().0) {
                // SAFETY: the place is aligned and ours, and nothing touches it again before the fence.
                unsafe { _mm_stream_si128(into, transmute::<[u8; 16], __m128i>(*from)) };
            }
        }
        // SAFETY: every x86-64 has the instruction.
        unsafe { _mm_sfence() };
    }
}

#[cfg(not(target_arch = "x86_64"))]
mod cpu {
    use super::{Pair, Relaxed, Word};

    #[inline]
    pub(super) fn load(pair: &Pair) -> [Word; 2] {
        pair.0.each_ref().map(|word| word.load(Relaxed).to_ne_bytes())
    }

    #[inline]
    pub(super) fn store(pair: &Pair, words: [Word; 2]) {
        pair.0.iter().zip(words).for_each(|(word, value)| word.store(u64::from_ne_bytes(value), Relaxed));
    }

    #[inline]
    pub fn prefetch(_start: *const u8, _len: usize) {}

    pub fn stream(into: &mut [u8], from: &[u8]) {
        into.copy_from_slice(from);
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn streaming_copies_just_its_bytes_at_any_alignment() {
        let from = Vec::from_iter(1..=255);
        for (start, len) in (0..64).flat_map(|start| (0..255).map(move |len| (start, len))) {
            let mut into = [0; 320];
            super::stream(&mut into[start..][..len], &from[255 - len..]);
            assert_eq!(into[..], [&[0; 64][..start], &from[255 - len..], &[0; 320][start + len..]].concat());
        }
    }
}
