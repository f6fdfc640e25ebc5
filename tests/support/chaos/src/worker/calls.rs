//! The calls of one worker thread, each recorded in its history log. They return `None` after an error that a
//! fault can explain.

use std::ops::Range;

use farleaf::ErrorKind;
use farleaf_history::{Action, Key, Seen};

use super::values::{self, key, partner};
use super::{Worker, accounts, tolerate_fault};
use crate::Outcome;
use crate::history_log::{Entry, HistoryLog, Section, now};

const THREADS_MAX: u32 = 10;

pub struct Caller<'a> {
    worker: &'a Worker,
    history_log: HistoryLog,
    last_number: u64,
    /// The key group that the next calls use.
    pub key_group: usize,
}

impl<'a> Caller<'a> {
    pub fn new(worker: &'a Worker, thread: u32) -> Self {
        let thread_number = worker.job.worker_number * THREADS_MAX + thread;
        let history_log = HistoryLog::new(&worker.job.folder, thread_number);
        Self { worker, history_log, last_number: u64::from(thread_number) * 1_000_000_000, key_group: 0 }
    }

    fn key(&self, index: usize) -> Key {
        key(self.key_group, index)
    }

    fn value(&self, number: u64) -> Vec<u8> {
        values::value(&self.worker.settings.geometry, number)
    }

    fn new_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }

    fn number_of(&self, found: Option<&Vec<u8>>) -> Outcome<Option<u64>> {
        found.map(|bytes| values::number_of(&self.worker.settings.geometry, bytes)).transpose()
    }

    fn count<T>(&self, name: &str, result: farleaf::Result<T>) -> Outcome<Result<T, ErrorKind>> {
        let result = tolerate_fault(result).map_err(|error| format!("{name}: {error}"))?;
        self.worker
            .tally
            .count(&result.as_ref().map_or_else(|kind| format!("error {kind:?}"), |_| name.to_owned()));
        Ok(result)
    }

    /// Makes a call and records it. `intended` is what it may have done if its outcome is unknown, and `happened`
    /// turns its result into what it did.
    fn record_call<T>(
        &self,
        (name, called): (&str, u64),
        intended: &[Action],
        call: impl FnOnce() -> farleaf::Result<T>,
        happened: impl FnOnce(&T) -> Outcome<Vec<Action>>,
    ) -> Outcome<Option<T>> {
        let entry = |returned, actions| {
            self.history_log.write(Section::KeyGroup(self.key_group), &Entry { called, returned, actions })
        };
        if !intended.is_empty() {
            entry(None, intended.to_vec())?;
        }
        let (result, returned) = (call(), Some(now()));
        let result = self.count(name, result)?;
        match &result {
            Ok(found) => entry(returned, happened(found)?)?,
            Err(ErrorKind::OutcomeUnknown) => {}
            // Any of several puts may have happened, whatever the error.
            Err(_) if intended.len() > 1 => {}
            Err(_) => entry(returned, Vec::new())?,
        }
        Ok(result.ok())
    }

    pub fn get(&self, index: usize) -> Outcome<Option<Option<Vec<u8>>>> {
        let key = self.key(index);
        let happened =
            |found: &Option<_>| Ok(vec![Action::read(key.clone(), self.number_of(found.as_ref())?)]);
        self.record_call(("get", now()), &[], || self.worker.client.get(&key), happened)
    }

    pub fn put(&mut self, index: usize) -> Outcome<Option<()>> {
        let (key, number) = (self.key(index), self.new_number());
        let put = [Action::write(key.clone(), Some(number))];
        self.record_call(
            ("put", now()),
            &put,
            || self.worker.client.put(&key, self.value(number)),
            |()| Ok(put.to_vec()),
        )
    }

    pub fn put_many(&mut self, indices: impl Iterator<Item = usize>) -> Outcome<Option<()>> {
        let numbered: Vec<_> = indices.map(|index| (self.key(index), self.new_number())).collect();
        let puts: Vec<_> =
            numbered.iter().map(|(key, number)| Action::write(key.clone(), Some(*number))).collect();
        let pairs: Vec<_> = numbered.into_iter().map(|(key, number)| (key, self.value(number))).collect();
        self.record_call(
            ("put_many", now()),
            &puts,
            || self.worker.client.put_many(&pairs),
            |()| Ok(puts.clone()),
        )
    }

    pub fn insert(&mut self, index: usize) -> Outcome<Option<()>> {
        let (key, number) = (self.key(index), self.new_number());
        let insert = [Action::swap(key.clone(), Seen::Absent, Some(number))];
        let happened = |&did: &bool| {
            Ok(if did { insert.to_vec() } else { vec![Action::read(key.clone(), Seen::Present)] })
        };
        let call = || self.worker.client.insert(&key, self.value(number));
        Ok(self.record_call(("insert", now()), &insert, call, happened)?.map(drop))
    }

    pub fn delete(&self, index: usize) -> Outcome<Option<()>> {
        let key = self.key(index);
        let delete = [Action::swap(key.clone(), Seen::Present, None)];
        let happened = |&did: &bool| {
            Ok(if did { delete.to_vec() } else { vec![Action::read(key.clone(), Seen::Absent)] })
        };
        Ok(self
            .record_call(("delete", now()), &delete, || self.worker.client.delete(&key), happened)?
            .map(drop))
    }

    pub fn compare_and_swap(&mut self, index: usize) -> Outcome<Option<()>> {
        let Some(old) = self.get(index)? else { return Ok(None) };
        let (key, number) = (self.key(index), self.new_number());
        let swap = [Action::swap(key.clone(), self.number_of(old.as_ref())?, Some(number))];
        let call = || self.worker.client.compare_and_swap(&key, old.as_deref(), Some(&self.value(number)));
        let happened = |result: &Result<(), Option<_>>| match result {
            Ok(()) => Ok(swap.to_vec()),
            Err(found) => Ok(vec![Action::read(key.clone(), self.number_of(found.as_ref())?)]),
        };
        Ok(self.record_call(("compare_and_swap", now()), &swap, call, happened)?.map(drop))
    }

    /// Returns the keys that it found.
    pub fn scan(&self, indices: Range<usize>, reverse: bool) -> Outcome<Option<Vec<Key>>> {
        let (start, end) = (self.key(indices.start), self.key(indices.end));
        let scan = self.worker.client.range(&start[..]..&end[..]);
        let call = || if reverse { scan.reverse() } else { scan }.collect();
        let happened = |found: &Vec<(Key, Vec<u8>)>| {
            let number = |(key, bytes): &(Key, Vec<u8>)| {
                Ok((key.clone(), values::number_of(&self.worker.settings.geometry, bytes)?))
            };
            let pairs = found.iter().map(number).collect::<Outcome<_>>()?;
            Ok(vec![Action::Scan { start: start.clone(), end: Some(end.clone()), reverse, pairs }])
        };
        let found = self.record_call(("scan", now()), &[], call, happened)?;
        Ok(found.map(|pairs| pairs.into_iter().map(|(key, _)| key).collect()))
    }

    fn seen(&self, keys: &[Key; 2], found: &[Option<Vec<u8>>; 2]) -> Outcome<Vec<(Key, Seen)>> {
        keys.iter()
            .zip(found)
            .map(|(key, found)| Ok((key.clone(), self.number_of(found.as_ref())?.into())))
            .collect()
    }

    /// Reads a key and its partner, and writes the key or both.
    pub fn transaction(&mut self, index: usize, writes_both: bool) -> Outcome<Option<()>> {
        let (client, keys, called) =
            (&self.worker.client, [self.key(index), self.key(partner(index))], now());
        let written = &keys[..1 + usize::from(writes_both)];
        let writes: Vec<_> = written.iter().map(|key| (key.clone(), Some(self.new_number()))).collect();
        let mut transaction = client.transaction();
        let mut prepare = || {
            let found = [transaction.get(client, &keys[0])?, transaction.get(client, &keys[1])?];
            for (key, number) in &writes {
                number.iter().try_for_each(|&number| transaction.put(client, key, self.value(number)))?;
            }
            Ok(found)
        };
        let Ok(found) = tolerate_fault(prepare())? else { return Ok(None) };
        let commit = [Action::Atomic { reads: self.seen(&keys, &found)?, writes }];
        self.record_call(("transaction", called), &commit, || transaction.commit(), |()| Ok(commit.to_vec()))
    }

    /// Reads a key and its partner from one snapshot.
    pub fn snapshot(&self, index: usize) -> Outcome<Option<()>> {
        let (client, keys) = (&self.worker.client, [self.key(index), self.key(partner(index))]);
        let call = || {
            client.snapshot().and_then(|view| Ok([view.get(client, &keys[0])?, view.get(client, &keys[1])?]))
        };
        let happened =
            |found: &_| Ok(vec![Action::Atomic { reads: self.seen(&keys, found)?, writes: Vec::new() }]);
        Ok(self.record_call(("snapshot", now()), &[], call, happened)?.map(drop))
    }

    pub fn transfer(&self, random: &mut fastrand::Rng) -> Outcome<Option<()>> {
        Ok(self
            .count("transfer", accounts::transfer(&self.worker.client, &self.worker.accounts, random))?
            .ok())
    }

    pub fn total(&self) -> Outcome<Option<()>> {
        let balances = self.count("total", accounts::balances(&self.worker.client, &self.worker.accounts))?;
        balances.ok().map(|balances| accounts::expect_total(&balances)).transpose()
    }

    pub fn flush(&self) -> Outcome<Option<()>> {
        let called = now();
        let flushed = self.count("flush", self.worker.client.flush())?.ok();
        let entry = |()| {
            self.history_log.write(
                Section::Flushes,
                &Entry { called, returned: Some(now()), actions: vec![Action::Flush] },
            )
        };
        flushed.map(entry).transpose()
    }
}
