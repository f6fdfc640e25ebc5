//! Batching the writes that one thread starts together, whatever their leaves.
//!
//! A write yields to its executor once, which lets the thread's other writes join its batch. Whichever of them is
//! polled first after that leads the batch; see [`execute`]. A write that the batch could not apply then goes on
//! by itself.

mod execute;

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::task::Poll;

use crossbeam_utils::CachePadded;
use farleaf_common::Result;
use farleaf_common::protocol::coordinator::TreeRef;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::change::{Change, ChangeBuf};
use super::leaf_queue::leader_cancelled;
use super::plan::ChangeResult;
use crate::btree::Tree;

const THREAD_BATCHERS: usize = 64;
/// A thread whose writes have come one at a time for this long checks for concurrent ones only this often.
const PROBE_EVERY: usize = 32;

/// What a batch did with one change. `None` if it did nothing, and the change is still to be applied.
type BatchResult = Option<Result<ChangeResult>>;

struct PendingWrite {
    tree: TreeRef,
    change: ChangeBuf,
    reply: oneshot::Sender<BatchResult>,
}

/// The batch that a thread's writes can join.
#[derive(Default)]
struct OpenBatch {
    /// Goes up when a batch is opened, and again when its leader takes it. So it is odd while one is open.
    sequence: u64,
    writes: Vec<PendingWrite>,
}

/// One thread's open batch, and its estimate of whether batching is worth a yield.
#[derive(Default)]
struct ThreadBatcher {
    open: Mutex<OpenBatch>,
    /// Whether the last write that checked found others in flight.
    has_concurrent_writes: AtomicBool,
    /// Set while a write has yielded to find that out.
    is_probing: AtomicBool,
    /// How many writes there have been since the last that found others in flight.
    unbatched_count: AtomicUsize,
}

impl ThreadBatcher {
    fn record_concurrency(&self, found_others: bool) {
        self.has_concurrent_writes.store(found_others, Relaxed);
        if found_others {
            self.unbatched_count.store(0, Relaxed);
        }
    }
}

/// A client's batching state. It is split by thread, so that threads do not wait for one another.
pub struct WriteBatcher([CachePadded<ThreadBatcher>; THREAD_BATCHERS]);

impl Default for WriteBatcher {
    fn default() -> Self {
        Self(std::array::from_fn(|_| CachePadded::default()))
    }
}

impl WriteBatcher {
    #[inline]
    fn for_this_thread(&self) -> &ThreadBatcher {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static THREAD: usize = THREADS.fetch_add(1, Relaxed));
        &self.0[THREAD.with(|thread| thread % THREAD_BATCHERS)]
    }

    /// Guesses whether this thread has no other write in flight, in which case the fast path is the better choice.
    ///
    /// Finding out takes a yield, so a thread that has long written one key at a time only does it now and then.
    pub(super) async fn expects_no_other_writes(&self) -> bool {
        let thread = self.for_this_thread();
        if thread.is_probing.load(Relaxed) {
            // Another write has yielded and is waiting to see whether one like this arrives.
            thread.is_probing.store(false, Relaxed);
            thread.record_concurrency(true);
        }
        let unbatched = thread.unbatched_count.load(Relaxed);
        thread.unbatched_count.store(unbatched.wrapping_add(1), Relaxed);
        // Two writes in a row probe, since the last of a group of concurrent writes would see none arrive.
        let should_probe = unbatched < PROBE_EVERY || unbatched % PROBE_EVERY < 2;
        if should_probe && !thread.has_concurrent_writes.load(Relaxed) {
            thread.is_probing.store(true, Relaxed);
            yield_once().await;
            thread.is_probing.store(false, Relaxed);
        }
        !thread.has_concurrent_writes.load(Relaxed)
    }
}

/// A write's chance to lead the batch that it joined. The first member to be polled again takes the batch, so a
/// write whose caller has stopped polling it holds nobody up. If a guard is dropped before anybody has taken the
/// batch, its members are told to go on by themselves.
struct LeaderGuard<'a> {
    open: &'a Mutex<OpenBatch>,
    sequence: Option<u64>,
}

impl LeaderGuard<'_> {
    /// Closes the batch and returns its writes, unless another member has done so.
    #[inline]
    fn take_batch(&mut self) -> Vec<PendingWrite> {
        let Some(sequence) = self.sequence.take() else { return Vec::new() };
        let mut open = self.open.lock();
        if open.sequence != sequence {
            return Vec::new();
        }
        open.sequence += 1;
        std::mem::take(&mut open.writes)
    }
}

impl Drop for LeaderGuard<'_> {
    #[inline]
    fn drop(&mut self) {
        self.take_batch().into_iter().for_each(|write| drop(write.reply.send(None)));
    }
}

/// Applies `change` as part of a batch. `None` if no other write came, or the batch could not apply this one.
pub async fn write(tree: &Tree<'_>, change: Change<'_>) -> BatchResult {
    let join = |writes: &mut Vec<PendingWrite>| {
        let (reply, result) = oneshot::channel();
        writes.push(PendingWrite { tree: tree.reference, change: ChangeBuf::new(change), reply });
        result
    };
    let thread = tree.state.batcher.for_this_thread();
    let (sequence, mut result) = {
        let mut open = thread.open.lock();
        // The write that opens a batch does not copy its change into it yet, since usually no other arrives.
        let result = (open.sequence % 2 == 1).then(|| join(&mut open.writes));
        open.sequence |= 1;
        (open.sequence, result)
    };
    let mut guard = LeaderGuard { open: &thread.open, sequence: Some(sequence) };
    yield_once().await;
    let mut writes = guard.take_batch();
    thread.record_concurrency(result.is_some() || !writes.is_empty());
    if !writes.is_empty() {
        result.get_or_insert_with(|| join(&mut writes));
        execute::execute(tree, writes).await;
    }
    result?.await.unwrap_or_else(|_| Some(Err(leader_cancelled())))
}

async fn yield_once() {
    let mut has_yielded = false;
    let yielding = std::future::poll_fn(|context| {
        if std::mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    });
    yielding.await;
}
