//! Transactions, and running one until it commits.

use super::{Bucket, Client};
use crate::nonblocking::{self, block_on};
use crate::{Error, Item, KeyRange, Result};

type Pairs = Vec<(Vec<u8>, Vec<u8>)>;

impl Client {
    /// Runs `body` in a transaction and commits it. After a conflict it backs off and runs `body` again, up to
    /// the client's timeout. An error from `body` rolls the transaction back.
    ///
    /// A transaction that only writes is an atomic batch:
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// let by_name = client.create_bucket("by-name")?;
    /// client.transact(|batch| {
    ///     batch.put(&client, "user/1", "alice")?;
    ///     batch.put(&by_name, "alice", "user/1")
    /// })?;
    /// assert_eq!(by_name.get("alice")?, Some(b"user/1".to_vec()));
    /// # Ok(()) });
    /// ```
    pub fn transact<T>(&self, body: impl FnMut(&mut Transaction) -> Result<T>) -> Result<T> {
        self.try_transact(body)
    }

    /// Like [`Self::transact`], for a `body` with an error type of its own. Such an error is returned only if
    /// the reads that led to it were of one moment; if they were not, `body` runs again.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// let booked: Result<(), Box<dyn std::error::Error>> = client.try_transact(|transaction| {
    ///     transaction.put(&client, "ticket/alice", "12A")?;
    ///     transaction.get(&client, "free/12A")?.ok_or("the seat is taken")?;
    ///     Ok(transaction.delete(&client, "free/12A")?)
    /// });
    /// assert_eq!(booked.unwrap_err().to_string(), "the seat is taken");
    /// assert_eq!(client.get("ticket/alice")?, None);
    /// # Ok(()) });
    /// ```
    pub fn try_transact<T, E: From<Error>>(
        &self,
        mut body: impl FnMut(&mut Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        let retry = self.inner.retry();
        loop {
            let mut transaction = self.transaction();
            let outcome = body(&mut transaction);
            let ended = match (&outcome, transaction.setback.take()) {
                (Ok(_), _) => transaction.commit(),
                (Err(_), Some(setback)) => Err(setback),
                (Err(_), None) => transaction.roll_back(),
            };
            match ended {
                Ok(()) => return outcome,
                Err(error) => block_on(retry.after(error))?,
            }
        }
    }

    /// Begins a transaction, for a caller that handles conflicts itself.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// let mut transaction = client.transaction();
    /// transaction.put(&client, "pear", "green")?;
    /// drop(transaction);
    /// assert_eq!(client.get("pear")?, None);
    /// # Ok(()) });
    /// ```
    pub fn transaction(&self) -> Transaction {
        Transaction { inner: self.inner.transaction(), setback: None }
    }
}

/// Reads and writes of any keys in any buckets, which take effect together or not at all.
///
/// Transactions are strictly serializable, and their reads see their own writes. No key is locked or written
/// before [`Self::commit`], so dropping one rolls it back. Until then its reads may be of different moments; if
/// they were, it fails with [`Conflict`](crate::ErrorKind::Conflict).
#[must_use = "a transaction does nothing unless it is committed"]
#[derive(Debug)]
pub struct Transaction {
    inner: nonblocking::Transaction,
    /// A read's retryable error. Once the caller has turned it into an error of its own, only this tells.
    setback: Option<Error>,
}

impl Transaction {
    /// The most keys that a transaction can write, and the most keys and ranges that it can read.
    pub const KEYS_MAX: usize = nonblocking::Transaction::KEYS_MAX;
    /// The most bytes of values that a transaction can write.
    pub const VALUE_BYTES_MAX: usize = nonblocking::Transaction::VALUE_BYTES_MAX;

    /// The value of `key`.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// let mut transaction = client.transaction();
    /// transaction.put(&client, "pear", "green")?;
    /// assert_eq!(transaction.get(&client, "pear")?, Some(b"green".to_vec()));
    /// # Ok(()) });
    /// ```
    pub fn get(&mut self, bucket: &Bucket, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        block_on(self.inner.get(&bucket.0, key.as_ref())).inspect_err(|error| self.note(error))
    }

    /// The value of `key`, with its attributes.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// client.put("pear", "green")?;
    /// let item = client.transact(|transaction| transaction.get_item(&client, "pear"))?;
    /// assert_eq!(item.unwrap().attributes.expires_ms, None);
    /// # Ok(()) });
    /// ```
    pub fn get_item(&mut self, bucket: &Bucket, key: impl AsRef<[u8]>) -> Result<Option<Item>> {
        block_on(self.inner.get_item(&bucket.0, key.as_ref())).inspect_err(|error| self.note(error))
    }

    /// The first `limit` pairs in a range of keys. A key that appears among them meanwhile is a conflict.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// client.put_many(&[("job/1", "wash"), ("job/2", "dry")])?;
    /// let first = client.transact(|transaction| transaction.range(&client, "job/".., 1))?;
    /// assert_eq!(first, [(b"job/1".to_vec(), b"wash".to_vec())]);
    /// # Ok(()) });
    /// ```
    pub fn range(&mut self, bucket: &Bucket, range: impl Into<KeyRange>, limit: usize) -> Result<Pairs> {
        block_on(self.inner.range(&bucket.0, range.into(), limit)).inspect_err(|error| self.note(error))
    }

    /// The last `limit` pairs in a range of keys, from the last one down.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// client.put_many(&[("job/1", "wash"), ("job/2", "dry")])?;
    /// let last = client.transact(|transaction| transaction.range_reverse(&client, .., 1))?;
    /// assert_eq!(last, [(b"job/2".to_vec(), b"dry".to_vec())]);
    /// # Ok(()) });
    /// ```
    pub fn range_reverse(
        &mut self,
        bucket: &Bucket,
        range: impl Into<KeyRange>,
        limit: usize,
    ) -> Result<Pairs> {
        block_on(self.inner.range_reverse(&bucket.0, range.into(), limit))
            .inspect_err(|error| self.note(error))
    }

    /// Stores `value` under `key`.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// client.transact(|transaction| transaction.put(&client, "pear", "green"))?;
    /// assert_eq!(client.get("pear")?, Some(b"green".to_vec()));
    /// # Ok(()) });
    /// ```
    pub fn put(&mut self, bucket: &Bucket, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.inner.put(&bucket.0, key, value)
    }

    /// Stores a value with a type or a deadline.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// let item = farleaf::Item { value: &b"{}"[..], attributes: farleaf::Attributes::new(1, None) };
    /// client.transact(|transaction| transaction.put_item(&client, "settings", item))?;
    /// assert_eq!(client.get_into("settings", &mut Vec::new())?, Some(item.attributes));
    /// # Ok(()) });
    /// ```
    pub fn put_item(&mut self, bucket: &Bucket, key: impl AsRef<[u8]>, item: Item<&[u8]>) -> Result<()> {
        self.inner.put_item(&bucket.0, key, item)
    }

    /// Deletes `key`, if it exists.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// client.put("pear", "green")?;
    /// client.transact(|transaction| transaction.delete(&client, "pear"))?;
    /// assert_eq!(client.get("pear")?, None);
    /// # Ok(()) });
    /// ```
    pub fn delete(&mut self, bucket: &Bucket, key: impl AsRef<[u8]>) -> Result<()> {
        self.inner.delete(&bucket.0, key)
    }

    /// Makes all the writes take effect at one moment, at which all the reads still stood.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// let mut transaction = client.transaction();
    /// assert_eq!(transaction.get(&client, "leader")?, None);
    /// transaction.put(&client, "leader", "alice")?;
    /// client.put("leader", "bob")?;
    /// assert_eq!(transaction.commit().unwrap_err().kind(), farleaf::ErrorKind::Conflict);
    /// # Ok(()) });
    /// ```
    pub fn commit(self) -> Result<()> {
        block_on(self.inner.commit())
    }

    /// Rolls back, but fails with [`Conflict`](crate::ErrorKind::Conflict) if the reads were not of one
    /// moment. Call it before acting on an error that those reads led to.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// let mut transaction = client.transaction();
    /// transaction.put(&client, "pear", "green")?;
    /// transaction.roll_back()?;
    /// assert_eq!(client.get("pear")?, None);
    /// # Ok(()) });
    /// ```
    pub fn roll_back(self) -> Result<()> {
        block_on(self.inner.roll_back())
    }

    fn note(&mut self, error: &Error) {
        if error.is_retryable() {
            self.setback = Some(error.clone());
        }
    }
}
