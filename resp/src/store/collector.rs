//! Frees the elements of large collections whose key was deleted, overwritten, flushed or has expired.
//!
//! It relies on no hint from whoever did that, which may have been the library or a server that died. It goes
//! round the owner records, and asks each key whether it still is that collection's head. An id never comes
//! back once it is durably gone, and no writer touches elements without their head. So from then on, any number
//! of servers may delete the elements beside live writers. The owner record goes last.

use std::ops::Bound;
use std::sync::Arc;

use farleaf_compute::engine::{Bucket, Item, KeyRange, NoRoom, PageRequest, Result, Row};

use super::collection::large_id;
use super::elements::{Id, OWNERS, malformed};
use super::view::delete_all;
use super::{DATABASES, Store, all_keys, unlimited};

/// What one look costs while there is no garbage: a read for each.
const OWNERS_PER_LOOK: usize = 128;
/// The form, the id, and two numbers of up to ten bytes.
const HEAD_BYTES_MAX: usize = 1 + 16 + 2 * 10;
const ELEMENTS_PER_STEP: usize = 512;

/// Runs until it is dropped.
pub async fn collect(store: Arc<Store>) {
    let mut after = None;
    loop {
        match look(&store, &mut after).await {
            // Where there was garbage, there may be more.
            Ok(true) => continue,
            Ok(false) => {}
            Err(error) => tracing::debug!(%error, "deleted collections are left for the next round"),
        }
        store.engine.runtime().sleep(store.config.collect_interval).await;
    }
}

/// Checks the next few owners. Returns whether it freed anything.
async fn look(store: &Store, after: &mut Option<Vec<u8>>) -> Result<bool> {
    let start = after.take().map_or(Bound::Unbounded, Bound::Excluded);
    let range = KeyRange::prefix(OWNERS).intersect((start, Bound::Unbounded));
    let request = PageRequest { with_values: true, ..all_keys(range, OWNERS_PER_LOOK) };
    let owners = store.hidden.page(request, unlimited).await?.rows;
    *after = owners.get(OWNERS_PER_LOOK - 1).map(|row| row.key.clone());
    let (mut buckets, mut garbage) = ([const { None }; DATABASES as usize], Vec::new());
    for Row { key: owner_key, value: owner, .. } in &owners {
        let (id, (&database, key)) =
            Id::from_owner_key(owner_key).zip(owner.split_first()).ok_or_else(malformed)?;
        // Looked up afresh: a bucket of that name may have been dropped and created again.
        let bucket = match buckets.get_mut(usize::from(database)).ok_or_else(malformed)? {
            Some(bucket) => bucket,
            unknown => unknown.insert(store.existing_database(database).await?),
        };
        let is_garbage = match bucket {
            Some(bucket)
                if is_head(bucket.observe(key, head_sized).await?.ok().and_then(|(item, _)| item), id) =>
            {
                false
            }
            bucket => confirm(store, id, owner, bucket.as_ref()).await?,
        };
        garbage.extend(is_garbage.then_some(id));
    }
    for &id in &garbage {
        delete_elements(store, id).await?;
    }
    if !garbage.is_empty() {
        // A crash must not bring elements back without their owner record.
        store.engine.flush().await?;
        let keys: Vec<_> = garbage.iter().map(|id| id.owner_key()).collect();
        delete_all(&store.hidden, &keys.iter().map(Vec::as_slice).collect::<Vec<_>>()).await?;
    }
    Ok(!garbage.is_empty())
}

/// A value that is longer than any head is not read. Its key has been given to something else.
fn head_sized(bytes: usize) -> Result<(), NoRoom> {
    if bytes <= HEAD_BYTES_MAX { Ok(()) } else { Err(NoRoom) }
}

fn is_head(item: Option<Item>, id: Id) -> bool {
    item.as_ref().and_then(large_id) == Some(id)
}

/// Whether the collection is gone for good, and was not just being renamed.
async fn confirm(store: &Store, id: Id, owner: &[u8], bucket: Option<&Bucket>) -> Result<bool> {
    let (mut transaction, key) = (store.engine.transaction(), &owner[1..]);
    let record = transaction.get(&store.hidden, &id.owner_key(), unlimited).await?;
    if !matches!(record, Ok(Some(record)) if record.value == owner) {
        return Ok(false);
    }
    if let Some(bucket) = bucket {
        let item = transaction.get(bucket, key, head_sized).await?;
        if item == Ok(None) {
            // It may only have expired, and still be alive to a host whose clock is behind.
            transaction.write(bucket, key, None)?;
        }
        if is_head(item.ok().flatten(), id) {
            return Ok(false);
        }
        bucket.await_durable(transaction.version(bucket, key).expect("the key was just read")).await?;
    }
    match transaction.commit().await {
        Err(error) if error.is_retryable() => Ok(false),
        committed => committed.map(|()| true),
    }
}

async fn delete_elements(store: &Store, id: Id) -> Result<()> {
    let hidden = &store.hidden;
    let mut range = KeyRange::prefix(id.elements());
    loop {
        let rows = hidden.page(all_keys(range.clone(), ELEMENTS_PER_STEP), unlimited).await?.rows;
        let Some(last) = rows.last() else { return Ok(()) };
        range = range.intersect(&last.key..);
        delete_all(hidden, &rows.iter().map(|row| &row.key[..]).collect::<Vec<_>>()).await?;
        tokio::task::yield_now().await;
    }
}
