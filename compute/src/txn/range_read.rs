//! Reading a range of keys in a transaction: the stored entries, merged with the transaction's own writes.

use std::ops::Bound;

use async_recursion::async_recursion as boxed;
use farleaf_common::Result;
use farleaf_common::protocol::coordinator::TreeRef;
use farleaf_layout::{Address, NodeRef, Stored, StoredBuf, TreeId, Value};

use super::WriteSet;
use super::draft::{Draft, load, unless_expired};
use super::read_set::{RangeDigest, RangeRead};
use crate::btree::Cursor;
use crate::key_range::KeyRange;
use crate::kv::{Item, Page, PageRequest, Reserve, Row, Store, Summary};
use crate::remote::retry;

impl Draft {
    /// Reads rows until there are enough, or `reserve` refuses one. The part of the range that was covered joins the
    /// read set, so a key that appears there before the commit is a conflict.
    #[boxed]
    pub async fn read_page<'c>(
        &'c mut self,
        store: Store<'c>,
        request: PageRequest,
        with_collections: bool,
        reserve: &'c mut dyn Reserve,
    ) -> Result<Page> {
        let PageRequest { mut range, is_reverse, rows_max, with_values } = request;
        if range.is_empty() || rows_max == 0 {
            return Ok(Page::default());
        }
        self.check_read_limit()?;
        let tree = store.tree.reference;
        let mut own_writes = writes_in(&self.writes, tree, &range, is_reverse).peekable();
        let (mut rows, mut digest, mut refused) = (Vec::new(), RangeDigest::default(), None);
        let mut cursor = Cursor::new(range.clone(), is_reverse, None);
        (cursor.entries_wanted, cursor.leaf_versions) = (Some(rows_max), Some(Vec::new()));
        let mut has_entry = cursor.advance(store.tree).await?;
        while rows.len() < rows_max {
            // The next key is the cursor's or that of the next own write, whichever comes first. It may be both.
            let stored_key = has_entry.then(|| cursor.entry().key.to_vec());
            let comes_first = |key: &[u8]| {
                stored_key
                    .as_deref()
                    .is_none_or(|stored| if is_reverse { key >= stored } else { key <= stored })
            };
            let written = own_writes.next_if(|(key, _)| comes_first(key));
            let Some(key) = written.map(|(key, _)| key.to_vec()).or(stored_key.clone()) else { break };
            let is_stored = stored_key.as_ref() == Some(&key);
            let (stored, now_ms) =
                if is_stored { settle(store, &key, cursor.entry().stored).await? } else { (None, None) };
            let now_ms = now_ms
                .map(|now_ms| self.reads.deadlines.last_live_ms(&(tree, key.clone())).unwrap_or(now_ms));
            let stored = stored.as_ref().map(StoredBuf::get);
            let summary = match written {
                Some((_, item)) => unless_expired(store, item).map(Summary::of),
                None => store.summary_of(&key, stored, now_ms)?,
            };
            let summary = summary.filter(|found| with_collections || !found.attributes.is_collection());
            if summary.is_some_and(|summary| reserve(Row::memory_bytes(&key, summary, with_values)).is_err())
            {
                refused = Some(key);
                break;
            }
            digest.add(&key, stored);
            if let Some(summary) = summary {
                if written.is_none() {
                    self.reads.deadlines.add(tree, &key, summary.attributes);
                }
                let value = match written {
                    _ if !with_values => Some(Vec::new()),
                    Some((_, item)) => item.as_ref().map(|item| item.value.clone()),
                    None => load(store, &key, stored, now_ms).await?.map(|item| item.value),
                };
                rows.extend(value.map(|value| Row { key, summary, value }));
            }
            if is_stored {
                cursor.entries_wanted = Some(rows_max - rows.len());
                has_entry = rows.len() < rows_max && cursor.advance(store.tree).await?;
            }
        }
        drop(own_writes);
        // Only the part of the range that was covered has to stay the same.
        if let Some(Row { key: last, .. }) = rows.last().filter(|_| rows.len() == rows_max) {
            range = if is_reverse { range.intersect(last..) } else { range.intersect(..=last) };
        }
        if let Some(next) = &refused {
            let above = (Bound::Excluded(next), Bound::Unbounded);
            range = if is_reverse { range.intersect(above) } else { range.intersect(..next) };
        }
        let leaf_versions = cursor.leaf_versions.unwrap_or_default();
        self.reads.ranges.push(RangeRead { tree, range, digest, leaf_versions });
        Ok(Page { rows, is_cut_short: refused.is_some() })
    }
}

/// The writes in a range, which must not be empty. It is lazy, since the caller may want only the first.
fn writes_in<'w>(
    writes: &'w WriteSet,
    tree: TreeRef,
    range: &KeyRange,
    is_reverse: bool,
) -> impl Iterator<Item = (&'w [u8], &'w Option<Item>)> + use<'w> {
    // The map is ordered by tree first, so a range with no end stops at the lowest possible key of the next tree.
    let next_tree = TreeRef {
        id: TreeId(tree.id.0 + 1),
        root: NodeRef { address: Address::DEFAULT_ROOT, generation: 0 },
    };
    let end = range.end.clone().map_or((next_tree, Vec::new()), |end| (tree, end));
    let mut inside = writes.range((tree, range.start.clone())..end);
    std::iter::from_fn(move || if is_reverse { inside.next_back() } else { inside.next() })
        .map(|((_, key), item)| (&key[..], item))
}

/// What [`Store::lookup`] would give for an entry that the cursor has read: its bytes, and the time by which to judge
/// its deadline. Only an intent or an expired value is read again.
async fn settle(
    store: Store<'_>,
    key: &[u8],
    stored: Stored<'_>,
) -> Result<(Option<StoredBuf>, Option<u64>)> {
    let expires_ms = Value::parse(stored).and_then(|value| value.expires_ms);
    let now_ms = expires_ms.map(|_| store.tree.request.runtime().wall_ms());
    if stored.form.is_intent() || store.has_expired(expires_ms, now_ms) {
        let settled = retry!(store.tree.request, store.lookup(key).await)?;
        Ok((settled.stored().map(StoredBuf::from), settled.now_ms))
    } else {
        Ok((Some(stored.into()), now_ms))
    }
}
