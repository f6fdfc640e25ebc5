//! A slot carries one operation at a time. It owns a handle of the store, and buffers that it reuses so that
//! operations do not allocate.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use indicatif::ProgressBar;

use crate::generate::{Chooser, Records, value, write_key};
use crate::verify::{Fault, Verifier};
use crate::{Cost, Handle, Operation, Workload};

/// What all slots of a phase share.
pub struct Shared<'a> {
    pub workload: &'a Workload,
    pub loading: bool,
    pub records: Records,
    pub verifier: Verifier,
    pub time_every: u32,
    pub failure_timeout: Duration,
    /// Set once a thread has seen only store failures for `failure_timeout`. All threads then stop.
    pub gave_up: AtomicBool,
    pub progress: ProgressBar,
}

impl Shared<'_> {
    #[inline]
    pub fn has_given_up(&self) -> bool {
        self.gave_up.load(Ordering::Relaxed)
    }
}

pub struct Slot<H> {
    handle: H,
    cost_so_far: Cost,
    pub operation: Operation,
    pub key: Vec<u8>,
    /// The number of the record that `key` names.
    number: u64,
    scan_length: usize,
    to_write: Vec<u8>,
    /// The value that a read found, or the last key of a scan.
    found: Vec<u8>,
}

impl<H: Handle> Slot<H> {
    pub fn new(handle: H) -> Self {
        Self {
            cost_so_far: handle.cost(),
            handle,
            operation: Operation::Read,
            key: Vec::new(),
            number: 0,
            scan_length: 0,
            to_write: Vec::new(),
            found: Vec::new(),
        }
    }

    /// Makes every random choice of the next operation.
    pub fn prepare(&mut self, shared: &Shared, chooser: &mut Chooser) {
        self.operation = if shared.loading { Operation::Insert } else { chooser.operation() };
        self.number = match self.operation {
            Operation::Insert => shared.records.begin_insert(),
            _ => chooser.record(&shared.records),
        };
        write_key(shared.workload, self.number, &mut self.key);
        match self.operation {
            Operation::Read => {}
            Operation::Scan => self.scan_length = chooser.scan_length(),
            Operation::Update | Operation::Insert | Operation::ReadModifyWrite => {
                self.to_write.resize(shared.workload.value_bytes, 0);
                value::fill(&self.key, chooser.version(), &mut self.to_write);
            }
        }
    }

    /// Performs the prepared operation and checks its result.
    pub async fn perform(&mut self, shared: &Shared<'_>) -> Result<(), Fault> {
        let Self { handle, key, to_write, found, .. } = self;
        let (key, to_write, verifier) = (&key[..], &to_write[..], &shared.verifier);
        match self.operation {
            Operation::Read => {
                found.clear();
                let exists = handle.read(key, found).await?;
                verifier.check(key, exists.then_some(found))
            }
            Operation::Update => Ok(handle.update(key, to_write).await?),
            Operation::Insert => {
                let outcome = handle.insert(key, to_write).await;
                // A load never picks an existing record, so it need not track which inserts have finished.
                // That saves taking a lock.
                if !shared.loading {
                    shared.records.end_insert(self.number, outcome.is_ok());
                }
                Ok(outcome?)
            }
            Operation::Scan => {
                let mut check = verifier.scan(key, self.scan_length, found);
                handle.scan(key, self.scan_length, |key, value| check.visit(key, value)).await?;
                check.finish()
            }
            Operation::ReadModifyWrite => {
                let mut outcome = None;
                let modify = |old: Option<&[u8]>| {
                    let so_far = outcome.take().unwrap_or(Ok(())).and_then(|()| verifier.check(key, old));
                    outcome.insert(so_far).is_ok().then_some(to_write)
                };
                handle.read_modify_write(key, modify).await?;
                outcome.unwrap_or(Err(Fault::Missing))
            }
        }
    }

    /// The cost since this was last called.
    pub fn take_cost(&mut self) -> Cost {
        let total = self.handle.cost();
        total - std::mem::replace(&mut self.cost_so_far, total)
    }
}
