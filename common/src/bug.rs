//! Deliberate bugs, by which the simulator proves that its checks can fail.
//!
//! The switch needs both the `simulation` feature and debug assertions. In any other build
//! [`Bug::is_on`] is the constant `false`, and the faulty branches are not compiled in.

/// A rule of the protocol that can be broken on purpose.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bug {
    /// The fast path of a get trusts an entry without its checksum.
    NoChecksum,
    /// A lock is released before the change is written.
    UnlockBeforeWrite,
    /// A silent client's locks are freed without fencing it.
    BreakLockUnfenced,
    /// A write is acknowledged before it is synced.
    AckBeforeSync,
    /// A pointer to another server is written before its target is durable.
    PointerBeforeTarget,
    /// A sibling on another server is used before its split is durable.
    SiblingBeforeSplit,
    /// Memory on another server is freed before the removal of the pointer to it is durable.
    FreeBeforeUnlink,
    /// A node's generation is not checked, so a later node at the same address is taken for it.
    NoGenerationCheck,
    /// An entry that moves is left valid in its old place.
    NoWipe,
    /// A transaction commits without validating its reads.
    NoReadValidation,
    /// A log's length is recorded as synced before the sync.
    LengthBeforeSync,
    /// A batch of WRITEs counts as being in the server's memory once it has completed, with no READ behind it.
    TrustWriteCompletion,
    /// As [`Self::TrustWriteCompletion`], and a record counts as durable after any flush, whatever the frontier.
    TrustFlushReply,
    /// A key gets a new deadline although the old one has passed by the time its leaf is locked.
    ExtendExpiredKey,
    /// A reader reports a key as expired without waiting for a writer that may be extending its deadline.
    ExpireBesideWriter,
    /// A transaction writes a key that it read as live, although the key has expired since.
    CommitPastDeadline,
}

impl Bug {
    /// Every bug.
    pub const ALL: &[Self] = &[
        Self::NoChecksum,
        Self::UnlockBeforeWrite,
        Self::BreakLockUnfenced,
        Self::AckBeforeSync,
        Self::PointerBeforeTarget,
        Self::SiblingBeforeSplit,
        Self::FreeBeforeUnlink,
        Self::NoGenerationCheck,
        Self::NoWipe,
        Self::NoReadValidation,
        Self::LengthBeforeSync,
        Self::TrustWriteCompletion,
        Self::TrustFlushReply,
        Self::ExtendExpiredKey,
        Self::ExpireBesideWriter,
        Self::CommitPastDeadline,
    ];
}

#[cfg(all(feature = "simulation", debug_assertions))]
thread_local!(static ACTIVE: std::cell::Cell<Option<Bug>> = const { std::cell::Cell::new(None) });

#[cfg(all(feature = "simulation", debug_assertions))]
impl Bug {
    /// Switches one bug, or none, on for this thread.
    pub fn set(bug: Option<Self>) {
        ACTIVE.set(bug);
    }

    /// Whether to break the rule.
    pub fn is_on(self) -> bool {
        ACTIVE.get() == Some(self)
    }
}

#[cfg(not(all(feature = "simulation", debug_assertions)))]
impl Bug {
    /// Whether to break the rule: never, in this build.
    #[inline(always)]
    pub const fn is_on(self) -> bool {
        false
    }
}
