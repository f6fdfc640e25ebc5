//! Locking a node and reading it, in one round trip: `[CAS lock, READ epochs, READ header, READ entries]`.
//!
//! A lock is released by the record that changes its node, or else when it is dropped. Nobody ever breaks
//! one: if its holder dies, the memory server fences the holder and then frees it.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use async_recursion::async_recursion as boxed;
use farleaf_common::{ErrorKind, Mark, Result};
use farleaf_fabric::{Batch, InFlight, Role, Verb};
use farleaf_layout::{
    EPOCH_BYTES, Epochs, Header, LockToken, NODE_BYTES, NodeRef, RecordWriter, Slot, Stamp, Target,
    Unreadable, word_at,
};
use smallvec::SmallVec;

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
    /// Takes in the word that the CAS found.
    #[inline]
    fn is_won(&mut self, found: u64) -> bool {
        (self.in_doubt, *self.held.get_mut()) = (false, found == 0);
        found == 0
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
    /// Somebody has the lock, or a snapshot is being opened.
    Busy,
    Gone,
}

/// The parts of a leaf that some keys need, by the cache's word.
pub struct Wanted {
    pub node: NodeRef,
    fingerprints: SmallVec<[u16; 4]>,
    slots: Slots,
    header_bytes: usize,
}

/// The parts of a node to read: the start of it, and some entries.
fn parts(header_bytes: usize, slots: &[Slot]) -> impl Iterator<Item = Range<usize>> + Clone {
    std::iter::once(0..header_bytes).chain(slots.iter().map(|slot| slot.range()))
}

/// Whether `read` has every entry that `header` lists for these fingerprints.
#[inline]
fn has_all(header: &Header<'_>, fingerprints: &[u16], read: &[Slot]) -> bool {
    matching(header.slots(), fingerprints).iter().all(|slot| read.contains(slot))
}

/// The epochs, unless writers must wait for a snapshot's cut.
#[inline]
fn settled_epochs(bytes: &[u8]) -> Option<Epochs> {
    Epochs::parse(bytes).filter(|epochs| !epochs.cutting)
}

impl<'a> Op<'a> {
    /// Adds a CAS of the lock word of `node` to `batch`. The old word will be at `local`.
    #[inline]
    fn bid(&self, session: &Arc<Session>, node: NodeRef, batch: &mut Batch, local: usize) -> Lock<'a> {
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

    /// One try at locking `node` and reading what is needed of it.
    pub(super) async fn try_hold(
        &self,
        node: NodeRef,
        need: Need<'_>,
        role: Role,
    ) -> Result<Result<Held<'a>, Refusal>> {
        let node_bytes = self.geometry().node_bytes;
        let mut image = self.blank_image(node, role).await?;
        image.session.expect_writable()?;
        self.await_room(&image.session, self.geometry().record_bytes_max()).await?;
        let guess =
            if let Need::Entries(fingerprints) = need { self.cached_slots(node, fingerprints) } else { None };
        let (guessed, header_bytes) = guess.unwrap_or((Slots::new(), node_bytes));
        let mut lock = self.bid(&image.session, node, &mut image.batch, LOCK_WORD_AT);
        image.batch.push(Verb::Read {
            remote: image.session.map.epochs(),
            local: EPOCHS_AT,
            len: EPOCH_BYTES,
        });
        image.want(parts(header_bytes, &guessed));

        image.batch = self.run(&image.session, image.batch).await?;
        if !lock.is_won(word_at(image.batch.bytes(), LOCK_WORD_AT)) {
            return Ok(Err(Refusal::Busy));
        }
        let Some(epochs) = settled_epochs(&image.batch.bytes()[EPOCHS_AT..]) else {
            Mark::SnapshotCut.hit();
            return Ok(Err(Refusal::Busy));
        };
        let has_enough = match (image.parse_header(header_bytes), need) {
            (Err(Unreadable::Gone), _) => return Ok(Err(Refusal::Gone)),
            (Ok(header), Need::Entries(fingerprints)) if header_bytes < node_bytes => {
                self.cluster.cache.note(&header);
                has_all(&header, fingerprints, &guessed)
            }
            _ => false,
        };
        let mut held = Held { lock, image, epochs, is_whole: false };
        if header_bytes == node_bytes {
            self.accept_whole(&mut held)?;
        } else if !has_enough {
            self.read_rest(&mut held).await?;
        }
        Ok(Ok(held))
    }

    /// What to read of a leaf for `keys`, if the cache knows.
    pub(super) fn wanted<'k>(&self, node: NodeRef, keys: impl Iterator<Item = &'k [u8]>) -> Option<Wanted> {
        let fingerprints: SmallVec<_> = keys.map(|key| self.geometry().fingerprint(key)).collect();
        let (slots, header_bytes) = self.cached_slots(node, &fingerprints)?;
        Some(Wanted { node, fingerprints, slots, header_bytes })
    }

    /// One try at locking many leaves of one server, in one batch. A leaf is held only if its lock was free,
    /// the cache was right about it, and the batch had room for it.
    pub(super) async fn try_hold_many(
        &self,
        session: &Arc<Session>,
        wanted: &[&Wanted],
    ) -> Result<Vec<Option<Held<'a>>>> {
        session.expect_writable()?;
        self.await_room(session, self.geometry().record_bytes_max()).await?;
        let (mut batch, mut end) = (self.buffer(Role::Scan)?, EPOCH_BYTES);
        let mut bids = Vec::with_capacity(wanted.len());
        for wanted in wanted {
            let parts = parts(wanted.header_bytes, &wanted.slots);
            if end + 8 + parts.clone().map(|part| part.len()).sum::<usize>() > Role::Scan.bytes() {
                break;
            }
            bids.push((self.bid(session, wanted.node, &mut batch, end), end));
            end += 8;
            for part in parts {
                batch.push(Verb::Read {
                    remote: wanted.node.offset() + part.start as u64,
                    local: end,
                    len: part.len(),
                });
                end += part.len();
            }
        }
        // Last, so that it is read under every one of the locks.
        batch.push(Verb::Read { remote: session.map.epochs(), local: 0, len: EPOCH_BYTES });
        let batch = self.run(session, batch).await?;
        let epochs = settled_epochs(batch.bytes());
        let hold = |((mut lock, at), wanted): ((Lock<'a>, usize), &&Wanted)| {
            let is_won = lock.is_won(word_at(batch.bytes(), at));
            let epochs = epochs.filter(|_| is_won)?;
            let mut image =
                Image { session: session.clone(), node: wanted.node, batch: self.buffer(Role::Leaf).ok()? };
            let mut fetched = &batch.bytes()[at + 8..];
            for part in parts(wanted.header_bytes, &wanted.slots) {
                image.batch.bytes_mut()[part.clone()].copy_from_slice(fetched.split_off(..part.len())?);
            }
            let header = image.parse_header(wanted.header_bytes).ok()?;
            self.cluster.cache.note(&header);
            has_all(&header, &wanted.fingerprints, &wanted.slots).then_some(Held {
                lock,
                image,
                epochs,
                is_whole: false,
            })
        };
        Ok(bids.into_iter().zip(wanted).map(hold).collect())
    }

    /// Reads all of a held node, unless that has been done.
    #[boxed]
    pub(super) async fn read_rest(&self, held: &mut Held<'a>) -> Result<()> {
        if !held.is_whole {
            let mut whole = Image {
                batch: self.buffer(Role::Verify)?,
                session: held.session().clone(),
                node: held.image.node,
            };
            whole.want(Some(0..self.geometry().node_bytes));
            held.image = self.fetch(whole).await?;
            self.accept_whole(held)?;
        }
        Ok(())
    }

    fn accept_whole(&self, held: &mut Held<'a>) -> Result<()> {
        self.cluster.cache.note(&held.image.parse().map_err(|_| damaged(held.image.node))?.header);
        held.is_whole = true;
        Ok(())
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
                    self.pause_for_lock(search.node).await?;
                    continue;
                }
            };
            if !search.turn(miss, session.as_deref()).await? {
                return Ok(None);
            }
        }
    }

    #[boxed]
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
