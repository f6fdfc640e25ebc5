//! The lock of a node's place: a word in a table, taken by CAS.
//!
//! A lock is released by the record that changes its node, or else when it is dropped. Nobody ever breaks
//! one: if its holder dies, the memory server fences the holder and then frees it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use async_recursion::async_recursion as boxed;
use farleaf_common::{Mark, Result};
use farleaf_fabric::{Batch, InFlight, Role, Verb};
use farleaf_layout::{EPOCH_BYTES, Epochs, LockToken, NODE_BYTES, NodeRef, RecordWriter, Stamp, word_at};

use crate::op::Op;
use crate::session::Session;

/// Where a lock batch puts what is not part of the node.
const LOCK_WORD_AT: usize = NODE_BYTES;
const EPOCHS_AT: usize = NODE_BYTES + 8;

const _: () = assert!(EPOCHS_AT + EPOCH_BYTES <= Role::Leaf.bytes());

/// The lock of a node's place.
pub struct Lock<'a> {
    op: Op<'a>,
    session: Arc<Session>,
    offset: u64,
    token: LockToken,
    held: AtomicBool,
    /// The CAS is under way, so whether the lock is held cannot be known.
    in_doubt: bool,
}

impl Lock<'_> {
    /// Takes in the word that the CAS found.
    #[inline]
    pub fn is_won(&mut self, found: u64) -> bool {
        (self.in_doubt, *self.held.get_mut()) = (false, found == 0);
        found == 0
    }

    /// Takes in the batch of [`Op::bid_with_epochs`]. `None` unless the node may be written now.
    #[inline]
    pub fn epochs_if_won(&mut self, batch: &Batch) -> Option<Epochs> {
        self.is_won(word_at(batch.bytes(), LOCK_WORD_AT))
            .then(|| settled_epochs(&batch.bytes()[EPOCHS_AT..]))?
    }

    /// Starts this node's part of a record, which releases the lock at its end.
    #[inline]
    pub fn begin(&self, record: &mut RecordWriter<'_>, follows: Stamp) {
        assert!(self.held.swap(false, Relaxed), "only a held lock can write");
        record.locked(self.offset, self.token, follows);
    }
}

impl Drop for Lock<'_> {
    #[inline]
    fn drop(&mut self) {
        if !*self.held.get_mut() && !self.in_doubt {
            return;
        }
        match self.op.buffer(Role::Verify) {
            Ok(mut batch) if !self.in_doubt => {
                batch.bytes_mut()[..8].fill(0);
                batch.push(Verb::Write { remote: self.session.map.lock(self.offset), local: 0, len: 8 });
                self.op.count(&batch);
                drop(InFlight::post(&*self.session.link, batch));
            }
            // The server frees the locks of a session that ends.
            _ => self.session.close(),
        }
    }
}

/// The epochs, unless writers must wait for a snapshot's cut.
#[inline]
pub fn settled_epochs(bytes: &[u8]) -> Option<Epochs> {
    let epochs = Epochs::parse(bytes).filter(|epochs| !epochs.cutting);
    if epochs.is_none() {
        Mark::SnapshotCut.hit();
    }
    epochs
}

impl<'a> Op<'a> {
    /// Adds a CAS of the lock word of `node` to `batch`. The old word will be at `local`.
    #[inline]
    pub(super) fn bid(
        &self,
        session: &Arc<Session>,
        node: NodeRef,
        batch: &mut Batch,
        local: usize,
    ) -> Lock<'a> {
        let (offset, token) = (node.offset(), session.new_token());
        batch.push(Verb::CompareSwap {
            remote: session.map.lock(offset),
            local,
            expected: 0,
            new: token.word(),
        });
        Lock {
            op: *self,
            session: session.clone(),
            offset,
            token,
            held: AtomicBool::new(false),
            in_doubt: true,
        }
    }

    /// Adds the CAS, and a READ of the epochs under it, to a batch that has room for a whole node before them.
    #[inline]
    pub fn bid_with_epochs(&self, session: &Arc<Session>, node: NodeRef, batch: &mut Batch) -> Lock<'a> {
        let lock = self.bid(session, node, batch, LOCK_WORD_AT);
        batch.push(Verb::Read { remote: session.map.epochs(), local: EPOCHS_AT, len: EPOCH_BYTES });
        lock
    }

    /// Locks a place that holds no node. Only a stale pointer, or the node's burial, can be in the way.
    pub(super) async fn lock_place(&self, session: &Arc<Session>, node: NodeRef) -> Result<Lock<'a>> {
        session.expect_writable()?;
        loop {
            let mut batch = self.buffer(Role::Verify)?;
            let mut lock = self.bid(session, node, &mut batch, 0);
            if lock.is_won(word_at(self.run(session, batch).await?.bytes(), 0)) {
                return Ok(lock);
            }
            self.pause_for_lock(node).await?;
        }
    }

    /// Waits until whoever holds the lock of `node` now has released it, and so has all its changes in place.
    /// It does not take the lock, and does not wait for later holders.
    #[boxed]
    pub async fn outwait_lock_holder(&self, session: &Session, node: NodeRef) -> Result<()> {
        let holder = self.read_lock_word(session, node).await?;
        let mut current = holder;
        while current != 0 && current == holder {
            self.pause_for_lock(node).await?;
            current = self.read_lock_word(session, node).await?;
        }
        Ok(())
    }

    async fn read_lock_word(&self, session: &Session, node: NodeRef) -> Result<u64> {
        let mut batch = self.buffer(Role::Verify)?;
        batch.push(Verb::Read { remote: session.map.lock(node.offset()), local: 0, len: 8 });
        Ok(word_at(self.run(session, batch).await?.bytes(), 0))
    }

    #[boxed]
    pub(super) async fn pause_for_lock(&self, node: NodeRef) -> Result<()> {
        Mark::LockBusy.hit();
        self.pause_for_holder(node).await
    }

    /// Backs off after a read of `node` has failed its checksum.
    pub(super) async fn pause_for_writer(&self, node: NodeRef) -> Result<()> {
        Mark::TornRead.hit();
        self.pause_for_holder(node).await
    }

    /// Backs off, or fails and names the process that holds the node's lock.
    async fn pause_for_holder(&self, node: NodeRef) -> Result<()> {
        if self.deadline.pause(self.runtime()).await {
            return Ok(());
        }
        let session = self.session(node.server()).await?;
        let holder = LockToken::from_word(self.read_lock_word(&session, node).await?);
        let row = match holder {
            Some(holder) => self.read_frontier_row(&session, holder.client_slot()).await?,
            None => None,
        };
        Err(self.timed_out(&match row {
            Some(row) => format!(
                "process {}, which holds the lock of node {:?}; resume or kill it (that is its id in {} pid namespace)",
                row.pid, node.address, if row.is_local_pid { "the memory server's" } else { "its own" }
            ),
            None => {
                format!("node {:?} to be whole and free; if this lasts, run `farleaf check`", node.address)
            }
        }))
    }
}
