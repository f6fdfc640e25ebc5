//! A `BTreeMap` as a store, which can be made to be slow, to fail, or to return wrong data.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::ops::Bound::{Included, Unbounded};
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::Duration;

use farleaf_ycsb::{Cost, Handle, Session, Store, StoreError};
use parking_lot::Mutex;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Defect {
    #[default]
    None,
    Unreachable,
    FailsInserts,
    LosesKeys,
    FlipsABit,
    Truncates,
    SwapsValues,
    ScanStartsEarly,
    ScanStartsLate,
    ScanRepeats,
    ScanSkips,
    ScanStopsEarly,
    ScanOverruns,
    /// The first read blocks its thread for this long.
    Stalls(Duration),
    /// The first read finishes only after this many others have.
    Holds(usize),
}

#[derive(Default)]
pub struct State {
    pub records: BTreeMap<Vec<u8>, Vec<u8>>,
    pub in_flight_max: usize,
    pub allocations: u64,
    in_flight: usize,
    reads: usize,
    held: Option<Waker>,
}

#[derive(Clone, Default)]
pub struct Map {
    pub state: Arc<Mutex<State>>,
    defect: Defect,
    cost: Cost,
}

impl Map {
    /// The same records, served with a defect.
    pub fn with(&self, defect: Defect) -> Self {
        Self { defect, ..self.clone() }
    }

    /// Yields a varying number of times, so that operations finish out of order.
    async fn simulate_round_trips(&mut self, key: &[u8], round_trips: u64) {
        self.cost += Cost { round_trips, verbs: 2 * round_trips, bytes: key.len() as u64 };
        {
            let mut state = self.state.lock();
            state.in_flight += 1;
            state.in_flight_max = state.in_flight_max.max(state.in_flight);
        }
        let mut yields = 2 + key[key.len() - 1] % 4;
        let countdown = poll_fn(|context| {
            yields -= 1;
            context.waker().wake_by_ref();
            if yields == 0 { Poll::Ready(()) } else { Poll::Pending }
        });
        countdown.await;
        self.state.lock().in_flight -= 1;
    }

    async fn delay_first_read(&self) {
        let is_first = {
            let mut state = self.state.lock();
            state.reads += 1;
            state.reads == 1
        };
        match self.defect {
            Defect::Stalls(time) if is_first => std::thread::sleep(time),
            Defect::Holds(others) if is_first => {
                let released = poll_fn(|context| {
                    let mut state = self.state.lock();
                    state.held = Some(context.waker().clone());
                    if state.reads > others { Poll::Ready(()) } else { Poll::Pending }
                });
                released.await;
            }
            _ => self.state.lock().held.take().map_or((), Waker::wake),
        }
    }

    fn serve<T>(&self, state: &State, key: &[u8], receive: impl FnOnce(Option<&[u8]>) -> T) -> T {
        let value = state.records.get(key).map(Vec::as_slice);
        match self.defect {
            Defect::LosesKeys => receive(None),
            Defect::FlipsABit => {
                receive(value.map(|value| [&value[..50], &[value[50] ^ 1], &value[51..]].concat()).as_deref())
            }
            Defect::Truncates => receive(value.map(|value| &value[..value.len() - 8])),
            Defect::SwapsValues => {
                receive(state.records.iter().find(|(other, _)| *other != key).map(|(_, v)| &v[..]))
            }
            _ => receive(value),
        }
    }
}

impl Store for Map {
    type Session = Self;

    fn session(&self) -> Result<Self, StoreError> {
        if self.defect == Defect::Unreachable { Err("no route".into()) } else { Ok(self.clone()) }
    }
}

impl Session for Map {
    type Handle = Self;

    fn handle(&self) -> Result<Self, StoreError> {
        Ok(self.clone())
    }

    fn block_on<F: Future>(&self, future: F) -> F::Output {
        let mut output = None;
        let allocations = allocation_counter::measure(|| output = Some(pollster::block_on(future)));
        self.state.lock().allocations = allocations.count_total;
        output.unwrap()
    }
}

impl Handle for Map {
    async fn read(&mut self, key: &[u8], value: &mut Vec<u8>) -> Result<bool, StoreError> {
        self.simulate_round_trips(key, 1).await;
        self.delay_first_read().await;
        Ok(self.serve(&self.state.lock(), key, |found| found.map(|found| value.extend(found)).is_some()))
    }

    async fn update(&mut self, key: &[u8], value: &[u8]) -> Result<(), StoreError> {
        self.simulate_round_trips(key, 2).await;
        self.state.lock().records.get_mut(key).ok_or("updated an absent key")?.copy_from_slice(value);
        Ok(())
    }

    async fn insert(&mut self, key: &[u8], value: &[u8]) -> Result<(), StoreError> {
        self.simulate_round_trips(key, 3).await;
        if self.defect == Defect::FailsInserts {
            return Err("full".into());
        }
        allocation_counter::opt_out(|| drop(self.state.lock().records.insert(key.into(), value.into())));
        Ok(())
    }

    async fn scan(
        &mut self,
        start: &[u8],
        count: usize,
        mut visit: impl FnMut(&[u8], &[u8]),
    ) -> Result<(), StoreError> {
        self.simulate_round_trips(start, 4).await;
        let state = self.state.lock();
        let (from, skip, step, count, repeats) = match self.defect {
            Defect::ScanStartsEarly => (Unbounded, 0, 1, count, 1),
            Defect::ScanStartsLate => (Included(start), 1, 1, count, 1),
            Defect::ScanSkips => (Included(start), 0, 2, count, 1),
            Defect::ScanStopsEarly => (Included(start), 0, 1, count - 1, 1),
            Defect::ScanOverruns => (Included(start), 0, 1, count + 1, 1),
            Defect::ScanRepeats => (Included(start), 0, 1, count, 2),
            _ => (Included(start), 0, 1, count, 1),
        };
        for (key, _) in state.records.range::<[u8], _>((from, Unbounded)).skip(skip).step_by(step).take(count)
        {
            (0..repeats)
                .for_each(|_| self.serve(&state, key, |value| value.map_or((), |value| visit(key, value))));
        }
        Ok(())
    }

    async fn read_modify_write<'new>(
        &mut self,
        key: &[u8],
        modify: impl FnMut(Option<&[u8]>) -> Option<&'new [u8]>,
    ) -> Result<(), StoreError> {
        self.simulate_round_trips(key, 5).await;
        let mut state = self.state.lock();
        if let Some(new) = self.serve(&state, key, modify) {
            state.records.get_mut(key).unwrap().copy_from_slice(new);
        }
        Ok(())
    }

    fn cost(&self) -> Cost {
        self.cost
    }
}
