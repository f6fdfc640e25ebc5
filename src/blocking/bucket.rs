//! The operations on one bucket's keys.

use std::sync::Arc;

use super::Scan;
use crate::nonblocking::{self, block_on};
use crate::{Attributes, Item, KeyRange, Meter, Observed, Result};

/// An ordered map from byte strings to byte strings. Cheap to clone, and to share between threads.
///
/// Keys have up to 1,024 bytes and values up to 512 MiB; either may be empty. Each operation on one key is
/// linearizable across all clients.
#[derive(Clone, Debug)]
pub struct Bucket(pub(super) nonblocking::Bucket);

impl Bucket {
    /// The value of `key`.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// client.put("pear", "green")?;
    /// assert_eq!(client.get("pear")?, Some(b"green".to_vec()));
    /// assert_eq!(client.get("plum")?, None);
    /// # Ok(()) });
    /// ```
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        block_on(self.0.get(key.as_ref()))
    }

    /// Replaces the contents of `value` with the value of `key`, and returns its attributes if it exists.
    /// With a warm cache this does not allocate.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// client.put("pear", "green")?;
    /// let mut value = Vec::new();
    /// assert!(client.get_into("pear", &mut value)?.is_some());
    /// assert_eq!(value, b"green");
    /// # Ok(()) });
    /// ```
    pub fn get_into(&self, key: impl AsRef<[u8]>, value: &mut Vec<u8>) -> Result<Option<Attributes>> {
        block_on(self.0.get_into(key.as_ref(), value))
    }

    /// The values of `keys`, in their order. They share round trips, but only a [`Snapshot`](crate::Snapshot)
    /// or a [`Transaction`](crate::Transaction) reads them as of one moment.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// client.put("pear", "green")?;
    /// assert_eq!(client.get_many(&["plum", "pear"])?, [None, Some(b"green".to_vec())]);
    /// # Ok(()) });
    /// ```
    pub fn get_many(&self, keys: &[impl AsRef<[u8]>]) -> Result<Vec<Option<Vec<u8>>>> {
        block_on(self.0.get_many(keys))
    }

    /// Like [`Self::get_many`], without copying: `found` gets the index and value of each key that exists.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// client.put("pear", "green")?;
    /// let mut lengths = [0; 2];
    /// client.get_each(&["plum", "pear"], |index, value| lengths[index] = value.len())?;
    /// assert_eq!(lengths, [0, 5]);
    /// # Ok(()) });
    /// ```
    pub fn get_each(&self, keys: &[impl AsRef<[u8]>], found: impl FnMut(usize, &[u8])) -> Result<()> {
        block_on(self.0.get_each(keys, found))
    }

    /// Stores `value` under `key`. With a warm cache, overwriting a value of up to 1 KiB with one of the same size
    /// does not allocate.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// client.put("pear", "green")?;
    /// client.put(7_u64.to_be_bytes(), [0, 255])?;
    /// assert_eq!(client.get(7_u64.to_be_bytes())?, Some(vec![0, 255]));
    /// # Ok(()) });
    /// ```
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        block_on(self.0.put(key.as_ref(), value.as_ref()))
    }

    /// Stores a value with a type or a deadline.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// use farleaf::Item;
    ///
    /// let mut item = Item::plain(&b"alice"[..]);
    /// item.attributes.expires_ms = Some(1_000); // a second into 1970
    /// client.put_item("session", item)?;
    /// assert_eq!(client.get("session")?, None);
    /// # Ok(()) });
    /// ```
    pub fn put_item(&self, key: impl AsRef<[u8]>, item: Item<&[u8]>) -> Result<()> {
        block_on(self.0.put_item(key.as_ref(), item))
    }

    /// Stores each pair, many at once. If a key comes twice, the later value stays.
    ///
    /// After an error any of them may have been stored. [`Client::transact`](crate::Client::transact) stores
    /// all or none.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// client.put_many(&[("pear", "green"), ("plum", "blue"), ("pear", "brown")])?;
    /// assert_eq!(client.get("pear")?, Some(b"brown".to_vec()));
    /// # Ok(()) });
    /// ```
    pub fn put_many(&self, pairs: &[(impl AsRef<[u8]>, impl AsRef<[u8]>)]) -> Result<()> {
        block_on(self.0.put_many(pairs))
    }

    /// Stores `value` unless `key` exists. Returns whether it did.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// assert!(client.insert("leader", "alice")?);
    /// assert!(!client.insert("leader", "bob")?);
    /// # Ok(()) });
    /// ```
    pub fn insert(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<bool> {
        block_on(self.0.insert(key.as_ref(), value.as_ref()))
    }

    /// Deletes `key`. Returns whether it existed.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// client.put("pear", "green")?;
    /// assert!(client.delete("pear")?);
    /// assert!(!client.delete("pear")?);
    /// # Ok(()) });
    /// ```
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        block_on(self.0.delete(key.as_ref()))
    }

    /// Replaces `expected` with `new`, where `None` is an absent key. If the key holds something else, the
    /// inner error has that.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// assert_eq!(client.compare_and_swap("leader", None, Some(b"alice"))?, Ok(()));
    /// assert_eq!(client.compare_and_swap("leader", Some(b"bob"), None)?, Err(Some(b"alice".to_vec())));
    /// # Ok(()) });
    /// ```
    pub fn compare_and_swap(
        &self,
        key: impl AsRef<[u8]>,
        expected: Option<&[u8]>,
        new: Option<&[u8]>,
    ) -> Result<Result<(), Option<Vec<u8>>>> {
        block_on(self.0.compare_and_swap(key.as_ref(), expected, new))
    }

    /// Replaces the value of `key` with what `change` makes of it, atomically, and returns that. `None` is an
    /// absent key. `change` runs again if another writer gets in between. The key's attributes are kept.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// let append = |old: Option<&[u8]>| Some([old.unwrap_or_default(), b"la"].concat());
    /// client.update("song", append)?;
    /// assert_eq!(client.update("song", append)?, Some(b"lala".to_vec()));
    /// # Ok(()) });
    /// ```
    pub fn update<V: AsRef<[u8]>>(
        &self,
        key: impl AsRef<[u8]>,
        change: impl FnMut(Option<&[u8]>) -> Option<V>,
    ) -> Result<Option<V>> {
        block_on(self.0.update(key.as_ref(), change))
    }

    /// What `key` holds, with its attributes, in a form that [`Self::replace`] can depend on.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// client.put("pear", "green")?;
    /// assert_eq!(client.observe("pear")?.item, Some(farleaf::Item::plain(b"green".to_vec())));
    /// # Ok(()) });
    /// ```
    pub fn observe(&self, key: impl AsRef<[u8]>) -> Result<Observed> {
        block_on(self.0.observe(key.as_ref()))
    }

    /// Stores `item` or deletes the key, if it holds just what it held when it was observed. Returns whether
    /// it did.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// client.put("pear", "green")?;
    /// let observed = client.observe("pear")?;
    /// client.put("pear", "brown")?;
    /// assert!(!client.replace("pear", &observed, None)?);
    /// # Ok(()) });
    /// ```
    pub fn replace(
        &self,
        key: impl AsRef<[u8]>,
        observed: &Observed,
        item: Option<Item<&[u8]>>,
    ) -> Result<bool> {
        block_on(self.0.replace(key.as_ref(), observed, item))
    }

    /// The pairs in a range of keys, in order. Nothing is read until they are asked for.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// client.put_many(&[("a", "1"), ("b", "2"), ("c", "3")])?;
    /// let pairs = client.range("b".."c").collect::<farleaf::Result<Vec<_>>>()?;
    /// assert_eq!(pairs, [(b"b".to_vec(), b"2".to_vec())]);
    /// assert_eq!(client.range(..).count(), 3);
    /// # Ok(()) });
    /// ```
    pub fn range(&self, range: impl Into<KeyRange>) -> Scan {
        Scan::new(self.0.range(range))
    }

    /// The pairs whose keys start with `prefix`, in order.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// client.put_many(&[("user/1", "alice"), ("user/2", "bob"), ("users", "2")])?;
    /// assert_eq!(client.prefix("user/").count(), 2);
    /// # Ok(()) });
    /// ```
    pub fn prefix(&self, prefix: impl AsRef<[u8]>) -> Scan {
        Scan::new(self.0.prefix(prefix))
    }

    /// A handle whose operations add what they cost at the fabric to `meter`.
    ///
    /// ```
    /// # farleaf_testkit::example(|client: farleaf::Client| {
    /// client.put("pear", "green")?;
    /// client.get("pear")?;
    /// let meter = std::sync::Arc::new(farleaf::Meter::default());
    /// client.metered(meter.clone()).get("pear")?;
    /// assert_eq!(meter.cost().round_trips, 1);
    /// # Ok(()) });
    /// ```
    #[must_use]
    pub fn metered(&self, meter: Arc<Meter>) -> Self {
        Self(self.0.metered(meter))
    }
}
