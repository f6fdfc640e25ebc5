//! Counters for rarely taken branches.
//!
//! Operators see them as the metric `farleaf_events_total`, so their names must not change. The simulator fails if
//! one stays at zero, which proves that its runs reach each of these branches.

use std::sync::atomic::{AtomicU64, Ordering};

macro_rules! marks {
    ($($(#[$doc:meta])+ $variant:ident = $name:literal,)+) => {
        /// A rare branch.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Mark { $($(#[$doc])+ $variant,)+ }

        impl Mark {
            /// Every mark.
            pub const ALL: &[Self] = &[$(Self::$variant),+];

            /// The mark's name in reports and metrics.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name),+ }
            }
        }
    };
}

marks! {
    /// A read raced a write and failed its checksum.
    TornRead = "torn_read",
    /// A cached path or directory was out of date.
    StaleCache = "stale_cache",
    /// A search followed a right link.
    MovedRight = "moved_right",
    /// A search met a parent's pointer to a node that is gone, and went on from the node before it.
    DeadHint = "dead_hint",
    /// An inner node had no entry at or below the key, so its left neighbour was asked.
    EmptyHint = "empty_hint",
    /// A search waited for a pointer to another server to become durable.
    LinkWait = "link_wait",
    /// An entry with the key's fingerprint held another key.
    FingerprintCollision = "fingerprint_collision",
    /// A lock was held by somebody else.
    LockBusy = "lock_busy",
    /// Several writes of one process shared a lock.
    Combined = "combined",
    /// Writes to several leaves shared a batch and a record.
    MultiLeafWrite = "convoy",
    /// A node had enough free space but no gap that was large enough, and was compacted.
    Compaction = "compaction",
    /// A node split on its own server.
    Split = "split",
    /// A node split onto another server.
    CrossSplit = "cross_split",
    /// A root moved its contents into a new child, so the tree grew by one level.
    RootSplit = "root_split",
    /// A writer found that the root's height had changed since its search.
    RootSplitRace = "root_split_race",
    /// Two nodes of one server merged.
    Merge = "merge",
    /// A node absorbed a frozen one from another server.
    CrossMerge = "cross_merge",
    /// A root absorbed its only child.
    RootCollapse = "root_collapse",
    /// A search met a frozen node and helped to finish its merge.
    MergeRace = "merge_race",
    /// A merge across servers could no longer happen, so its frozen node was made writable again.
    Thaw = "thaw",
    /// A large value was overwritten while it was being read.
    ExtentRace = "extent_race",
    /// A large value went to another server than its leaf's.
    CrossExtent = "cross_extent",
    /// The sweep freed something that nothing pointed to.
    Swept = "swept",
    /// A read waited until what it saw was durable.
    ReadWait = "read_wait",
    /// A writer waited for room in its log ring.
    RingFull = "ring_full",
    /// A client opened a new session with a memory server.
    Reconnect = "reconnect",
    /// The coordinator fenced a connection whose client had opened another.
    ConnectionReplaced = "connection_replaced",
    /// A record waited in its ring for the one that it follows.
    HeldBackRecord = "held_back_record",
    /// A server fenced a client that had fallen silent.
    LeaseExpired = "lease_expired",
    /// A server freed a lock whose holder had gone.
    LockRepair = "lock_repair",
    /// A server redid the last log record of a client that had gone.
    Redo = "redo",
    /// A server replaced its sealed log with new checkpoint files.
    Checkpoint = "checkpoint",
    /// A server did not drain its rings, because its log was over budget or its disk was full.
    Backpressure = "backpressure",
    /// Recovery cut off the end of a log.
    TornTail = "torn_tail",
    /// Start-up removed a file that no manifest names.
    OrphanRemoved = "orphan_removed",
    /// A memory server gave an empty region back.
    RegionReturned = "region_returned",
    /// A writer copied a leaf for a snapshot.
    SnapshotCopy = "snapshot_copy",
    /// A writer waited while a snapshot was being opened.
    SnapshotCut = "snapshot_cut",
    /// Somebody other than its owner resolved an intent.
    IntentResolved = "intent_resolved",
    /// Somebody other than its owner aborted a transaction.
    TransactionAborted = "transaction_aborted",
}

static COUNTS: [AtomicU64; Mark::ALL.len()] = [const { AtomicU64::new(0) }; _];

impl Mark {
    /// Notes that the branch was taken.
    #[cold]
    pub fn hit(self) {
        COUNTS[self as usize].fetch_add(1, Ordering::Relaxed);
        tracing::trace!("{}", self.name());
    }

    /// How often this process has taken the branch.
    pub fn count(self) -> u64 {
        COUNTS[self as usize].load(Ordering::Relaxed)
    }
}
