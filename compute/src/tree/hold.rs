//! Locking a node and reading it, in one round trip: `[CAS lock, READ epochs, READ header, READ entries]`.

use std::ops::Range;
use std::sync::Arc;

use async_recursion::async_recursion as boxed;
use farleaf_common::{ErrorKind, Result};
use farleaf_fabric::{Role, Verb};
use farleaf_layout::{EPOCH_BYTES, Epochs, Header, NodeRef, RecordWriter, Slot, Target, Unreadable, word_at};
use smallvec::SmallVec;

use super::lock::{Lock, settled_epochs};
use super::read::{Image, header_bytes_to_read};
use super::search::{Miss, Search};
use crate::cache::{Lead, Routes, Slots, matching};
use crate::op::Op;
use crate::session::Session;

/// Enough for the header of an inner node, unless its fences are long.
fn parent_header_bytes(node_bytes: usize) -> usize {
    (node_bytes / 8).next_multiple_of(8).max(160)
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

impl<'a> Op<'a> {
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
        // A parent mostly gets a key that it does not have, and for that its header is enough.
        let is_hint = role == Role::Parent && matches!(need, Need::Entries(_));
        let blind_bytes = if is_hint { parent_header_bytes(node_bytes) } else { node_bytes };
        let (guessed, header_bytes) = guess.unwrap_or((Slots::new(), blind_bytes));
        let mut lock = self.bid_with_epochs(&image.session, node, &mut image.batch);
        image.want(parts(header_bytes, &guessed));

        image.batch = self.run(&image.session, image.batch).await?;
        let Some(epochs) = lock.epochs_if_won(&image.batch) else { return Ok(Err(Refusal::Busy)) };
        let has_enough = match (image.parse_header(header_bytes), need) {
            (Err(Unreadable::Gone), _) => return Ok(Err(Refusal::Gone)),
            (Ok(header), Need::Entries(fingerprints)) if header_bytes < node_bytes => {
                self.cluster.cache.directories.note(&header);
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
    pub(super) fn wanted<'k>(
        &self,
        routes: &Routes<'_>,
        lead: Lead<'_>,
        keys: impl Iterator<Item = &'k [u8]>,
    ) -> Option<Wanted> {
        let (node, fingerprints): (_, SmallVec<_>) =
            (lead.leaf, keys.map(|key| self.geometry().fingerprint(key)).collect());
        let (slots, header_bytes) = match *fingerprints {
            [only] if let Some(aim) = routes.aim(lead, only) => {
                (aim.slots.iter().collect(), header_bytes_to_read(self.geometry(), aim.header_bytes))
            }
            _ => self.cached_slots(node, &fingerprints)?,
        };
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
            if !has_all(&header, &wanted.fingerprints, &wanted.slots) {
                self.cluster.cache.directories.note(&header);
                return None;
            }
            Some(Held { lock, image, epochs, is_whole: false })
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
        self.cluster
            .cache
            .directories
            .note(&held.image.parse().map_err(|_| damaged(held.image.node))?.header);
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
}

/// Nobody writes a locked node, so it cannot be torn.
pub(super) fn damaged(node: NodeRef) -> farleaf_common::Error {
    ErrorKind::Corrupt.because(format_args!(
        "node {:?} fails its checksum under its lock; run `farleaf check`",
        node.address
    ))
}
