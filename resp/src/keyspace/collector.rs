//! Frees the rows of large collections whose key was deleted, overwritten, flushed or has expired.
//!
//! Whoever removed the key may have been a library client, or a server that died right afterwards, so the collector
//! relies on no message from it. It goes round the owner records, and checks for each whether the owning key still
//! holds that collection's head.
//!
//! An id is never used again once its head is durably gone, and no writer changes rows without rewriting their head.
//! So from that moment any number of servers may delete the rows, without a transaction. The owner record is deleted
//! last, so that another server finishes the job if this one dies.

use std::ops::Bound;
use std::sync::Arc;

use farleaf_compute::engine::{Bucket, Item, KeyRange, NoRoom, PageRequest, Result, Row};

use super::collection::large_id;
use super::rows::{Id, OWNERS, malformed};
use super::view::delete_all;
use super::{DATABASES, Keyspace, keys_of, unlimited};

/// Each owner costs one read, even while there is no garbage.
const OWNERS_PER_BATCH: usize = 128;
/// The form, the id, and two numbers of up to ten bytes.
const HEAD_BYTES_MAX: usize = 1 + 16 + 2 * 10;
const ROWS_PER_STEP: usize = 512;

/// Runs until it is dropped.
pub async fn collect(keyspace: Arc<Keyspace>) {
    let mut after = None;
    loop {
        match collect_batch(&keyspace, &mut after).await {
            // Where there was garbage, there may be more.
            Ok(true) => continue,
            Ok(false) => {}
            Err(error) => tracing::debug!(%error, "deleted collections are left for the next round"),
        }
        keyspace.engine.runtime().sleep(keyspace.settings.collect_interval).await;
    }
}

/// Checks the owners that follow the key `after`, and moves that on. Returns whether it freed anything.
async fn collect_batch(keyspace: &Keyspace, after: &mut Option<Vec<u8>>) -> Result<bool> {
    let start = after.take().map_or(Bound::Unbounded, Bound::Excluded);
    let range = KeyRange::prefix(OWNERS).intersect((start, Bound::Unbounded));
    let request = PageRequest { with_values: true, ..keys_of(range, OWNERS_PER_BATCH) };
    let owners = keyspace.hidden.page(request, unlimited).await?.rows;
    *after = owners.get(OWNERS_PER_BATCH - 1).map(|row| row.key.clone());
    let (mut buckets, mut garbage) = ([const { None }; DATABASES as usize], Vec::new());
    for Row { key: owner_key, value: owner, .. } in &owners {
        let (id, (&database, key)) =
            Id::from_owner_key(owner_key).zip(owner.split_first()).ok_or_else(malformed)?;
        // The bucket is looked up for each batch, since it may have been dropped and created again.
        let bucket = match buckets.get_mut(usize::from(database)).ok_or_else(malformed)? {
            Some(bucket) => bucket,
            unknown => unknown.insert(keyspace.existing_database(database).await?),
        };
        let is_garbage = match bucket {
            Some(bucket)
                if is_head(bucket.observe(key, head_sized).await?.ok().and_then(|(item, _)| item), id) =>
            {
                false
            }
            bucket => is_gone_for_good(keyspace, id, owner, bucket.as_ref()).await?,
        };
        garbage.extend(is_garbage.then_some(id));
    }
    for &id in &garbage {
        delete_rows(keyspace, id).await?;
    }
    if !garbage.is_empty() {
        // A crash must not bring rows back after their owner record has gone, or nobody would find them.
        keyspace.engine.flush().await?;
        let keys: Vec<_> = garbage.iter().map(|id| id.owner_key()).collect();
        delete_all(&keyspace.hidden, &keys.iter().map(Vec::as_slice).collect::<Vec<_>>()).await?;
    }
    Ok(!garbage.is_empty())
}

/// Refuses to read a value that is too long to be a head, since the key may now hold a huge string.
fn head_sized(bytes: usize) -> Result<(), NoRoom> {
    if bytes <= HEAD_BYTES_MAX { Ok(()) } else { Err(NoRoom) }
}

fn is_head(item: Option<Item>, id: Id) -> bool {
    item.as_ref().and_then(large_id) == Some(id)
}

/// Whether the head is durably gone. The first check read the owner and the key at different moments, so a `RENAME`
/// in between could have misled it. This one reads both in a transaction.
async fn is_gone_for_good(
    keyspace: &Keyspace,
    id: Id,
    owner: &[u8],
    bucket: Option<&Bucket>,
) -> Result<bool> {
    let (mut transaction, key) = (keyspace.engine.transaction(), &owner[1..]);
    let record = transaction.get(&keyspace.hidden, &id.owner_key(), unlimited).await?;
    if !matches!(record, Ok(Some(record)) if record.value == owner) {
        return Ok(false);
    }
    if let Some(bucket) = bucket {
        let item = transaction.get(bucket, key, head_sized).await?;
        if item == Ok(None) {
            // If the key has only expired, a host whose clock is behind still sees it. Deleting it settles that.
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

async fn delete_rows(keyspace: &Keyspace, id: Id) -> Result<()> {
    let hidden = &keyspace.hidden;
    let mut range = KeyRange::prefix(id.all_rows());
    loop {
        let rows = hidden.page(keys_of(range.clone(), ROWS_PER_STEP), unlimited).await?.rows;
        let Some(last) = rows.last() else { return Ok(()) };
        range = range.intersect(&last.key..);
        delete_all(hidden, &rows.iter().map(|row| &row.key[..]).collect::<Vec<_>>()).await?;
        tokio::task::yield_now().await;
    }
}
