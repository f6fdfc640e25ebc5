//! Locking a node and reading it, in one round trip: `[CAS lock, READ epochs, READ header, READ entries]`.
//!
//! A lock is released by the record that changes its node, or else when it is dropped. Nobody ever breaks
//! one: if its holder dies, the memory server fences the holder and then frees it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use farleaf_common::{ErrorKind, Mark, Result};
use farleaf_fabric::{Batch, InFlight, Role, Verb};
use farleaf_layout::{
    EPOCH_BYTES, Epochs, Header, LockToken, NODE_BYTES, NodeRef, RecordWriter, Stamp, Target, Unreadable,
    word_at,
};

use super::read::Image;
use super::search::{Miss, Search};
use crate::cache::{Slots, matching};
use crate::op::Op;
use crate::session::Session;

/// Where a lock batch puts what is not part of the node.
const LOCK_WORD_AT: usize = NODE_BYTES;
const EPOCHS_AT: usize = NODE_BYTES + 8;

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
                self.op.meter.inspect(|meter| meter.count(&batch));
                drop(InFlight::post(&*self.session.link, batch));
            }
            // The server frees the locks of a session that ends.
            _ => self.session.close(),
        }
    }
}

/// What to read of a node along with its header.
#[derive(Clone, Copy)]
pub enum Need<'a> {
    Whole,
    /// The entries with these fingerprints.
    Entries(&'a [u16]),
}

/// A locked node with a valid header, and with the entries that were needed.
pub struct Held<'a> {
    pub lock: Lock<'a>,
    pub image: Image,
    pub epochs: Epochs,
    is_whole: bool,
}

impl Held<'_> {
    #[inline]
    pub fn header(&self) -> Header<'_> {
        self.image.whole().header
    }

    #[inline]
    pub fn session(&self) -> &Arc<Session> {
        &self.image.session
    }

    /// Starts this node's part of a record.
    #[inline]
    pub fn begin(&self, record: &mut RecordWriter<'_>) {
        self.lock.begin(record, self.header().stamp);
    }
}

/// Why a node was not locked.
pub enum Refusal {
    Busy,
    Gone,
}

impl<'a> Op<'a> {
    /// Posts a CAS of the lock word, ahead of the READs in `batch`.
    #[inline]
    async fn try_lock(
        &self,
        session: &Arc<Session>,
        offset: u64,
        mut batch: Batch,
    ) -> Result<(Option<Lock<'a>>, Batch)> {
        session.expect_writable()?;
        let token = session.new_token();
        let swap = Verb::CompareSwap {
            remote: session.map.lock(offset),
            local: LOCK_WORD_AT,
            expected: 0,
            new: token.word(),
        };
        batch.parts().0.insert(0, swap);
        let mut lock = Lock {
            op: *self,
            session: session.clone(),
            offset,
            token,
            held: AtomicBool::new(false),
            in_doubt: true,
        };
        let batch = self.run(session, batch).await?;
        let won = word_at(batch.bytes(), LOCK_WORD_AT) == 0;
        (lock.in_doubt, lock.held) = (false, AtomicBool::new(won));
        Ok((won.then_some(lock), batch))
    }

    /// Locks a place that holds no node. Only a stale pointer, or the node's burial, can be in the way.
    pub(super) async fn lock_place(&self, session: &Arc<Session>, node: NodeRef) -> Result<Lock<'a>> {
        loop {
            match self.try_lock(session, node.offset(), self.buffer(Role::Verify)?).await?.0 {
                Some(lock) => return Ok(lock),
                None => self.pause_for_lock(node).await?,
            }
        }
    }

    /// One try at locking `node` and reading what is needed of it.
    #[inline]
    pub(super) async fn try_hold(
        &self,
        node: NodeRef,
        need: Need<'_>,
        role: Role,
    ) -> Result<Result<Held<'a>, Refusal>> {
        loop {
            let mut image = self.blank_image(node, role).await?;
            self.await_room(&image.session, self.geometry().record_bytes_max()).await?;
            let guess = if let Need::Entries(fingerprints) = need {
                self.cached_slots(node, fingerprints)
            } else {
                None
            };
            let (guessed, header_bytes) = guess.unwrap_or((Slots::new(), self.geometry().node_bytes));
            image.batch.push(Verb::Read {
                remote: image.session.map.epochs(),
                local: EPOCHS_AT,
                len: EPOCH_BYTES,
            });
            image.want(std::iter::once(0..header_bytes).chain(guessed.iter().map(|slot| slot.range())));

            let (lock, batch) = self.try_lock(&image.session, node.offset(), image.batch).await?;
            let Some(lock) = lock else { return Ok(Err(Refusal::Busy)) };
            let image = Image { batch, ..image };
            let Some(epochs) =
                Epochs::parse(&image.batch.bytes()[EPOCHS_AT..]).filter(|epochs| !epochs.cutting)
            else {
                Mark::SnapshotCut.hit();
                drop(lock);
                self.pause(&"a snapshot to open").await?;
                continue;
            };
            let is_whole = header_bytes == self.geometry().node_bytes;
            let has_enough = match (image.parse_header(header_bytes), need) {
                (Err(Unreadable::Gone), _) => return Ok(Err(Refusal::Gone)),
                (Ok(header), Need::Entries(fingerprints)) if !is_whole => {
                    self.cluster.cache.note(&header);
                    matching(header.slots(), fingerprints).iter().all(|slot| guessed.contains(slot))
                }
                _ => false,
            };
            let held = Held { lock, image, epochs, is_whole: false };
            return match (has_enough, is_whole) {
                (true, _) => Ok(Ok(held)),
                (false, true) => self.accept_whole(held).map(Ok),
                (false, false) => Box::pin(self.read_rest(held)).await.map(Ok),
            };
        }
    }

    /// Reads all of a held node, unless that has been done.
    pub(super) async fn read_rest(&self, mut held: Held<'a>) -> Result<Held<'a>> {
        if held.is_whole {
            return Ok(held);
        }
        held.image.want(Some(0..self.geometry().node_bytes));
        held.image = self.fetch(held.image).await?;
        self.accept_whole(held)
    }

    fn accept_whole(&self, held: Held<'a>) -> Result<Held<'a>> {
        self.cluster.cache.note(&held.image.parse().map_err(|_| damaged(held.image.node))?.header);
        Ok(Held { is_whole: true, ..held })
    }

    /// Locks one particular node. `None` if it is gone.
    pub(super) async fn hold(&self, node: NodeRef) -> Result<Option<Held<'a>>> {
        loop {
            match self.try_hold(node, Need::Whole, Role::Verify).await? {
                Ok(held) => return Ok(Some(held)),
                Err(Refusal::Gone) => return Ok(None),
                Err(Refusal::Busy) => self.pause_for_lock(node).await?,
            }
        }
    }

    /// Locks the node at `height` that covers `target`, and reads all of it. `None` if the tree is not that tall.
    pub(super) async fn hold_covering(&self, height: u8, target: Target<'_>) -> Result<Option<Held<'a>>> {
        match self.search(height, target).await? {
            Some(mut search) => {
                self.hold_searched(
                    &mut search,
                    Need::Whole,
                    if height == 0 { Role::Leaf } else { Role::Parent },
                )
                .await
            }
            None => Ok(None),
        }
    }

    #[inline]
    pub(super) async fn hold_searched(
        &self,
        search: &mut Search<'_>,
        need: Need<'_>,
        role: Role,
    ) -> Result<Option<Held<'a>>> {
        loop {
            let (miss, session) = match self.try_hold(search.node, need, role).await? {
                Ok(held) => match search.inspect_shape(&held.header().shape) {
                    Ok(()) => return Ok(Some(held)),
                    Err(miss) => (miss, Some(held.session().clone())),
                },
                Err(Refusal::Gone) => (Miss::Gone, None),
                Err(Refusal::Busy) => {
                    Box::pin(self.pause_for_lock(search.node)).await?;
                    continue;
                }
            };
            if !search.turn(miss, session.as_deref()).await? {
                return Ok(None);
            }
        }
    }

    async fn pause_for_lock(&self, node: NodeRef) -> Result<()> {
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
        let mut batch = self.buffer(Role::Verify)?;
        batch.push(Verb::Read { remote: session.map.lock(node.offset()), local: 0, len: 8 });
        let holder = LockToken::from_word(word_at(self.run(&session, batch).await?.bytes(), 0));
        let row = match holder {
            Some(holder) => self.read_board(&session, holder.seat()).await?,
            None => None,
        };
        Err(self.timed_out(&match row {
            Some(row) => format!(
                "process {}, which holds the lock of node {:?}; resume or kill it",
                row.pid, node.address
            ),
            None => {
                format!("node {:?} to be whole and free; if this lasts, run `farleaf check`", node.address)
            }
        }))
    }
}

/// Nobody writes a locked node, so it cannot be torn.
pub(super) fn damaged(node: NodeRef) -> farleaf_common::Error {
    ErrorKind::Corrupt.because(format_args!(
        "node {:?} fails its checksum under its lock; run `farleaf check`",
        node.address
    ))
}
