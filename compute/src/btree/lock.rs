//! Node locks. Each node address has a word in its server's lock table, which a client takes with a CAS.
//!
//! The words are outside the nodes because a client with a stale pointer locks before it can learn that the node
//! has been freed, and its CAS must not land in memory that has since become somebody's value.
//!
//! A lock is released by the log record that changes its node, or else when it is dropped. No client ever breaks
//! another's lock: if the holder dies, the memory server fences it and then frees its locks.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use async_recursion::async_recursion as boxed;
use farleaf_common::{Mark, Result};
use farleaf_fabric::{Batch, InFlight, Role, Verb};
use farleaf_layout::{EPOCH_BYTES, Epochs, LockToken, NODE_BYTES, NodeRef, RecordWriter, Stamp, word_at};

use crate::remote::{Request, Session};

/// Where [`NodeLock::push_cas_and_epochs`] puts its results in the local buffer: just past the node.
const LOCK_WORD_AT: usize = NODE_BYTES;
const EPOCHS_AT: usize = NODE_BYTES + 8;

const _: () = assert!(EPOCHS_AT + EPOCH_BYTES <= Role::Leaf.bytes());

/// An attempt to lock a node, and then the lock itself.
pub struct NodeLock<'a> {
    request: Request<'a>,
    session: Arc<Session>,
    node_offset: u64,
    token: LockToken,
    is_held: AtomicBool,
    /// The result of the CAS has not been seen, so the lock may or may not be held.
    is_in_doubt: bool,
}

impl<'a> NodeLock<'a> {
    /// Adds the CAS that locks `node` to `batch`. The word that it finds will be at `local` in the buffer.
    #[inline]
    pub fn push_cas(
        request: &Request<'a>,
        session: &Arc<Session>,
        node: NodeRef,
        batch: &mut Batch,
        local: usize,
    ) -> Self {
        let (node_offset, token) = (node.offset(), session.new_lock_token());
        let remote = session.map.lock(node_offset);
        batch.push(Verb::CompareSwap { remote, local, expected: 0, new: token.word() });
        Self {
            request: *request,
            session: session.clone(),
            node_offset,
            token,
            is_held: AtomicBool::new(false),
            is_in_doubt: true,
        }
    }

    /// Adds the CAS, and then a READ of the server's snapshot epochs, which so happens under the lock. Both
    /// results go past the part of the buffer that is left for the node.
    #[inline]
    pub fn push_cas_and_epochs(
        request: &Request<'a>,
        session: &Arc<Session>,
        node: NodeRef,
        batch: &mut Batch,
    ) -> Self {
        let lock = Self::push_cas(request, session, node, batch, LOCK_WORD_AT);
        batch.push(Verb::Read { remote: session.map.epochs(), local: EPOCHS_AT, len: EPOCH_BYTES });
        lock
    }

    /// Records the word that the CAS found, and returns whether the lock is now held.
    #[inline]
    pub fn complete_cas(&mut self, found: u64) -> bool {
        (self.is_in_doubt, *self.is_held.get_mut()) = (false, found == 0);
        found == 0
    }

    /// Completes [`Self::push_cas_and_epochs`]. Returns the epochs if the node may be written now.
    #[inline]
    pub fn complete_cas_and_epochs(&mut self, batch: &Batch) -> Option<Epochs> {
        self.complete_cas(word_at(batch.bytes(), LOCK_WORD_AT))
            .then(|| epochs_if_writable(&batch.bytes()[EPOCHS_AT..]))?
    }

    /// Locks an address that holds no node yet. Only a client with a stale pointer can have the lock, or one that
    /// is still freeing the last node there, so the wait is short.
    pub async fn acquire_unused(
        request: &Request<'a>,
        session: &Arc<Session>,
        node: NodeRef,
    ) -> Result<Self> {
        session.ensure_writable()?;
        loop {
            let mut batch = request.buffer(Role::Verify)?;
            let mut lock = Self::push_cas(request, session, node, &mut batch, 0);
            if lock.complete_cas(word_at(request.round_trip(session, batch).await?.bytes(), 0)) {
                return Ok(lock);
            }
            pause_for_busy_lock(request, node).await?;
        }
    }

    /// Starts this node's part of a log record. The batch that carries the record ends by releasing the lock.
    ///
    /// `follows` is the node's present stamp. The server logs this record only after that one.
    #[inline]
    pub fn hand_to_record(&self, record: &mut RecordWriter<'_>, follows: Stamp) {
        assert!(self.is_held.swap(false, Relaxed), "only a held lock can write");
        record.locked(self.node_offset, self.token, follows);
    }
}

impl Drop for NodeLock<'_> {
    #[inline]
    fn drop(&mut self) {
        if !*self.is_held.get_mut() && !self.is_in_doubt {
            return;
        }
        match self.request.buffer(Role::Verify) {
            Ok(mut batch) if !self.is_in_doubt => {
                batch.bytes_mut()[..8].fill(0);
                batch.push(Verb::Write { remote: self.session.map.lock(self.node_offset), local: 0, len: 8 });
                self.request.count(&batch);
                drop(InFlight::post(&*self.session.link, batch));
            }
            // A blind unlock could free somebody else's lock. Ending the session makes the server free only ours.
            _ => self.session.close(),
        }
    }
}

/// The server's snapshot epochs, or `None` while it holds writers back to open a snapshot.
#[inline]
pub fn epochs_if_writable(bytes: &[u8]) -> Option<Epochs> {
    let epochs = Epochs::parse(bytes).filter(|epochs| !epochs.is_opening_snapshot);
    if epochs.is_none() {
        Mark::SnapshotCut.hit();
    }
    epochs
}

/// Waits until whoever holds the lock of `node` now has released it, and so has all its changes in place. It does
/// not take the lock, and does not wait for later holders.
#[boxed]
pub async fn await_current_holder(request: &Request<'_>, session: &Session, node: NodeRef) -> Result<()> {
    let holder = read_lock_word(request, session, node).await?;
    let mut current = holder;
    while current != 0 && current == holder {
        pause_for_busy_lock(request, node).await?;
        current = read_lock_word(request, session, node).await?;
    }
    Ok(())
}

async fn read_lock_word(request: &Request<'_>, session: &Session, node: NodeRef) -> Result<u64> {
    let mut batch = request.buffer(Role::Verify)?;
    batch.push(Verb::Read { remote: session.map.lock(node.offset()), local: 0, len: 8 });
    Ok(word_at(request.round_trip(session, batch).await?.bytes(), 0))
}

/// Backs off after a failed attempt to lock `node`.
#[boxed]
pub async fn pause_for_busy_lock(request: &Request<'_>, node: NodeRef) -> Result<()> {
    Mark::LockBusy.hit();
    pause_for_lock_holder(request, node).await
}

/// Backs off after a read of `node` has failed its checksum.
pub async fn pause_after_torn_read(request: &Request<'_>, node: NodeRef) -> Result<()> {
    Mark::TornRead.hit();
    pause_for_lock_holder(request, node).await
}

/// Backs off. Once the request's time is up, it fails with an error that names the process that has the lock.
async fn pause_for_lock_holder(request: &Request<'_>, node: NodeRef) -> Result<()> {
    if request.deadline.pause(request.runtime()).await {
        return Ok(());
    }
    let session = request.session(node.server()).await?;
    let holder = LockToken::from_word(read_lock_word(request, &session, node).await?);
    let row = match holder {
        Some(holder) => request.read_frontier_row(&session, holder.client_slot()).await?,
        None => None,
    };
    Err(request.timed_out(&match row {
        Some(row) => format!(
            "process {}, which holds the lock of node {:?}; resume or kill it (that is its id in {} pid namespace)",
            row.pid,
            node.address,
            if row.is_local_pid { "the memory server's" } else { "its own" }
        ),
        None => format!("node {:?} to be whole and free; if this lasts, run `farleaf check`", node.address),
    }))
}
