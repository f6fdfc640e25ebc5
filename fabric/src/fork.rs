//! Keeps a forked child from harming its parent's links.
//!
//! A child cannot use the links that it inherits, and must open a fabric of its own. This module makes sure that
//! the parent's links keep working whether the child holds on to its copies or drops them.

/// The process that made a socket or a verbs object. A forked child shares the kernel's object with its parent,
/// so it must not shut down or destroy it.
#[derive(Clone, Copy)]
pub(crate) struct Creator(u32);

impl Creator {
    pub fn this_process() -> Self {
        Self(std::process::id())
    }

    /// False in a forked child. This is a system call, so it is not for the hot path.
    pub fn is_this_process(self) -> bool {
        self.0 == std::process::id()
    }
}

/// Gives forked children zeros in place of this private mapping, which a NIC is going to use.
///
/// Before Linux 5.12 a `fork` makes pinned pages copy-on-write, so that the parent's next store moves it to a
/// page that the NIC does not know. Later kernels copy every pinned page during the `fork`, which is slow.
///
/// `MADV_DONTFORK` would leave a hole in the child, which another mapping could fill and which the child would
/// then unmap when it dropped its copy of the owner. So that is only for kernels before 4.14.
pub(crate) fn keep_from_children(mapping: &memmap2::MmapRaw) -> std::io::Result<()> {
    // SAFETY: the range is one whole mapping, and the advice changes nothing in this process.
    match unsafe { libc::madvise(mapping.as_mut_ptr().cast(), mapping.len(), libc::MADV_WIPEONFORK) } {
        0 => Ok(()),
        _ => mapping.advise(memmap2::Advice::DontFork),
    }
}
