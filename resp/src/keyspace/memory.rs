//! One bound on the memory that all connections hold together.
//!
//! Each connection has an [`Account`] of its buffers, its queued commands and what its running command has
//! allocated. The first [`ALLOWANCE_BYTES`] are its own, so small commands touch nothing shared and never wait.
//! The rest it borrows from the server's [`Budget`], before it allocates wherever the size is known by then.
//!
//! A plain limit could deadlock: connections that each hold half a request could use up the budget and all wait
//! for more. It would also refuse a value that is larger than the budget. So one connection at a time may hold
//! the *overdraft*, which lets it borrow any amount. Its holder never waits for memory, so it finishes, and the
//! overdraft passes to the connection that has waited longest. Two rules elsewhere keep that true:
//!
//! - A command never waits for memory, since it may hold a lock that the overdraft's holder needs. It fails with
//!   [`NoRoom`] before it has changed anything. Its connection waits, and then runs it again.
//! - A client cannot keep borrowed memory by doing nothing. It is disconnected if others are waiting.
//!
//! So the total is at most the budget, plus the allowances, plus what one connection's own limits permit.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use farleaf_compute::engine::NoRoom;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// What a connection can hold without borrowing.
const ALLOWANCE_BYTES: usize = 32 << 10;
/// Loans are multiples of this.
const UNIT_BYTES: usize = 16 << 10;
/// Connections keep empty buffers for their next request only while less than this fraction of the budget is lent.
const SPARE_BUFFERS_FRACTION: usize = 16;

/// The memory that the connections of one server share.
pub struct Budget {
    units: u32,
    /// A permit for each unit that is not lent. Both semaphores serve their waiters in order.
    free: Arc<Semaphore>,
    overdraft: Arc<Semaphore>,
    lent_bytes: AtomicUsize,
    waiters: AtomicUsize,
}

impl Budget {
    pub fn new(bytes: usize) -> Self {
        let units = u32::try_from(bytes / UNIT_BYTES).unwrap_or(u32::MAX);
        Self {
            units,
            free: Arc::new(Semaphore::new(units as usize)),
            overdraft: Arc::new(Semaphore::new(1)),
            lent_bytes: AtomicUsize::new(0),
            waiters: AtomicUsize::new(0),
        }
    }

    /// What connections have borrowed, including the overdraft.
    pub fn lent_bytes(&self) -> usize {
        self.lent_bytes.load(Relaxed)
    }

    /// How many connections are waiting for memory.
    pub fn waiters(&self) -> usize {
        self.waiters.load(Relaxed)
    }

    /// Whether so little is lent that connections may as well keep their empty buffers.
    pub fn is_plentiful(&self) -> bool {
        self.lent_bytes() < self.units as usize * UNIT_BYTES / SPARE_BUFFERS_FRACTION
    }

    fn try_take(&self, units: usize) -> Option<OwnedSemaphorePermit> {
        self.free.clone().try_acquire_many_owned(units.try_into().ok()?).ok()
    }
}

/// What a connection uses memory for. Each has its own figure in the account.
#[derive(Clone, Copy)]
pub enum Purpose {
    /// The requests that have arrived, and the buffers that go with parsing and running them.
    Buffers,
    /// The replies that have not been sent.
    Output,
    /// The commands of an open `MULTI`.
    Queue,
    /// The keys that `WATCH` was given.
    Watches,
    /// The reads and writes that the open transaction keeps until it commits.
    Transaction,
    /// What the running command keeps until it ends.
    Command,
    /// The value or page that the running command read last.
    LastRead,
    /// Members of a sorted set that have been read and cannot be put in order yet.
    Sorting,
}

/// One connection's use of memory, and the loan that covers it.
///
/// The loan grows as needed, and shrinks only in [`Self::repay`].
pub struct Account {
    budget: Arc<Budget>,
    by_purpose: [usize; Purpose::Sorting as usize + 1],
    used_bytes: usize,
    loan_bytes: usize,
    /// The units of the loan, unless it is on the overdraft.
    units: Option<OwnedSemaphorePermit>,
    overdraft: Option<OwnedSemaphorePermit>,
    /// The use that [`Self::reserve`] last failed to cover.
    refused_bytes: usize,
}

impl Account {
    pub fn new(budget: Arc<Budget>) -> Self {
        Self {
            budget,
            by_purpose: Default::default(),
            used_bytes: 0,
            loan_bytes: 0,
            units: None,
            overdraft: None,
            refused_bytes: 0,
        }
    }

    pub fn budget(&self) -> &Budget {
        &self.budget
    }

    pub fn used_for(&self, purpose: Purpose) -> usize {
        self.by_purpose[purpose as usize]
    }

    /// Whether it has borrowed, or uses more than it could without borrowing.
    #[inline]
    pub fn is_past_allowance(&self) -> bool {
        self.loan_bytes > 0 || self.used_bytes > ALLOWANCE_BYTES
    }

    /// Sets the figure for `purpose`, without borrowing.
    #[inline]
    pub fn record(&mut self, purpose: Purpose, bytes: usize) {
        self.used_bytes =
            self.used_bytes + bytes - std::mem::replace(&mut self.by_purpose[purpose as usize], bytes);
    }

    /// Sets the figure for `purpose`, and borrows what that takes if it can be had at once.
    #[inline]
    pub fn reserve(&mut self, purpose: Purpose, bytes: usize) -> Result<(), NoRoom> {
        self.record(purpose, bytes);
        if self.try_cover(0) {
            return Ok(());
        }
        self.refused_bytes = self.used_bytes;
        Err(NoRoom)
    }

    /// Like [`Self::reserve`], adding to the figure.
    pub fn reserve_more(&mut self, purpose: Purpose, bytes: usize) -> Result<(), NoRoom> {
        self.reserve(purpose, self.used_for(purpose) + bytes)
    }

    /// Clears the figures of the command that has just run.
    #[inline]
    pub fn end_command(&mut self) {
        for purpose in [Purpose::Command, Purpose::LastRead, Purpose::Sorting] {
            self.record(purpose, 0);
        }
    }

    /// Borrows enough for all that is recorded and `extra_bytes`, if that can be had at once.
    #[inline]
    pub fn try_cover(&mut self, extra_bytes: usize) -> bool {
        let bytes = self.used_bytes + extra_bytes;
        bytes <= ALLOWANCE_BYTES + self.loan_bytes || self.try_borrow(loan_for(bytes))
    }

    #[cold]
    fn try_borrow(&mut self, loan_bytes: usize) -> bool {
        if self.overdraft.is_none() {
            if let Some(units) = self.budget.try_take((loan_bytes - self.loan_bytes) / UNIT_BYTES) {
                self.add_units(units);
            } else if let Ok(overdraft) = self.budget.overdraft.clone().try_acquire_owned() {
                (self.overdraft, self.units) = (Some(overdraft), None);
            } else {
                return false;
            }
        }
        self.set_loan(loan_bytes);
        true
    }

    /// Waits until it has borrowed enough for all that is recorded and `extra_bytes`. Dropping the future gives
    /// up its place in the queue, and changes nothing else.
    pub async fn cover(&mut self, extra_bytes: usize) {
        if self.try_cover(extra_bytes) {
            return;
        }
        let (budget, loan_bytes) = (self.budget.clone(), loan_for(self.used_bytes + extra_bytes));
        let _waiter = Waiter::new(&budget);
        // A waiter gathers units as they come free, so one that could never get enough must not queue for them.
        let fits = loan_bytes / UNIT_BYTES <= budget.units as usize;
        let missing = ((loan_bytes - self.loan_bytes) / UNIT_BYTES) as u32;
        tokio::select! {
            biased;
            Ok(units) = budget.free.clone().acquire_many_owned(missing), if fits => self.add_units(units),
            overdraft = budget.overdraft.clone().acquire_owned() => {
                (self.overdraft, self.units) = (Some(overdraft.expect("it is never closed")), None);
            }
        }
        self.set_loan(loan_bytes);
    }

    /// How much more than is recorded now the last refused reservation was for.
    pub fn shortfall_bytes(&self) -> usize {
        self.refused_bytes.saturating_sub(self.used_bytes)
    }

    /// Whether it holds the overdraft while others are waiting.
    pub fn keeps_others_waiting(&self) -> bool {
        self.overdraft.is_some() && self.budget.waiters() > 0
    }

    /// Returns the part of the loan that is not in use, and the overdraft if the budget has room for the rest.
    pub fn repay(&mut self) {
        let loan_bytes = loan_for(self.used_bytes).min(self.loan_bytes);
        if loan_bytes == self.loan_bytes && self.overdraft.is_none() {
            return;
        }
        if let Some(units) = &mut self.units {
            drop(units.split((self.loan_bytes - loan_bytes) / UNIT_BYTES));
        } else if let Some(units) = self.budget.try_take(loan_bytes / UNIT_BYTES) {
            (self.units, self.overdraft) = (Some(units), None);
        }
        self.set_loan(loan_bytes);
    }

    fn add_units(&mut self, more: OwnedSemaphorePermit) {
        match &mut self.units {
            Some(units) => units.merge(more),
            none => *none = Some(more),
        }
    }

    fn set_loan(&mut self, loan_bytes: usize) {
        // The addition wraps, so it subtracts if the loan shrinks.
        self.budget.lent_bytes.fetch_add(loan_bytes.wrapping_sub(self.loan_bytes), Relaxed);
        self.loan_bytes = loan_bytes;
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        self.set_loan(0);
    }
}

fn loan_for(used_bytes: usize) -> usize {
    used_bytes.saturating_sub(ALLOWANCE_BYTES).next_multiple_of(UNIT_BYTES)
}

/// Counts as one of the budget's waiters until it is dropped.
struct Waiter<'b>(&'b Budget);

impl<'b> Waiter<'b> {
    fn new(budget: &'b Budget) -> Self {
        budget.waiters.fetch_add(1, Relaxed);
        Self(budget)
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        self.0.waiters.fetch_sub(1, Relaxed);
    }
}
