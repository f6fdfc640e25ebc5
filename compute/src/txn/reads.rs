//! What a transaction has read, and the check that all of it still stands at one moment.
//!
//! Reading the same values again is not enough, since they are read one by one. If the versions are the
//! same as in the pass before, too, then everything stood throughout the time between the two passes.

use std::collections::BTreeMap;

use farleaf_common::protocol::coordinator::TreeRef;
use farleaf_common::{Bug, Result};
use farleaf_layout::{Stored, StoredBuf, TransactionId, checksum};
use futures_util::future::try_join_all;

use super::{Key, Writes, conflict, intent};
use crate::op::{Op, persist};
use crate::tree::{Cursor, Version};
use crate::{Attributes, KeyRange};

const PASSES_MAX: usize = 8;
const READS_IN_FLIGHT: usize = 64;

#[derive(Default)]
pub struct Reads {
    pub keys: BTreeMap<Key, (Option<StoredBuf>, Version)>,
    pub ranges: Vec<RangeRead>,
    /// The deadlines of the keys that were read as live, alone or in a range. Such a key stays live for the rest
    /// of the transaction. To write it, the transaction must commit before that deadline, or it could bring back a
    /// key that others have seen expire.
    pub deadlines: BTreeMap<Key, u64>,
}

pub struct RangeRead {
    pub tree: TreeRef,
    pub range: KeyRange,
    /// Of the entries, in any order.
    pub digest: u64,
    /// Of the leaves.
    pub versions: Vec<Version>,
}

impl RangeRead {
    pub fn new(tree: TreeRef, range: KeyRange) -> Self {
        Self { tree, range, digest: 0, versions: Vec::new() }
    }

    pub fn add(&mut self, key: &[u8], stored: Option<Stored<'_>>) {
        let digest = |stored: Stored<'_>| checksum(key, checksum(stored.bytes, stored.form.bits().into()));
        self.digest = self.digest.wrapping_add(stored.map_or(0, digest));
    }
}

/// What was there before this transaction's own intent. Anybody else's intent is a conflict.
fn beneath<'s>(
    key: &[u8],
    stored: Option<Stored<'s>>,
    own: Option<TransactionId>,
) -> Result<Option<Stored<'s>>> {
    let Some(stored) = stored.filter(|stored| stored.form.is_intent()) else { return Ok(stored) };
    let intent = intent::parse(key, stored)?;
    if Some(intent.transaction) == own {
        Ok(intent.old)
    } else {
        Err(conflict("a key that it read is being changed"))
    }
}

impl Reads {
    /// Notes that `key` was read as live, with these attributes.
    pub fn note_live(&mut self, tree: TreeRef, key: &[u8], attributes: Attributes) {
        if let Some(expires_ms) = attributes.expires_ms {
            self.deadlines.entry((tree, key.to_vec())).or_insert(expires_ms);
        }
    }

    /// If `key` was read as live with a deadline: a time by which to judge it again, so that it still is.
    pub fn last_live_ms(&self, key: &Key) -> Option<u64> {
        self.deadlines.get(key).map(|expires_ms| expires_ms - 1)
    }

    /// The deadline before which `key` must be written, if it was read as live with one.
    pub fn write_deadline(&self, key: &Key) -> Option<u64> {
        self.deadlines.get(key).copied().filter(|_| !Bug::CommitPastDeadline.is_on())
    }

    /// Checks all that was read and is not among `writes`, whose intents vouch for themselves.
    pub async fn validate(&self, op: Op<'_>, writes: &Writes, own: Option<TransactionId>) -> Result<()> {
        let keys: Vec<_> = self.keys.iter().filter(|(key, _)| !writes.contains_key(key)).collect();
        let of_ranges = self.ranges.iter().flat_map(|range| range.versions.iter().copied());
        let mut before: Vec<_> = keys.iter().map(|(_, (_, version))| *version).chain(of_ranges).collect();
        // With nothing written, a lone read was a moment of its own.
        if before.len() <= usize::from(writes.is_empty()) && self.ranges.is_empty()
            || Bug::NoReadValidation.is_on()
        {
            return Ok(());
        }
        for _ in 0..PASSES_MAX {
            let mut versions = Vec::with_capacity(before.len());
            for keys in keys.chunks(READS_IN_FLIGHT) {
                let checks = keys
                    .iter()
                    .map(|((tree, key), (stored, _))| check_key(op.on(*tree), key, stored.as_ref()));
                versions.extend(try_join_all(checks.collect::<Vec<_>>()).await?);
            }
            for range in &self.ranges {
                versions.extend(check_range(op.on(range.tree), range, own).await?);
            }
            if versions.len() == 1 || versions == before {
                return Ok(());
            }
            before = versions;
        }
        Err(conflict("the leaves that it read keep changing"))
    }
}

async fn check_key(op: Op<'_>, key: &[u8], read: Option<&StoredBuf>) -> Result<Version> {
    let seen = persist!(op, op.lookup(key).await)?;
    if beneath(key, seen.stored(), None)? != read.map(StoredBuf::get) {
        return Err(conflict("a key that it read has changed"));
    }
    op.await_safe_to_tell(&seen.image.session, seen.stamp).await?;
    Ok(seen.version())
}

async fn check_range(op: Op<'_>, read: &RangeRead, own: Option<TransactionId>) -> Result<Vec<Version>> {
    let (mut again, mut cursor) =
        (RangeRead::new(read.tree, KeyRange::default()), Cursor::new(read.range.clone(), false, None));
    cursor.versions = Some(Vec::new());
    while cursor.advance(op).await? {
        let entry = cursor.entry();
        again.add(entry.key, beneath(entry.key, Some(entry.stored), own)?);
    }
    if again.digest == read.digest {
        Ok(cursor.versions.unwrap_or_default())
    } else {
        Err(conflict("a range that it read has changed"))
    }
}
