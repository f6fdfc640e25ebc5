//! Gets and puts that the cache alone can aim.
//!
//! These are the tree's reads and writes with every branch taken out. Whatever is not the plain case is
//! declined with nothing changed, and left to those. They are flat on purpose: on shared memory, passing
//! results up through nested futures costs more than the round trips do.

use std::sync::Arc;

use arc_swap::Guard;
use farleaf_common::{Bug, ErrorKind, Result};
use farleaf_fabric::{Batch, Role, Verb};
use farleaf_layout::{Edit, Entry, Form, Header, NodeRef, Patch, Slot, Stored, Target, Value, entry_bytes};
use futures_util::future::join_all;
use smallvec::SmallVec;

use crate::cache::Aim;
use crate::op::Op;
use crate::session::Session;
use crate::tree::{
    Condition, Outcome, Verdict, header_bytes_to_read, is_wanted_by_a_snapshot, shape_after_write,
};
use crate::value::Loaded;
use crate::{Attributes, Item};

/// The header of a typical leaf.
const HEADER_PREFETCH_BYTES: usize = 320;

/// The entry of `key` among the candidates, whose bytes are at their own offsets in `image`.
#[inline(always)]
fn entry_of<'i>(image: &'i [u8], aim: &Aim, key: &[u8]) -> Option<Entry<'i>> {
    for slot in aim.slots.iter() {
        let entry = match Bug::NoChecksum.is_on() {
            true => Entry::parse_unchecked(image, slot),
            false => Entry::parse(image, aim.leaf, slot),
        };
        if entry.as_ref().is_some_and(|entry| entry.key == key && entry.stored.form != Form::CHILD) {
            return entry;
        }
    }
    None
}

#[inline]
fn read_entry(batch: &mut Batch, leaf: NodeRef, slot: Slot, local: usize) {
    batch.push(Verb::Read { remote: leaf.offset() + slot.offset() as u64, local, len: slot.bytes() });
}

impl Op<'_> {
    /// The session may have closed, and then its first batch fails.
    #[inline(always)]
    fn aim(&self, key: &[u8], to_write: bool) -> Option<(Aim, Guard<Option<Arc<Session>>>)> {
        let routes = self.cluster.cache.routes();
        let lead = routes.lead(self.tree.root, key)?;
        let (last, offset) = (self.cluster.last_session(lead.leaf.server()), lead.leaf.offset());
        // On shared memory, this has the leaf's address translated while its directory is fetched.
        let Session { link, map, .. } = &**last.as_ref()?;
        link.prefetch(offset, if to_write { HEADER_PREFETCH_BYTES } else { 8 });
        if to_write {
            link.prefetch(map.lock(offset), 8);
        }
        Some((routes.aim(lead, self.geometry().fingerprint(key))?, last))
    }

    /// Replaces the contents of `out` with the value of `key`, unless it declines.
    pub async fn get_warm(&self, key: &[u8], out: &mut Vec<u8>) -> Option<Attributes> {
        let (aim, session) = self.aim(key, false).filter(|(aim, _)| !aim.slots.is_empty())?;
        let (session, mut batch) = (session.as_ref()?, self.buffer(Role::Leaf).ok()?);
        aim.slots.iter().for_each(|slot| read_entry(&mut batch, aim.leaf, slot, slot.offset()));
        let batch = self.run(session, batch).await.ok()?;
        let Some(Entry { stored, stamp, .. }) = entry_of(batch.bytes(), &aim, key) else {
            // Or else the lookup that follows would try the same again.
            self.cluster.cache.directories.keep(aim.leaf, aim.header_bytes, std::iter::empty());
            return None;
        };
        if stored.form.is_intent() {
            return None;
        }
        if !self.is_safe_to_tell(session, stamp) {
            self.await_safe_to_tell(session, stamp).await.ok()?;
        }
        if stored.form == Form::PLAIN {
            out.clear();
            out.extend_from_slice(stored.bytes);
            return Some(Attributes::default());
        }
        if let Ok(Loaded::Found(attributes)) = self.load(key, stored, None, out).await {
            Some(attributes)
        } else {
            None
        }
    }

    /// Reads the entries of many keys, in one batch for each server. `found` is told of each that validates.
    pub async fn lookup_warm(&self, keys: &[&[u8]], mut found: impl FnMut(usize, &Session, &Entry<'_>)) {
        let mut places = Vec::with_capacity(keys.len());
        self.find_places(keys, |index, leaf, slot| places.push((index, leaf, slot)));
        places.sort_unstable_by_key(|(_, leaf, _)| leaf.server());
        let mut reads = Vec::new();
        for mut places in places.chunk_by(|first, second| first.1.server() == second.1.server()) {
            while !places.is_empty()
                && let Ok(mut batch) = self.buffer(Role::Scan)
            {
                let mut local = 0;
                for &(_, leaf, slot) in places {
                    if local + slot.bytes() > Role::Scan.bytes() {
                        break;
                    }
                    read_entry(&mut batch, leaf, slot, local);
                    local += slot.bytes();
                }
                let batched;
                (batched, places) = places.split_at(batch.verbs().len());
                reads.push(async move {
                    let session = self.session(batched[0].1.server()).await?;
                    self.run(&session, batch).await.map(|batch| (session, batch, batched))
                });
            }
        }
        // A batch that fails settles nothing, and the lookups that follow say why.
        for (session, batch, batched) in join_all(reads).await.into_iter().flatten() {
            let mut bytes = batch.bytes();
            for &(index, leaf, slot) in batched {
                let entry =
                    bytes.split_off(..slot.bytes()).and_then(|bytes| Entry::parse_alone(bytes, leaf, slot));
                if let Some(entry) = entry.as_ref().filter(|entry| entry.key == keys[index]) {
                    found(index, &session, entry);
                }
            }
        }
    }

    /// Starts to load the entries of `keys` into the CPU's cache, on shared memory.
    pub fn expect_reads(&self, keys: &[&[u8]]) {
        self.find_places(keys, |_, leaf, slot| {
            if let Some(session) = &*self.cluster.last_session(leaf.server()) {
                session.link.prefetch(leaf.offset() + slot.offset() as u64, slot.bytes());
            }
        });
    }

    /// Tells `found` of every slot that may hold one of `keys`, with that key's index.
    fn find_places(&self, keys: &[&[u8]], mut found: impl FnMut(usize, NodeRef, Slot)) {
        let routes = self.cluster.cache.routes();
        let leads: SmallVec<[_; 32]> = keys.iter().map(|key| routes.lead(self.tree.root, key)).collect();
        for (index, (&lead, key)) in leads.iter().zip(keys).enumerate() {
            if let Some(aim) = lead.and_then(|lead| routes.aim(lead, self.geometry().fingerprint(key))) {
                aim.slots.iter().for_each(|slot| found(index, aim.leaf, slot));
            }
        }
    }

    /// Stores `item` or deletes the key, if `condition` holds once any intent has been resolved.
    pub async fn store(
        &self,
        key: &[u8],
        condition: &Condition<Stored<'_>>,
        item: Option<&Item<&[u8]>>,
    ) -> Result<Verdict> {
        self.check_write(key, item.copied())?;
        if let (Condition::Settled, Some(item)) = (condition, item)
            && item.attributes == Attributes::default()
            && self.is_inline(*item)
            && (!self.cluster.gathers || self.cluster.convoys.is_alone().await)
            && let Some(outcome) = self.put_warm(key, item.value).await
        {
            let outcome = outcome?;
            return self.acknowledge(&outcome).await.map(|()| outcome.verdict);
        }
        self.store_anyhow(key, *condition, item.copied()).await
    }

    /// Stores a plain inline value, unless it declines. It does if the leaf would have anything to clear up.
    async fn put_warm(&self, key: &[u8], value: &[u8]) -> Option<Result<Outcome>> {
        let (geometry, bytes) = (self.geometry(), entry_bytes(key.len(), value.len()));
        let (aim, session) =
            self.aim(key, true).filter(|(aim, _)| aim.slots.iter().all(|slot| slot.bytes() <= bytes))?;
        let session = session.as_ref().filter(|session| {
            session.expect_writable().is_ok() && session.has_room(geometry.record_bytes_max())
        })?;
        // The old entry is on its way while the batch is made.
        for slot in aim.slots.iter() {
            session.link.prefetch(aim.leaf.offset() + slot.offset() as u64, slot.bytes());
        }
        let _turn = self.cluster.queues.try_turn(aim.leaf)?;

        let (mut batch, header_bytes) =
            (self.buffer(Role::Leaf).ok()?, header_bytes_to_read(geometry, aim.header_bytes));
        let mut lock = self.bid_with_epochs(session, aim.leaf, &mut batch);
        batch.push(Verb::Read { remote: aim.leaf.offset(), local: 0, len: header_bytes });
        aim.slots.iter().for_each(|slot| read_entry(&mut batch, aim.leaf, slot, slot.offset()));
        let batch = self.run(session, batch).await.ok()?;
        let epochs = lock.epochs_if_won(&batch)?;

        let parsed = Header::parse(&batch.bytes()[..header_bytes], aim.leaf);
        let Ok(header) = &parsed else {
            // With no directory, the write that follows reads the whole leaf at once.
            self.cluster.cache.directories.forget(aim.leaf.address);
            return None;
        };
        if header.candidates(geometry.fingerprint(key)) != Some(aim.slots) {
            self.cluster.cache.directories.note(header);
            return None;
        }
        if aim.slots.is_empty() {
            // A new entry mostly goes below the lowest.
            let floor = header.slots().next_back().map_or(geometry.node_bytes, Slot::offset);
            session.link.prefetch(aim.leaf.offset() + floor.saturating_sub(bytes) as u64, bytes);
        }
        let (shape, old) = (&header.shape, entry_of(batch.bytes(), &aim, key));
        let is_plain = shape.height == 0
            && shape.offer.is_none()
            && shape.covers(Target::Key(key))
            && !is_wanted_by_a_snapshot(shape, &epochs)
            && match &old {
                Some(old) => !old.stored.form.is_intent() && !old.stored.may_have_pieces(),
                None => aim.slots.is_empty(),
            };
        if !is_plain {
            return None;
        }
        let replaced =
            old.as_ref().and_then(|old| Value::parse(old.stored)).is_some_and(|old| !self.has_expired(&old));
        let (shape, edits) =
            (shape_after_write(shape, &epochs), [Edit { key, old, new: Some(Stored::plain(value)) }]);
        let mut patch = Patch::new(header, &shape, &edits);
        patch.plan(geometry).ok()?;
        let committed = self.commit_visible(session, |record| {
            self.write_patch(record, &lock, &patch, aim.block);
            true
        });
        match committed.await {
            Ok(stamp) => Some(Ok(Outcome {
                verdict: Verdict::Applied { replaced },
                session: session.clone(),
                stamp: stamp?,
            })),
            Err(error) => (error.kind() != ErrorKind::Unavailable).then_some(Err(error)),
        }
    }
}
