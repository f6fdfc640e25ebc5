//! Verifies what a store returns.
//!
//! A scan must start at its key, ascend, have the right values, and return no more records than were asked
//! for. Noticing that it skipped a record or stopped early requires knowing which keys exist. Searching a
//! sorted list of all keys would cost more than the scan, so the verifier keeps a sorted sample of the loaded
//! keys. A scan must return every sampled key in the range that it covers.

use std::cmp::Ordering;

use farleaf_text::escaped;

use crate::generate::{value, write_key};
use crate::{Operation, StoreError, Workload};

const SAMPLED_KEYS_MAX: u64 = 4096;

/// Why an operation counts as an error.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("{0}")]
    Store(#[from] StoreError),
    #[error("not found; was it loaded with the same recordcount, insertorder and zeropadding?")]
    Missing,
    #[error("the value of {} has {found} bytes, not {expected} (fieldcount × fieldlength)", escaped(.key))]
    WrongLength { key: Vec<u8>, found: usize, expected: usize },
    #[error("the value of {} is not one that was written for that key", escaped(.0))]
    WrongValue(Vec<u8>),
    #[error("returned {} out of order", escaped(.0))]
    OutOfOrder(Vec<u8>),
    #[error("left out {}", escaped(.0))]
    LeftOut(Vec<u8>),
    #[error("returned more than the {0} records asked for")]
    TooMany(usize),
}

pub struct Verifier {
    value_bytes: usize,
    sampled_keys: Vec<Vec<u8>>,
}

impl Verifier {
    pub fn new(workload: &Workload) -> Self {
        let mut sampled_keys = Vec::new();
        if workload.proportion(Operation::Scan) > 0.0 {
            // An odd stride samples odd and even record numbers alike.
            let stride = workload.records().div_ceil(SAMPLED_KEYS_MAX) | 1;
            for number in workload.loaded.clone().step_by(stride as usize) {
                let mut key = Vec::new();
                write_key(workload, number, &mut key);
                sampled_keys.push(key);
            }
            sampled_keys.sort_unstable();
        }
        Self { value_bytes: workload.value_bytes, sampled_keys }
    }

    /// Verifies the result of reading `key`, which must exist.
    #[inline]
    pub fn check(&self, key: &[u8], found: Option<&[u8]>) -> Result<(), Fault> {
        match found {
            None => Err(Fault::Missing),
            Some(found) if found.len() != self.value_bytes => {
                Err(Fault::WrongLength { key: key.into(), found: found.len(), expected: self.value_bytes })
            }
            Some(found) if !value::matches(key, found) => Err(Fault::WrongValue(key.into())),
            Some(_) => Ok(()),
        }
    }

    /// Starts checking a scan of `count` records from `start`, which exists. `previous` is scratch space.
    pub fn scan<'a>(&'a self, start: &'a [u8], count: usize, previous: &'a mut Vec<u8>) -> ScanCheck<'a> {
        let sampled_keys =
            &self.sampled_keys[self.sampled_keys.partition_point(|sampled_key| &sampled_key[..] < start)..];
        ScanCheck { verifier: self, start, count, seen: 0, previous, sampled_keys, outcome: Ok(()) }
    }
}

/// Verifies one scan, record by record.
pub struct ScanCheck<'a> {
    verifier: &'a Verifier,
    start: &'a [u8],
    count: usize,
    seen: usize,
    previous: &'a mut Vec<u8>,
    /// The sampled keys that the scan has not reached yet.
    sampled_keys: &'a [Vec<u8>],
    outcome: Result<(), Fault>,
}

impl ScanCheck<'_> {
    #[inline]
    pub fn visit(&mut self, key: &[u8], value: &[u8]) {
        if self.outcome.is_ok() {
            self.outcome = self.check_position(key).and_then(|()| self.verifier.check(key, Some(value)));
        }
    }

    #[inline]
    fn check_position(&mut self, key: &[u8]) -> Result<(), Fault> {
        match self.seen {
            0 if key < self.start => return Err(Fault::OutOfOrder(key.into())),
            0 if key > self.start => return Err(Fault::Missing),
            1.. if key <= &self.previous[..] => return Err(Fault::OutOfOrder(key.into())),
            seen if seen == self.count => return Err(Fault::TooMany(self.count)),
            _ => self.seen += 1,
        }
        if let Some((sampled_key, later)) = self.sampled_keys.split_first() {
            match key.cmp(sampled_key) {
                Ordering::Less => {}
                Ordering::Equal => self.sampled_keys = later,
                Ordering::Greater => return Err(Fault::LeftOut(sampled_key.clone())),
            }
        }
        self.previous.clear();
        self.previous.extend_from_slice(key);
        Ok(())
    }

    pub fn finish(self) -> Result<(), Fault> {
        self.outcome?;
        match self.sampled_keys.first() {
            _ if self.seen == 0 => Err(Fault::Missing),
            Some(sampled_key) if self.seen < self.count => Err(Fault::LeftOut(sampled_key.clone())),
            _ => Ok(()),
        }
    }
}
