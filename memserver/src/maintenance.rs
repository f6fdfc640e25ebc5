//! Choosing the clients that do this server's maintenance.
//!
//! A memory server runs no tree logic, so it asks its clients, in the replies to their heartbeats. One at a time
//! *sweeps*: it frees the allocations that a crash has left unreachable. One looks for expired keys.

use std::time::Duration;

use farleaf_layout::ClientSlot;

#[derive(Debug, Default)]
pub struct Maintenance {
    /// Whether memory may have leaked since the last sweep began.
    is_sweep_due: bool,
    sweeper: Option<ClientSlot>,
    next_sweep_not_before: Duration,
    /// The client that looks for expired keys. It is the first that offered, until its session ends.
    expirer: Option<ClientSlot>,
}

impl Maintenance {
    /// A server that has recovered data needs a sweep, because its crash may have interrupted any client.
    pub fn new(has_recovered_data: bool) -> Self {
        Self { is_sweep_due: has_recovered_data, ..Self::default() }
    }

    pub fn ask_for_sweep(&mut self) {
        self.is_sweep_due = true;
    }

    /// Whether this client is to sweep now.
    pub fn try_begin_sweep(&mut self, client_slot: ClientSlot, now: Duration) -> bool {
        let is_chosen = self.is_sweep_due && self.sweeper.is_none() && now >= self.next_sweep_not_before;
        if is_chosen {
            (self.is_sweep_due, self.sweeper) = (false, Some(client_slot));
        }
        is_chosen
    }

    /// Ends this client's sweep, if it has one. A sweep that did not finish is due again.
    pub fn end_sweep(&mut self, client_slot: ClientSlot, finished: bool, next_not_before: Duration) {
        if self.sweeper.take_if(|sweeper| *sweeper == client_slot).is_some() {
            self.is_sweep_due |= !finished;
            self.next_sweep_not_before = next_not_before;
        }
    }

    /// Whether this client is the one that looks for expired keys. It becomes that if there is none.
    pub fn try_become_expirer(&mut self, client_slot: ClientSlot) -> bool {
        *self.expirer.get_or_insert(client_slot) == client_slot
    }

    pub fn remove_expirer(&mut self, client_slot: ClientSlot) {
        self.expirer.take_if(|expirer| *expirer == client_slot);
    }
}
