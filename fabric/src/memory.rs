//! A server's memory, as its own CPU and `shm` clients access it.
//!
//! Other processes or a NIC may change it at any moment, so it is only ever accessed as atomic words. Reads have
//! acquire ordering and writes have release ordering, which gives successive calls at least the order that a queue
//! pair gives successive verbs.

use std::fs::File;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU64, fence};

use memmap2::{Advice, MmapOptions, MmapRaw, UncheckedAdvice};
use rustix::mm::{MapFlags, ProtFlags, mmap};

use crate::error::Attempt;
use crate::{FabricError, Verb, copy};

/// Zeroed memory that is safe under races, and takes up RAM only where it is touched.
///
/// Aligned words never tear. Every method panics if an offset or length is out of bounds or not a multiple
/// of 8.
#[derive(Debug)]
pub struct Memory {
    /// The mapping. It is one huge page larger than the memory, which starts `skip` bytes into it, on a huge-page
    /// boundary.
    reserved: MmapRaw,
    skip: usize,
    len: usize,
}

/// Defined here because `libc` lacks it for musl.
const MADV_COLLAPSE: i32 = 25;

impl Memory {
    /// The size of a huge page.
    pub const HUGE_PAGE_BYTES: usize = 2 << 20;

    /// Memory that is private to this process.
    pub fn anonymous(bytes: u64) -> Result<Self, FabricError> {
        let len = bytes as usize;
        let reserved =
            MmapOptions::new().len(len.saturating_add(Self::HUGE_PAGE_BYTES)).no_reserve_swap().map_anon();
        let reserved = reserved.attempting(format_args!("reserve {bytes} bytes of memory (ask for less)"))?;
        Ok(Self {
            skip: reserved.as_ptr().align_offset(Self::HUGE_PAGE_BYTES),
            reserved: reserved.into(),
            len,
        })
    }

    /// Maps a whole file, which must not shrink.
    pub(crate) fn shared(file: &File) -> Result<Self, FabricError> {
        let memory = Self::anonymous(file.metadata().attempting("measure shared memory")?.len())?;
        let (access, sharing) = (ProtFlags::READ | ProtFlags::WRITE, MapFlags::SHARED | MapFlags::FIXED);
        // SAFETY: this replaces only pages of the new reservation, which nothing refers to, and which is
        // unmapped as a whole when it is dropped.
        unsafe { mmap(memory.start().cast(), memory.len, access, sharing, file, 0) }
            .attempting("map shared memory")?;
        Ok(memory)
    }

    /// Asks for transparent huge pages. Without them everything works, with more TLB misses.
    #[must_use]
    pub fn prefer_huge_pages(self) -> Self {
        let _ = self.reserved.advise(Advice::HugePage);
        self
    }

    /// Leaves this private memory out of forked children, as memory that is registered with a NIC must be.
    #[cfg(feature = "verbs")]
    pub(crate) fn keep_from_children(self) -> Result<Self, FabricError> {
        crate::fork::keep_from_children(&self.reserved)
            .attempting("protect memory against fork")
            .map(|()| self)
    }

    /// Backs a range with huge pages now, if the kernel (6.1 or later) has them to spare. Unlike the advice
    /// above, this works on shared memory with the system's default settings. The contents stay as they are.
    pub fn use_huge_pages(&self, offset: u64, len: usize) {
        // The kernel skips a 2 MiB range in which no page has been touched yet, so touch one in each.
        (offset..offset + len as u64).step_by(Self::HUGE_PAGE_BYTES).for_each(|offset| _ = self.load(offset));
        // SAFETY: the range is within the mapping, and this advice changes no byte of it.
        unsafe { libc::madvise(self.words(offset, len).as_ptr().cast_mut().cast(), len, MADV_COLLAPSE) };
    }

    /// Gives pages back to the system. They must not be pinned.
    pub fn discard(&self, offset: u64, len: usize) {
        assert!(offset + len as u64 <= self.len(), "{len} bytes at {offset:#x} are out of bounds");
        // `MADV_REMOVE` frees shared memory. It is refused for private memory, which `MADV_DONTNEED` frees.
        let _ = [UncheckedAdvice::Remove, UncheckedAdvice::DontNeed].into_iter().any(|advice| {
            // SAFETY: the range is within the mapping, and the effect is that of `zero`.
            unsafe { self.reserved.unchecked_advise_range(advice, self.skip + offset as usize, len) }.is_ok()
        });
    }

    /// The size in bytes.
    #[inline]
    pub fn len(&self) -> u64 {
        self.len as u64
    }

    /// Whether the size is zero.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Copies out. The words are read in any order.
    #[inline]
    pub fn read(&self, offset: u64, into: &mut [u8]) {
        copy::read(self.words(offset, into.len()), into);
        fence(Acquire);
    }

    /// Copies in. The words land in any order.
    #[inline]
    pub fn write(&self, offset: u64, from: &[u8]) {
        fence(Release);
        copy::write(self.words(offset, from.len()), from);
    }

    /// Writes zeros.
    pub fn zero(&self, offset: u64, len: usize) {
        fence(Release);
        self.words(offset, len).iter().for_each(|word| word.store(0, Relaxed));
    }

    /// Reads a word.
    #[inline]
    pub fn load(&self, offset: u64) -> u64 {
        self.word(offset).load(SeqCst)
    }

    /// Writes a word.
    #[inline]
    pub fn store(&self, offset: u64, value: u64) {
        self.word(offset).store(value, SeqCst);
    }

    /// Stores `new` if the word is `expected`, and returns the old word. A NIC's atomics do not exclude this.
    #[inline]
    pub fn compare_swap(&self, offset: u64, expected: u64, new: u64) -> u64 {
        let (Ok(old) | Err(old)) = self.word(offset).compare_exchange(expected, new, SeqCst, SeqCst);
        old
    }

    /// Adds to a word, wrapping, and returns the old word. A NIC's atomics do not exclude this.
    #[inline]
    pub fn fetch_add(&self, offset: u64, add: u64) -> u64 {
        self.word(offset).fetch_add(add, SeqCst)
    }

    /// Carries out a verb whose local side is `buffer`.
    #[inline]
    pub fn execute(&self, verb: Verb, buffer: &mut [u8]) {
        let (remote, local, len) = verb.span();
        let local = &mut buffer[local..][..len];
        match verb {
            Verb::Read { .. } => self.read(remote, local),
            Verb::Write { .. } => self.write(remote, local),
            Verb::CompareSwap { expected, new, .. } => {
                local.copy_from_slice(&self.compare_swap(remote, expected, new).to_le_bytes());
            }
            Verb::FetchAdd { add, .. } => local.copy_from_slice(&self.fetch_add(remote, add).to_le_bytes()),
        }
    }

    /// Starts to load the first cache lines of a range, so that several misses overlap. Any range will do.
    #[inline]
    pub fn prefetch(&self, offset: u64, len: usize) {
        copy::prefetch(self.start().wrapping_add(offset as usize), len);
    }

    #[inline]
    pub(crate) fn start(&self) -> *mut u8 {
        self.reserved.as_mut_ptr().wrapping_add(self.skip)
    }

    #[inline]
    fn word(&self, offset: u64) -> &AtomicU64 {
        &self.words(offset, 8)[0]
    }

    #[inline]
    fn words(&self, offset: u64, len: usize) -> &[AtomicU64] {
        assert!((offset | len as u64).is_multiple_of(8), "{len} bytes at {offset:#x} are not whole words");
        // SAFETY: the mapping is page-aligned, lives as long as `self`, and any bits are a valid atomic.
        let all = unsafe { std::slice::from_raw_parts(self.start().cast(), self.len / 8) };
        &all[(offset / 8) as usize..][..len / 8]
    }
}

const _: () =
    assert!(cfg!(target_endian = "little") && usize::BITS == 64, "needs a 64-bit little-endian CPU");
