//! What a transaction has read, and the check that all of it was true at one moment.
//!
//! Finding the same values again is not enough, because they are read one after another: a key could change and
//! change back in between. But if two passes in a row also find the same versions, then nothing was written between
//! the end of the first and the start of the second. The transaction's own reads are the first pass.

use std::collections::BTreeMap;

use farleaf_common::protocol::coordinator::TreeRef;
use farleaf_common::{Bug, Result};
use farleaf_layout::{Stored, StoredBuf, TransactionId, checksum};
use futures_util::future::try_join_all;

use super::{READS_IN_FLIGHT, TreeKey, WriteSet, conflict};
use crate::btree::{Cursor, Tree, Version};
use crate::intents;
use crate::key_range::KeyRange;
use crate::kv::Attributes;
use crate::remote::retry;

const PASSES_MAX: usize = 8;

#[derive(Default)]
pub struct ReadSet {
    pub keys: BTreeMap<TreeKey, KeyRead>,
    pub ranges: Vec<RangeRead>,
    /// The deadlines of the keys that were read as live, alone or in a range. Such a key stays live for the rest of
    /// the transaction. To write it, the transaction must lock it before that deadline, or it could bring back a key
    /// that others have seen expire.
    pub deadlines: LiveDeadlines,
}

#[derive(Default)]
pub struct LiveDeadlines(BTreeMap<TreeKey, u64>);

impl LiveDeadlines {
    /// Notes that `key` was read as live, with these attributes.
    pub fn add(&mut self, tree: TreeRef, key: &[u8], attributes: Attributes) {
        if let Some(expires_ms) = attributes.expires_ms {
            self.0.entry((tree, key.to_vec())).or_insert(expires_ms);
        }
    }

    /// If `key` was read as live with a deadline: a time by which to judge it again, so that it still is.
    pub fn last_live_ms(&self, key: &TreeKey) -> Option<u64> {
        self.0.get(key).map(|expires_ms| expires_ms - 1)
    }

    /// The time before which `key` must be written, if it was read as live with a deadline.
    pub fn write_before_ms(&self, key: &TreeKey) -> Option<u64> {
        self.0.get(key).copied().filter(|_| !Bug::CommitPastDeadline.is_on())
    }
}

pub struct KeyRead {
    /// What the key held. `None` if it was absent.
    pub stored: Option<StoredBuf>,
    pub version: Version,
}

impl KeyRead {
    pub fn stored(&self) -> Option<Stored<'_>> {
        self.stored.as_ref().map(StoredBuf::get)
    }
}

pub struct RangeRead {
    pub tree: TreeRef,
    pub range: KeyRange,
    pub digest: RangeDigest,
    pub leaf_versions: Vec<Version>,
}

/// A hash of the entries of a range, which does not depend on the order in which they were read.
#[derive(Default, PartialEq, Eq)]
pub struct RangeDigest(u64);

impl RangeDigest {
    pub fn add(&mut self, key: &[u8], stored: Option<Stored<'_>>) {
        let hash = |stored: Stored<'_>| checksum(key, checksum(stored.bytes, stored.form.bits().into()));
        self.0 = self.0.wrapping_add(stored.map_or(0, hash));
    }
}

impl ReadSet {
    /// Fails with `Conflict` unless all the reads are still true. Keys in `writes` are left out, since placing an
    /// intent has checked each and keeps it from changing. `own` is the id in those intents.
    pub async fn validate(
        &self,
        tree: Tree<'_>,
        writes: &WriteSet,
        own: Option<TransactionId>,
    ) -> Result<()> {
        let keys: Vec<_> = self.keys.iter().filter(|(key, _)| !writes.contains_key(key)).collect();
        let of_ranges = self.ranges.iter().flat_map(|range| range.leaf_versions.iter().copied());
        let mut previous: Vec<_> = keys.iter().map(|(_, read)| read.version).chain(of_ranges).collect();
        // A transaction that only read one key took effect at that read.
        let needs_no_check = self.ranges.is_empty() && previous.len() <= usize::from(writes.is_empty());
        if needs_no_check || Bug::NoReadValidation.is_on() {
            return Ok(());
        }
        for _ in 0..PASSES_MAX {
            let mut versions = Vec::with_capacity(previous.len());
            for keys in keys.chunks(READS_IN_FLIGHT) {
                let checks =
                    keys.iter().map(|((reference, key), read)| check_key(tree.other(*reference), key, read));
                versions.extend(try_join_all(checks.collect::<Vec<_>>()).await?);
            }
            for range in &self.ranges {
                versions.extend(check_range(tree.other(range.tree), range, own).await?);
            }
            // A pass that read a single key or leaf was of one moment by itself.
            if versions.len() == 1 || versions == previous {
                return Ok(());
            }
            previous = versions;
        }
        Err(conflict("the leaves that it read keep changing"))
    }
}

async fn check_key(tree: Tree<'_>, key: &[u8], read: &KeyRead) -> Result<Version> {
    let found = retry!(tree.request, tree.lookup(key).await)?;
    if without_own_intent(key, found.stored(), None)? != read.stored() {
        return Err(conflict("a key that it read has changed"));
    }
    tree.request.await_reportable(found.session(), found.stamp).await?;
    Ok(found.version())
}

async fn check_range(tree: Tree<'_>, read: &RangeRead, own: Option<TransactionId>) -> Result<Vec<Version>> {
    let (mut digest, mut cursor) = (RangeDigest::default(), Cursor::new(read.range.clone(), false, None));
    cursor.leaf_versions = Some(Vec::new());
    while cursor.advance(tree).await? {
        let entry = cursor.entry();
        digest.add(entry.key, without_own_intent(entry.key, Some(entry.stored), own)?);
    }
    if digest == read.digest {
        Ok(cursor.leaf_versions.unwrap_or_default())
    } else {
        Err(conflict("a range that it read has changed"))
    }
}

/// What a key held before this transaction's own intent, if it has one. Anybody else's intent is a conflict.
fn without_own_intent<'s>(
    key: &[u8],
    stored: Option<Stored<'s>>,
    own: Option<TransactionId>,
) -> Result<Option<Stored<'s>>> {
    let Some(stored) = stored.filter(|stored| stored.form.is_intent()) else { return Ok(stored) };
    let intent = intents::parse(key, stored)?;
    if Some(intent.transaction) == own {
        Ok(intent.old)
    } else {
        Err(conflict("a key that it read is being changed"))
    }
}
