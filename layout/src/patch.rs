//! Changing a few entries of a node in place, while readers that take no lock may be reading it.
//!
//! At most one valid entry may exist for a key, and a group of edits must become visible all at once. So the
//! writes go in this order:
//!
//! 1. Invalidate the entries that are replaced or deleted, by zeroing their checksums.
//! 2. Write the header.
//! 3. Write the new entries.
//!
//! A reader that comes between two steps finds something that does not validate, and tries again.

use std::ops::Range;

use crate::header::{FIXED_BYTES, VOLATILE_END};
use crate::{
    Entry, Geometry, Header, NODE_BYTES, RecordWriter, SLOT_BYTES, SLOTS_MAX, Shape, Slot, Stored, entry,
    entry_bytes,
};

/// One key's change. The keys of a patch are distinct.
#[derive(Clone, Copy, Debug)]
pub struct Edit<'a> {
    /// The key.
    pub key: &'a [u8],
    /// The key's present entry, if it has one.
    pub old: Option<Entry<'a>>,
    /// What the key will hold. `None` deletes it.
    pub new: Option<Stored<'a>>,
}

impl Edit<'_> {
    fn new_bytes(&self) -> Option<usize> {
        self.new.map(|stored| entry_bytes(self.key.len(), stored.bytes.len()))
    }

    /// The old entry's slot, if the new entry has exactly the same size.
    fn kept_slot(&self) -> Option<Slot> {
        self.old.map(|old| old.slot).filter(|slot| Some(slot.bytes()) == self.new_bytes())
    }
}

/// The node has no gap for an entry; it must be compacted or split.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NoRoom;

/// A group of edits to one node, and where their entries go. Call [`Self::plan`], then
/// [`Self::wipe_retired`], then [`Self::write`].
#[derive(Debug)]
pub struct Patch<'a> {
    /// The node's header before the edits.
    pub header: &'a Header<'a>,
    /// Its shape after them.
    pub shape: &'a Shape<'a>,
    edits: &'a [Edit<'a>],
    /// `None` while the directory stays as it is, which is the common case of an update.
    moved: Option<Moved>,
}

#[derive(Debug)]
struct Moved {
    slots: [Slot; SLOTS_MAX],
    count: usize,
    /// For each edit, where its new entry goes.
    places: [Slot; Patch::EDITS_MAX],
}

impl<'a> Patch<'a> {
    /// The most edits in one patch.
    pub const EDITS_MAX: usize = 64;

    /// Edits that have no places yet. `shape` may differ from the header's in anything but its fences.
    #[inline]
    pub fn new(header: &'a Header<'a>, shape: &'a Shape<'a>, edits: &'a [Edit<'a>]) -> Self {
        Self { header, shape, edits, moved: None }
    }

    /// Finds room for the new entries. It takes `&mut self` because a patch is large, and so slow to move.
    #[inline]
    pub fn plan(&mut self, geometry: &Geometry) -> Result<(), NoRoom> {
        let (old, new) = (&self.header.shape, self.shape);
        let stays = (old.epoch, old.previous) == (new.epoch, new.previous)
            && self.edits.iter().all(|edit| edit.kept_slot().is_some());
        if stays { Ok(()) } else { self.move_entries(geometry) }
    }

    fn move_entries(&mut self, geometry: &Geometry) -> Result<(), NoRoom> {
        let blank = Slot::default();
        let moved = self.moved.insert(Moved { slots: [blank; _], count: 0, places: [blank; _] });
        moved.slots.iter_mut().zip(self.header.slots()).for_each(|(copy, slot)| *copy = slot);
        moved.count = self.header.slots().len();
        let moving = || self.edits.iter().filter(|edit| edit.kept_slot().is_none());
        for old in moving().filter_map(|edit| edit.old) {
            moved.remove(old.slot);
        }
        let count = moved.count + moving().filter(|edit| edit.new.is_some()).count();
        let header_end = self.shape.header_bytes(count);
        if count > SLOTS_MAX || moved.slots().last().is_some_and(|lowest| lowest.offset() < header_end) {
            return Err(NoRoom);
        }
        for (index, edit) in self.edits.iter().enumerate() {
            moved.places[index] = match (edit.kept_slot(), edit.new_bytes()) {
                (Some(slot), _) => slot,
                (None, Some(bytes)) => {
                    moved.place(geometry, header_end, geometry.fingerprint(edit.key), bytes)?
                }
                (None, None) => blank,
            };
        }
        Ok(())
    }

    /// The new directory, unless it is the old one.
    pub fn new_slots(&self) -> Option<&[Slot]> {
        self.moved.as_ref().map(Moved::slots)
    }

    /// Adds the writes that invalidate the old entries. A single entry that is overwritten in place needs
    /// none, because a torn read of it fails its checksum.
    pub fn wipe_retired(&self, record: &mut RecordWriter<'_>) {
        if !matches!(self.edits, [only] if only.kept_slot().is_some()) {
            for old in self.edits.iter().filter_map(|edit| edit.old) {
                record.zero(self.header.node.offset() + old.slot.offset() as u64, 8);
            }
        }
    }

    /// Adds the writes of the changed parts of the header, and then of the new entries.
    #[inline]
    pub fn write(&self, record: &mut RecordWriter<'_>) {
        if let Some(moved) = &self.moved {
            return self.write_moved(record, moved);
        }
        let (stamp, place) = (record.stamp(), record.write(self.header.node.offset() + 8, VOLATILE_END - 8));
        let digest = self.write_entries(record);
        self.header.restamp(record.bytes_mut(place), stamp, digest);
    }

    fn write_moved(&self, record: &mut RecordWriter<'_>, moved: &Moved) {
        let (node, stamp) = (self.header.node, record.stamp());
        let parts = self.changed_parts(moved.slots());
        let places = parts.clone().map(|part| record.write(node.offset() + part.start as u64, part.len()));
        let (digest, len) = (self.write_entries(record), parts[1].end);
        // Zeroing a buffer for the largest possible header would take longer than encoding a typical one.
        let header = if len <= 512 { &mut [0; 512][..len] } else { &mut [0; NODE_BYTES][..len] };
        self.shape.encode(header, node, stamp, digest, moved.slots());
        for (part, place) in parts.into_iter().zip(places) {
            record.bytes_mut(place).copy_from_slice(&header[part]);
        }
    }

    /// The parts of the header that must be written: its fixed fields, and its directory from the first slot
    /// that differs. Most inserts only add a slot at the end.
    fn changed_parts(&self, slots: &[Slot]) -> [Range<usize>; 2] {
        let kept = self.header.slots().zip(slots).take_while(|(old, new)| old == *new).count();
        let first_word = (self.shape.slots_start() + kept * SLOT_BYTES) / 8;
        [8..FIXED_BYTES, first_word * 8..self.shape.header_bytes(slots.len())]
    }

    /// Adds the writes of the new entries, and returns the node's new digest.
    #[inline(always)]
    fn write_entries(&self, record: &mut RecordWriter<'_>) -> u64 {
        let (node, stamp, mut digest) = (self.header.node, record.stamp(), self.header.digest);
        for (index, edit) in self.edits.iter().enumerate() {
            digest = digest.wrapping_sub(edit.old.map_or(0, |old| old.check));
            let place = self.moved.as_ref().map(|moved| moved.places[index]).or(edit.kept_slot());
            if let (Some(stored), Some(slot)) = (edit.new, place) {
                let at = record.write(node.offset() + slot.offset() as u64, slot.bytes());
                let check =
                    entry::encode(record.bytes_mut(at), node.seed(slot.offset()), stamp, edit.key, stored);
                digest = digest.wrapping_add(check);
            }
        }
        digest
    }
}

impl Moved {
    fn slots(&self) -> &[Slot] {
        &self.slots[..self.count]
    }

    fn remove(&mut self, slot: Slot) {
        if let Some(index) = self.slots().iter().position(|&other| other == slot) {
            self.slots.copy_within(index + 1..self.count, index);
            self.count -= 1;
        }
    }

    /// Takes the first gap that fits, searching from the node's end. The space next to the header is used
    /// last, because the directory grows into it.
    fn place(
        &mut self,
        geometry: &Geometry,
        header_end: usize,
        fingerprint: u16,
        bytes: usize,
    ) -> Result<Slot, NoRoom> {
        let mut ceiling = geometry.node_bytes;
        for index in 0..=self.count {
            let below = self.slots().get(index).copied();
            if below.map_or(header_end, |slot| slot.range().end) + bytes <= ceiling {
                let slot = Slot::new(fingerprint, ceiling - bytes, bytes);
                self.slots.copy_within(index..self.count, index + 1);
                self.slots[index] = slot;
                self.count += 1;
                return Ok(slot);
            }
            ceiling = below.map_or(0, Slot::offset);
        }
        Err(NoRoom)
    }
}
