//! Turning a log record into one batch of WRITEs: the record into this session's ring, then its changes into place,
//! then its unlocks.
//!
//! The record goes first, so that if the client dies part-way, the server has what it needs to finish the changes. The
//! WRITEs of the changes take their bytes from the record itself, so the two cannot differ.

use std::sync::atomic::Ordering::Relaxed;

use farleaf_common::Bug;
use farleaf_fabric::{Batch, InFlight, Verb};
use farleaf_layout::{NODE_BYTES, Op, Ops, RECORD_HEADER_BYTES, RecordWriter, Stamp};

use super::Session;

impl Session {
    /// Whether this session has posted records that it does not know to be durable.
    pub fn has_unflushed(&self) -> bool {
        self.posted_end() > self.frontiers.get(self.client_slot)
    }

    /// The position in the log ring just past the last record that this session has posted.
    pub fn posted_end(&self) -> u64 {
        let _posting = self.posting.lock();
        self.position.load(Relaxed)
    }

    /// A record's space in the ring can be used again once the record is durable.
    #[inline]
    fn room(&self, position: u64) -> u64 {
        (self.frontiers.get(self.client_slot) + self.map.ring_bytes).saturating_sub(position)
    }

    /// Whether a record of `bytes` fits now. Another thread may take the space before the caller does.
    #[inline]
    pub fn has_ring_space(&self, bytes: usize) -> bool {
        self.room(self.position.load(Relaxed)) >= bytes as u64
    }

    /// Builds and posts a record of at most `bytes_max`. `build` may decline, and then nothing is posted.
    /// The error hands the batch back if the ring has no room. `count` is shown the batch before it is posted.
    ///
    /// A position is assigned and its record posted in one step. The server reads a ring in order, so a position
    /// that was assigned earlier and not yet written would hold up every record after it.
    #[inline]
    pub fn try_post_record(
        &self,
        mut batch: Batch,
        bytes_max: usize,
        count: impl FnOnce(&Batch),
        build: &mut impl FnMut(&mut RecordWriter<'_>) -> bool,
    ) -> Result<Option<(Stamp, InFlight<'_>)>, Batch> {
        let _posting = self.posting.lock();
        let position = self.position.load(Relaxed);
        let room = self.room(position);
        if room < bytes_max as u64 {
            return Err(batch);
        }
        let stamp = Stamp::new(self.client_slot, position);
        let mut record = RecordWriter::new(batch.bytes_mut(), stamp);
        if !build(&mut record) {
            return Ok(None);
        }
        let len = record.finish(self.nonce);
        assert!(len <= bytes_max, "a record of {len} bytes outgrew its bound of {bytes_max}");
        self.push_verbs(&mut batch, position, len);
        self.confirm_writes(&mut batch);
        let next = position + len as u64;
        self.position.store(next, Relaxed);
        // The server drains the ring unasked. Asking at half full is for the reply, which brings the new frontier
        // before the ring fills.
        let half = self.map.ring_bytes / 2;
        if room >= half && room - (len as u64) < half {
            self.frontiers.ask();
        }
        count(&batch);
        // On shared memory, the next record's place was last touched a lap ago, and has left the CPU's cache.
        self.link.prefetch(self.map.ring_parts(self.client_slot, next, len)[0].0, len);
        Ok(Some((stamp, InFlight::post(&*self.link, batch))))
    }

    /// Adds the WRITEs for the record of `len` bytes at the start of the buffer. Wipes and unlocks write zeros, which
    /// are put in the buffer just past the record.
    fn push_verbs(&self, batch: &mut Batch, position: u64, len: usize) {
        let (verbs, bytes) = batch.parts();
        for (remote, part) in self.map.ring_parts(self.client_slot, position, len) {
            if !part.is_empty() {
                verbs.push(Verb::Write { remote, local: part.start, len: part.len() });
            }
        }
        let first_change = verbs.len();
        let (record, zeros) = bytes.split_at_mut(len);
        let (mut zero_bytes, mut unlocks) = (8, smallvec::SmallVec::<[Verb; 4]>::new());
        for op in Ops::new(&record[RECORD_HEADER_BYTES..], self.map.data_bytes()).flatten() {
            match op {
                Op::Locked { offset, .. } => {
                    unlocks.push(Verb::Write { remote: self.map.lock(offset), local: len, len: 8 })
                }
                Op::Write { offset, bytes } => {
                    let local = bytes.as_ptr().addr() - record.as_ptr().addr();
                    verbs.push(Verb::Write { remote: offset, local, len: bytes.len() });
                }
                Op::Zero { offset, len: bytes } => {
                    zero_bytes = zero_bytes.max(bytes);
                    verbs.push(Verb::Write { remote: offset, local: len, len: bytes });
                }
                _ => {}
            }
        }
        debug_assert!(zero_bytes <= NODE_BYTES);
        zeros[..zero_bytes].fill(0);
        if Bug::UnlockBeforeWrite.is_on() {
            verbs.splice(first_change..first_change, unlocks);
        } else {
            verbs.extend(unlocks.iter().copied());
        }
    }
}
