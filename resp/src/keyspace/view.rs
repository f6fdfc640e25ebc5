//! One connection's access to the data. Each command is written once against a [`View`], and runs in one of three
//! ways, which `exec` chooses:
//!
//! - **Single key.** The command touches one key, and needs no transaction. Its one write takes effect at once, on
//!   the condition that the key still holds what the command read. It does not wait for the disk; the connection
//!   does that once before it sends replies, so the commands of a pipeline take effect in order and share a sync.
//! - **Transaction.** The command may touch anything. Its writes take effect at the commit.
//! - **Snapshot.** The command only reads, and writers cannot make it conflict.
//!
//! The view reserves memory for what it reads and writes, and fails with `NeedsMemory` if there is none.

use std::sync::Arc;

use farleaf_compute::engine::{
    Attributes, Bucket, Deferred, Error, ErrorKind, Item, Observation, PageRequest, Reserve, Result, Row,
    Snapshot, Summary, Transaction,
};
use futures_util::future::join_all;

use super::watches::KeyHash;
use super::{Account, Keyspace, Purpose, keys_of, unlimited};
use crate::protocol::{CommandError, Outcome, REPLY_BYTES_MAX, REPLY_TOO_LARGE};

/// Which bucket a key is in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Space {
    /// The selected database.
    Keys,
    /// The bucket with the rows of large collections.
    Hidden,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Isolation {
    SingleKey,
    Transaction,
    Snapshot,
}

pub(super) enum Mode {
    /// `observed` is what the command has read, which its write will depend on.
    SingleKey {
        may_write: bool,
        observed: Option<Observation>,
    },
    Transaction(Box<Transaction>),
    Snapshot(Snapshot),
}

const IDLE: Mode = Mode::SingleKey { may_write: false, observed: None };

pub struct View {
    pub keyspace: Arc<Keyspace>,
    /// All of the connection's memory, to which the view adds what it reads and writes.
    pub memory: Account,
    database: u8,
    pub(super) keys: Bucket,
    pub(super) hidden: Bucket,
    deferred: Arc<Deferred>,
    pub(super) mode: Mode,
    /// The keys that the transaction writes. Their watchers are told after the commit.
    stored: Vec<KeyHash>,
}

impl View {
    pub fn new(keyspace: Arc<Keyspace>) -> Self {
        let deferred = Arc::<Deferred>::default();
        Self {
            memory: Account::new(keyspace.budget.clone()),
            database: 0,
            keys: keyspace.engine.default_bucket().pipelined(deferred.clone()),
            hidden: keyspace.hidden.pipelined(deferred.clone()),
            keyspace,
            deferred,
            mode: IDLE,
            stored: Vec::new(),
        }
    }

    pub fn database(&self) -> u8 {
        self.database
    }

    pub async fn select(&mut self, database: u8) -> Result<()> {
        let bucket = self.keyspace.database(database).await?;
        (self.database, self.keys) = (database, bucket.pipelined(self.deferred.clone()));
        Ok(())
    }

    /// Waits until no crash can undo what single-key commands have read and written. Call it before sending replies.
    pub async fn await_durable(&self) -> Result<()> {
        if self.deferred.is_empty() { Ok(()) } else { self.keys.await_deferred(&self.deferred).await }
    }

    pub fn begin_single_key(&mut self, may_write: bool) {
        self.mode = Mode::SingleKey { may_write, observed: None };
    }

    pub async fn begin(&mut self, isolation: Isolation, may_write: bool) -> Result<()> {
        self.abandon();
        match isolation {
            Isolation::SingleKey => self.begin_single_key(may_write),
            Isolation::Transaction => {
                self.mode = Mode::Transaction(Box::new(self.keyspace.engine.transaction()))
            }
            Isolation::Snapshot => self.mode = Mode::Snapshot(self.keyspace.engine.snapshot().await?),
        }
        Ok(())
    }

    /// Makes a transaction's writes take effect, and checks that its reads were of one moment.
    pub async fn commit(&mut self) -> Result<()> {
        let Mode::Transaction(transaction) = std::mem::replace(&mut self.mode, IDLE) else { return Ok(()) };
        transaction.commit().await?;
        self.stored.iter().for_each(|&name| self.keyspace.watches.note_write(|| name));
        self.abandon();
        Ok(())
    }

    /// Drops the transaction or snapshot, and any writes that were not committed.
    pub fn abandon(&mut self) {
        (self.mode, self.stored) = (IDLE, Vec::new());
        self.memory.record(Purpose::Transaction, 0);
        self.memory.end_command();
    }

    /// Reserves memory that the running command is about to allocate, and keeps until it ends.
    pub fn reserve(&mut self, bytes: usize) -> Outcome {
        // Only the gathering of a reply has no smaller bound of its own.
        if self.memory.used_for(Purpose::Command) + bytes > 2 * REPLY_BYTES_MAX {
            return Err(REPLY_TOO_LARGE);
        }
        Ok(self.memory.reserve_more(Purpose::Command, bytes)?)
    }

    /// Accounts for the copy of an entry that a transaction keeps when it reads a key.
    fn note_read(&mut self, key: &[u8], value_bytes: Option<usize>) -> Outcome {
        if let Mode::Transaction(_) = self.mode {
            self.memory.reserve_more(Purpose::Transaction, entry_bytes(key, value_bytes.unwrap_or(0)))?;
        }
        Ok(())
    }

    /// Adds a write to the transaction, which copies it.
    fn write_in_transaction(&mut self, space: Space, key: &[u8], item: Option<Item<&[u8]>>) -> Outcome {
        let Mode::Transaction(transaction) = &mut self.mode else {
            return Err(CommandError::NeedsTransaction);
        };
        let value_bytes = item.map_or(0, |item| item.value.len());
        self.memory.reserve_more(Purpose::Transaction, value_bytes + entry_bytes(key, value_bytes))?;
        Ok(transaction.write(if space == Space::Keys { &self.keys } else { &self.hidden }, key, item)?)
    }

    pub fn is_single_key(&self) -> bool {
        matches!(self.mode, Mode::SingleKey { .. })
    }

    /// Replaces the contents of `value` with the value of `key`.
    pub async fn read_into(&mut self, key: &[u8], value: &mut Vec<u8>) -> Outcome<Option<Attributes>> {
        if let Mode::SingleKey { may_write: false, .. } = self.mode {
            return Ok(self.keys.get_into(key, value, room_for_value(&mut self.memory)).await??);
        }
        Ok(Box::pin(self.read(key)).await?.map(|item| {
            *value = item.value;
            item.attributes
        }))
    }

    pub async fn read(&mut self, key: &[u8]) -> Outcome<Option<Item>> {
        self.read_in(Space::Keys, key).await
    }

    async fn read_in(&mut self, space: Space, key: &[u8]) -> Outcome<Option<Item>> {
        let bucket = if space == Space::Keys { &self.keys } else { &self.hidden };
        let room = room_for_value(&mut self.memory);
        let item = match &mut self.mode {
            Mode::SingleKey { .. } if space == Space::Hidden => return Err(CommandError::NeedsTransaction),
            Mode::SingleKey { observed, .. } => remember(bucket.observe(key, room).await??, observed),
            Mode::Transaction(transaction) => transaction.get(bucket, key, room).await??,
            Mode::Snapshot(snapshot) => row_as_of(snapshot, bucket, key, true, room)
                .await?
                .map(|row| Item { value: row.value, attributes: row.summary.attributes }),
        };
        self.note_read(key, item.as_ref().map(|item| item.value.len())).map(|()| item)
    }

    pub async fn summarize(&mut self, key: &[u8]) -> Outcome<Option<Summary>> {
        let summary = match &mut self.mode {
            Mode::SingleKey { observed, .. } => remember(self.keys.summarize(key).await?, observed),
            Mode::Transaction(transaction) => transaction.summarize(&self.keys, key).await?,
            Mode::Snapshot(snapshot) => {
                row_as_of(snapshot, &self.keys, key, false, unlimited).await?.map(|row| row.summary)
            }
        };
        self.note_read(key, summary.map(|summary| summary.len)).map(|()| summary)
    }

    /// A hint that single-key commands on `keys` are about to run.
    pub fn expect_reads(&self, keys: &[&[u8]]) {
        self.keys.expect_reads(keys);
    }

    /// In a transaction, fetches many keys at once that the command is about to read one by one.
    pub async fn prefetch(&mut self, keys: &[&[u8]]) -> Outcome {
        if let Mode::Transaction(transaction) = &mut self.mode {
            self.memory
                .reserve(Purpose::LastRead, keys.iter().map(|key| entry_bytes(key, usize::MAX)).sum())?;
            transaction.prefetch(&self.keys, keys).await?;
        }
        Ok(())
    }

    pub async fn write(&mut self, key: &[u8], item: Item<&[u8]>) -> Outcome {
        match &self.mode {
            Mode::SingleKey { observed: None, .. } => self.keys.put(key, item).await?,
            Mode::SingleKey { observed: Some(observed), .. } => {
                expect_applied(Box::pin(self.keys.replace(key, observed, Some(item))).await?)?;
            }
            _ => {
                self.stored.push(KeyHash::new(self.database, key));
                return self.write_in_transaction(Space::Keys, key, Some(item));
            }
        }
        self.keyspace.watches.note_write(|| KeyHash::new(self.database, key));
        Ok(())
    }

    /// Returns whether the key existed.
    pub async fn remove(&mut self, key: &[u8]) -> Outcome<bool> {
        match &self.mode {
            Mode::SingleKey { observed: None, .. } => Ok(self.keys.delete(key).await?),
            Mode::SingleKey { observed: Some(observed), .. } => {
                expect_applied(self.keys.replace(key, observed, None).await?).map(|()| observed.exists())
            }
            _ => {
                let existed = self.summarize(key).await?.is_some();
                if existed {
                    self.remove_many(&[key]).await?;
                }
                Ok(existed)
            }
        }
    }

    /// Outside a transaction, this deletes each key on its own.
    pub async fn remove_many(&mut self, keys: &[&[u8]]) -> Outcome {
        if self.is_single_key() {
            return Ok(delete_all(&self.keys, keys).await?);
        }
        keys.iter().try_for_each(|key| self.write_in_transaction(Space::Keys, key, None))
    }

    /// Changes the deadline of a key that the command has read. Outside a transaction, a large value is not moved.
    pub async fn set_deadline(&mut self, key: &[u8], expires_ms: Option<u64>) -> Outcome {
        if let Mode::SingleKey { observed: Some(observed), .. } = &self.mode {
            return expect_applied(self.keys.set_deadline(key, observed, expires_ms).await?);
        }
        // A key that this transaction wrote may have expired since the command read it. The command must run again.
        let Some(mut item) = self.read(key).await? else { return expect_applied(false) };
        item.attributes.expires_ms = expires_ms;
        self.write(key, item.as_ref()).await
    }

    pub(super) async fn read_hidden(&mut self, key: &[u8]) -> Outcome<Option<Vec<u8>>> {
        Ok(self.read_in(Space::Hidden, key).await?.map(|item| item.value))
    }

    pub(super) fn write_hidden(&mut self, key: &[u8], value: Option<&[u8]>) -> Outcome {
        self.write_in_transaction(Space::Hidden, key, value.map(Item::plain))
    }

    pub(super) fn transaction(&mut self) -> Outcome<&mut Transaction> {
        if let Mode::Transaction(transaction) = &mut self.mode {
            Ok(transaction)
        } else {
            Err(CommandError::NeedsTransaction)
        }
    }
}

/// Reserves room for a value, and for the copy that a command makes of it in its reply.
#[inline]
fn room_for_value(memory: &mut Account) -> impl Reserve {
    // A read asks again if the value is replaced meanwhile.
    let mut value_bytes = 0;
    move |bytes| {
        value_bytes += bytes;
        memory.reserve(Purpose::LastRead, 2 * value_bytes)
    }
}

/// About the memory that a copy of a key's entry takes in a map. Only a small value is in its entry.
pub(super) fn entry_bytes(key: &[u8], value_bytes: usize) -> usize {
    const OVERHEAD_BYTES: usize = 256;
    const INLINE_BYTES_MAX: usize = 1024;
    OVERHEAD_BYTES + key.len() + value_bytes.min(INLINE_BYTES_MAX)
}

/// Keeps the observation for the write that may follow, and passes on what was found.
fn remember<T>((found, observation): (Option<T>, Observation), kept: &mut Option<Observation>) -> Option<T> {
    *kept = Some(observation);
    found
}

fn expect_applied(is_applied: bool) -> Outcome {
    if is_applied {
        Ok(())
    } else {
        Err(Error::new(ErrorKind::Conflict, "others keep changing the key").into())
    }
}

/// Reads one key in a snapshot.
async fn row_as_of(
    snapshot: &Snapshot,
    bucket: &Bucket,
    key: &[u8],
    with_values: bool,
    reserve: impl Reserve,
) -> Outcome<Option<Row>> {
    let request = PageRequest { with_values, ..keys_of((key..=key).into(), 1) };
    let mut page = snapshot.page(bucket, request, reserve).await?;
    if page.is_cut_short { Err(CommandError::NeedsMemory) } else { Ok(page.rows.pop()) }
}

pub(super) async fn delete_all(bucket: &Bucket, keys: &[&[u8]]) -> Result<()> {
    for keys in keys.chunks(64) {
        let deletes: Vec<_> = keys.iter().map(|&key| bucket.delete(key)).collect();
        join_all(deletes).await.into_iter().try_for_each(|deleted| deleted.map(drop))?;
    }
    Ok(())
}
