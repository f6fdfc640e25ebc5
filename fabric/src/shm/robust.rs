//! Shared words that the kernel itself overwrites when this process dies.
//!
//! This uses Linux's robust futexes (`set_robust_list(2)`). A thread gives the kernel a list of 32-bit words.
//! When the thread exits, for any reason including `SIGKILL`, the kernel replaces each listed word that holds the
//! thread's id with `FUTEX_OWNER_DIED`. Here nobody ever waits on those futexes: other processes only read them.
//!
//! The kernel walks the list before the dying thread lets go of its descriptors. So the words have changed before
//! a successor can take the server's port or the lock on its folder, whatever namespaces the two run in.

use std::io;
use std::sync::mpsc;
use std::thread::JoinHandle;

use crate::error::Attempt;
use crate::{FabricError, Memory};

/// The kernel stops after this many entries of one thread's list (`ROBUST_LIST_LIMIT`).
const WORDS_PER_THREAD: u64 = 2048;
/// The size of `struct robust_list_head`: the first entry, the offset from an entry to its futex, and an entry
/// that is being added or removed.
const HEAD_BYTES: u64 = 24;

/// Memory in which the low half of every 8-byte word is a robust futex, owned by a thread that only sleeps.
pub(super) struct RobustWords {
    /// First, so that the threads have exited before the memory that the kernel then touches is unmapped.
    owners: Vec<Owner>,
    /// One list entry for each word, at the word's own offset, and after them the head of each thread's list.
    _lists: Memory,
    pub words: Memory,
}

impl RobustWords {
    pub fn new(words: Memory) -> Result<Self, FabricError> {
        let stride = WORDS_PER_THREAD * 8;
        let threads = words.len().div_ceil(stride);
        // The lists are in a shared mapping because the out-of-memory killer may free a victim's private memory
        // before the victim's threads have exited.
        let file =
            super::sealed_memfd(words.len() + threads * HEAD_BYTES).attempting("create shared memory")?;
        let lists = Memory::shared(&file)?;
        let address_of = |offset: u64| lists.start().expose_provenance() as u64 + offset;
        let mut owners = Vec::new();
        for thread in 0..threads {
            let head = words.len() + thread * HEAD_BYTES;
            let mut previous = head;
            for entry in (thread * stride..words.len().min((thread + 1) * stride)).step_by(8) {
                lists.store(previous, address_of(entry));
                previous = entry;
            }
            lists.store(previous, address_of(head));
            lists.store(head + 8, (words.start().expose_provenance() as u64).wrapping_sub(address_of(0)));
            // SAFETY: the list is complete and never changes. It and the words outlive `owners`.
            owners.push(unsafe { Owner::start(address_of(head)) }.attempting("start a thread")?);
        }
        Ok(Self { owners, _lists: lists, words })
    }

    /// A value for the word at `offset` that will not survive this process. It is never 0.
    pub fn mortal_value(&self, offset: u64, high_half: u32) -> u64 {
        let owner = &self.owners[(offset / 8 / WORDS_PER_THREAD) as usize];
        u64::from(high_half) << 32 | u64::from(owner.thread_id)
    }
}

/// A thread that has registered one list, and sleeps until this is dropped.
struct Owner {
    thread_id: u32,
    stop: mpsc::Sender<()>,
    thread: Option<JoinHandle<()>>,
}

impl Owner {
    /// # Safety
    ///
    /// `head` must be the address of a valid robust list. The list and its futexes must stay mapped until the
    /// owner is dropped.
    unsafe fn start(head: u64) -> io::Result<Self> {
        let ((stop, stopped), (report, reported)) = (mpsc::channel(), mpsc::channel());
        let thread = std::thread::Builder::new().name("farleaf-alive".into()).spawn(move || {
            // SAFETY: the caller vouches for the list. It displaces the C library's list for this thread, which
            // is empty and stays so, because the thread locks no robust mutex.
            if unsafe { libc::syscall(libc::SYS_set_robust_list, head, HEAD_BYTES) } != 0 {
                tracing::warn!(
                    error = %io::Error::last_os_error(),
                    "set_robust_list is refused: if this server crashes, its successor must have the same \
                     /dev/shm, or shm clients can read stale data"
                );
            }
            let _ = report.send(rustix::thread::gettid().as_raw_nonzero().get().cast_unsigned());
            let _ = stopped.recv();
        })?;
        Ok(Self { thread_id: reported.recv().map_err(io::Error::other)?, stop, thread: Some(thread) })
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        let _ = self.stop.send(());
        // A join returns only after the kernel has walked the thread's list.
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_kernel_changes_every_word_of_every_list() {
        let bytes = (2 * WORDS_PER_THREAD + 1) * 8;
        let mut robust = RobustWords::new(Memory::anonymous(bytes).unwrap()).unwrap();
        let offsets = || (0..bytes).step_by(8);
        offsets().for_each(|offset| robust.words.store(offset, robust.mortal_value(offset, 7)));
        robust.owners.clear();
        let owner_died = 7 << 32 | u64::from(libc::FUTEX_OWNER_DIED);
        assert_eq!(offsets().find(|offset| robust.words.load(*offset) != owner_died), None);
    }
}
