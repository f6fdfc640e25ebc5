//! What the driver needs from a store.
//!
//! A [`Store`] is shared by all threads. Each thread makes one [`Session`], and from it one [`Handle`] for
//! each operation that it keeps in flight. Sessions, handles and their futures never leave their thread.

use std::ops::{AddAssign, Sub};

/// Any failure of a store.
pub type StoreError = Box<dyn std::error::Error + Send + Sync>;

/// A store under test.
pub trait Store: Sync {
    /// One thread's connection.
    type Session: Session;

    /// Connects the calling thread, before the clock starts.
    fn session(&self) -> Result<Self::Session, StoreError>;
}

/// One thread's connection to a store.
pub trait Session {
    /// Carries one operation at a time.
    type Handle: Handle;

    /// Makes a handle. It is called outside [`block_on`](Self::block_on), before the clock starts.
    fn handle(&self) -> Result<Self::Handle, StoreError>;

    /// Drives the thread's whole share of a phase. The default parks the thread between wake-ups.
    ///
    /// With a target rate, the future is also woken from another thread, and it sleeps inside `poll` when no
    /// operation is in flight.
    fn block_on<F: Future>(&self, future: F) -> F::Output {
        pollster::block_on(future)
    }
}

/// Carries one operation at a time, and counts what its operations cost.
#[allow(async_fn_in_trait, reason = "the futures stay on one thread")]
pub trait Handle {
    /// Puts the key's value into `value`, which arrives empty. Returns false if the key is absent.
    async fn read(&mut self, key: &[u8], value: &mut Vec<u8>) -> Result<bool, StoreError>;

    /// Overwrites a record.
    async fn update(&mut self, key: &[u8], value: &[u8]) -> Result<(), StoreError>;

    /// Adds a record, or overwrites it: a repeated run inserts the same keys again.
    async fn insert(&mut self, key: &[u8], value: &[u8]) -> Result<(), StoreError>;

    /// Calls `visit` with the key and value of the first `count` records at or after `start`, in order.
    async fn scan(
        &mut self,
        start: &[u8],
        count: usize,
        visit: impl FnMut(&[u8], &[u8]),
    ) -> Result<(), StoreError>;

    /// Atomically replaces the key's value with what `modify` returns for it, or leaves it if that is `None`.
    /// A store that retries may call `modify` again.
    async fn read_modify_write<'new>(
        &mut self,
        key: &[u8],
        modify: impl FnMut(Option<&[u8]>) -> Option<&'new [u8]>,
    ) -> Result<(), StoreError>;

    /// The total cost of this handle's operations so far. Zero for a store that has no fabric.
    fn cost(&self) -> Cost {
        Cost::default()
    }
}

/// Work counted at the fabric, retries included.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cost {
    /// Batches of verbs awaited.
    pub round_trips: u64,
    /// Verbs posted.
    pub verbs: u64,
    /// Payload in both directions.
    pub bytes: u64,
}

impl Sub for Cost {
    type Output = Self;

    fn sub(self, earlier: Self) -> Self {
        Self {
            round_trips: self.round_trips - earlier.round_trips,
            verbs: self.verbs - earlier.verbs,
            bytes: self.bytes - earlier.bytes,
        }
    }
}

impl AddAssign for Cost {
    fn add_assign(&mut self, more: Self) {
        self.round_trips += more.round_trips;
        self.verbs += more.verbs;
        self.bytes += more.bytes;
    }
}
