//! One thread of the driver: its slots, and the loop that polls them.
//!
//! All slots share one waker, so every wake-up polls every slot. Completions arrive in batches, which makes
//! that cheaper than a waker for each slot. It also works with any executor that a store brings.

use std::cell::RefCell;
use std::future::poll_fn;
use std::sync::atomic::Ordering;
use std::task::Poll;
use std::thread;
use std::time::{Duration, Instant};

use farleaf_text::escaped;
use fastrand::Rng;

use super::measurements::Measurements;
use super::schedule::{Next, Schedule};
use super::slot::{Shared, Slot};
use super::timer::Timer;
use crate::generate::Chooser;
use crate::verify::Fault;
use crate::{Error, Handle, Operation, Session, Store};

const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

pub struct Worker<'a, S: Session> {
    shared: &'a Shared<'a>,
    slots: Vec<Slot<S::Handle>>,
    session: S,
    timer: Option<Timer>,
    chooser: Chooser<'a>,
    measurements: Measurements,
}

/// What a thread's slots share. It is never borrowed across an await.
struct Local<'a> {
    schedule: Schedule,
    chooser: Chooser<'a>,
    measurements: Measurements,
    /// How many slots found nothing due in this round of polls, and when something will be.
    idle: Option<(usize, Instant)>,
    untimed_in_a_row: u32,
    /// When the current unbroken run of store failures began.
    failing_since: Option<Instant>,
    /// Operations that the progress bar does not show yet.
    unreported: u64,
    report_at: Instant,
}

impl<'a, S: Session> Worker<'a, S> {
    pub fn connect(
        store: &impl Store<Session = S>,
        shared: &'a Shared<'a>,
        depth: usize,
        paced: bool,
        rng: Rng,
    ) -> Result<Self, Error> {
        let session = store.session().map_err(Error::Connect)?;
        let slots = (0..depth).map(|_| session.handle().map(Slot::new)).collect::<Result<_, _>>();
        let slots = slots.map_err(Error::Connect)?;
        let timer = (paced && depth > 1).then(Timer::start).transpose().map_err(Error::Thread)?;
        Ok(Self {
            shared,
            slots,
            session,
            timer,
            chooser: Chooser::new(shared.workload, rng),
            measurements: Measurements::new(),
        })
    }

    /// Works through the schedule, and returns the measurements and the time at which it finished.
    pub fn work(mut self, schedule: Schedule) -> (Measurements, Instant) {
        let local = RefCell::new(Local {
            schedule,
            chooser: self.chooser,
            measurements: self.measurements,
            idle: None,
            untimed_in_a_row: 0,
            failing_since: None,
            unreported: 0,
            report_at: Instant::now() + PROGRESS_INTERVAL,
        });
        let mut running: Vec<_> =
            self.slots.iter_mut().map(|slot| Box::pin(drive(slot, self.shared, &local))).collect();
        self.session.block_on(poll_fn(|context| {
            loop {
                running.retain_mut(|slot| slot.as_mut().poll(context).is_pending());
                match (local.borrow_mut().idle.take(), &mut self.timer) {
                    _ if running.is_empty() => return Poll::Ready(()),
                    (None, _) => return Poll::Pending,
                    (Some((idle, due)), Some(timer)) if idle < running.len() => {
                        timer.set(due, context.waker());
                        return Poll::Pending;
                    }
                    // No operation is in flight, so blocking the thread delays none.
                    (Some((_, due)), _) => thread::sleep(due.saturating_duration_since(Instant::now())),
                }
            }
        }));
        let finished = Instant::now();
        drop(running);
        (local.into_inner().measurements, finished)
    }
}

/// Performs operations on one slot until the schedule ends. An untimed operation does not read the clock,
/// which leaves `now` stale until the next timed one.
async fn drive(slot: &mut Slot<impl Handle>, shared: &Shared<'_>, local: &RefCell<Local<'_>>) {
    let mut now = Instant::now();
    let mut now_is_stale = false;
    while !shared.has_given_up() {
        let next = local.borrow_mut().schedule.next(now);
        match next {
            Next::Start(due) => {
                slot.prepare(shared, &mut local.borrow_mut().chooser);
                let timed = local.borrow_mut().should_time(slot.operation, shared.time_every);
                let start = timed.then(|| if now_is_stale { Instant::now() } else { due });
                let outcome = slot.perform(shared).await;
                now_is_stale = !timed && outcome.is_ok();
                if !now_is_stale {
                    now = Instant::now();
                }
                let mut local = local.borrow_mut();
                local.record(slot, outcome, start.map(|start| now - start), now, shared);
                if !now_is_stale {
                    local.show_progress(now, shared);
                }
            }
            Next::WaitUntil(due) => {
                local.borrow_mut().idle.get_or_insert((0, due)).0 += 1;
                next_round().await;
                now = Instant::now();
            }
            Next::Done => break,
        }
    }
}

/// Yields once. No waker is needed: the loop in `work` polls idle slots again when an operation is due.
fn next_round() -> impl Future<Output = ()> {
    let mut waited = false;
    poll_fn(move |_| if std::mem::replace(&mut waited, true) { Poll::Ready(()) } else { Poll::Pending })
}

impl Local<'_> {
    /// The first operation of each kind is timed too, so that even a rare kind has a latency.
    #[inline]
    fn should_time(&mut self, operation: Operation, time_every: u32) -> bool {
        let timed = self.untimed_in_a_row + 1 >= time_every || !self.measurements.has_latency(operation);
        self.untimed_in_a_row = if timed { 0 } else { self.untimed_in_a_row + 1 };
        timed
    }

    #[inline]
    fn record(
        &mut self,
        slot: &mut Slot<impl Handle>,
        outcome: Result<(), Fault>,
        latency: Option<Duration>,
        now: Instant,
        shared: &Shared,
    ) {
        if !matches!(outcome, Err(Fault::Store(_))) {
            self.failing_since = None;
        } else if now - *self.failing_since.get_or_insert(now) >= shared.failure_timeout {
            shared.gave_up.store(true, Ordering::Relaxed);
        }
        self.unreported += 1;
        let cost = slot.take_cost();
        if let Err(fault) = outcome {
            return self
                .measurements
                .failed(|| format!("{} {}: {fault}", slot.operation.name(), escaped(&slot.key)));
        }
        self.measurements.succeeded(slot.operation, cost);
        if let Some(latency) = latency {
            self.measurements.record_latency(slot.operation, latency);
        }
    }

    #[inline]
    fn show_progress(&mut self, now: Instant, shared: &Shared) {
        if now >= self.report_at {
            shared.progress.inc(std::mem::take(&mut self.unreported));
            self.report_at = now + PROGRESS_INTERVAL;
        }
    }
}
