//! One thread: its slots, and the loop that polls them.
//!
//! Every wake-up polls every slot. Completions arrive in batches, so that is cheaper than a waker for each
//! slot, and it asks nothing of the store's executor.

use std::cell::RefCell;
use std::future::poll_fn;
use std::sync::atomic::Ordering;
use std::task::Poll;
use std::thread;
use std::time::{Duration, Instant};

use farleaf_text::escaped;
use fastrand::Rng;

use super::alarm::Alarm;
use super::schedule::{Schedule, Turn};
use super::slot::{Shared, Slot};
use super::tally::Tally;
use crate::generate::Chooser;
use crate::verify::Fault;
use crate::{Error, Handle, Operation, Session, Store};

const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

pub struct Worker<'a, S: Session> {
    shared: &'a Shared<'a>,
    slots: Vec<Slot<S::Handle>>,
    session: S,
    alarm: Option<Alarm>,
    chooser: Chooser<'a>,
    tally: Tally,
}

/// What a thread's slots share. It is never borrowed across an await.
struct Local<'a> {
    schedule: Schedule,
    chooser: Chooser<'a>,
    tally: Tally,
    /// How many slots found nothing due in this round of polls, and when something will be.
    idle: Option<(usize, Instant)>,
    untimed_in_a_row: u32,
    failing_since: Option<Instant>,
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
        let alarm = (paced && depth > 1).then(Alarm::start).transpose().map_err(Error::Thread)?;
        Ok(Self {
            shared,
            slots,
            session,
            alarm,
            chooser: Chooser::new(shared.workload, rng),
            tally: Tally::new(),
        })
    }

    /// Works through the schedule, and returns the measurements and the time at which it finished.
    pub fn work(mut self, schedule: Schedule) -> (Tally, Instant) {
        let local = RefCell::new(Local {
            schedule,
            chooser: self.chooser,
            tally: self.tally,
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
                match (local.borrow_mut().idle.take(), &mut self.alarm) {
                    _ if running.is_empty() => return Poll::Ready(()),
                    (None, _) => return Poll::Pending,
                    (Some((idle, due)), Some(alarm)) if idle < running.len() => {
                        alarm.set(due, context.waker());
                        return Poll::Pending;
                    }
                    // Nothing is in flight, so nothing is held up.
                    (Some((_, due)), _) => thread::sleep(due.saturating_duration_since(Instant::now())),
                }
            }
        }));
        let finished = Instant::now();
        drop(running);
        (local.into_inner().tally, finished)
    }
}

async fn drive(slot: &mut Slot<impl Handle>, shared: &Shared<'_>, local: &RefCell<Local<'_>>) {
    let mut now = Instant::now();
    let mut now_is_stale = false;
    while !shared.has_given_up() {
        let turn = local.borrow_mut().schedule.turn(now);
        match turn {
            Turn::Go(due) => {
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
            Turn::WaitUntil(due) => {
                local.borrow_mut().idle.get_or_insert((0, due)).0 += 1;
                next_round().await;
                now = Instant::now();
            }
            Turn::Done => break,
        }
    }
}

/// Waits for the next round of polls, which the loop in `work` arranges for idle slots.
fn next_round() -> impl Future<Output = ()> {
    let mut waited = false;
    poll_fn(move |_| if std::mem::replace(&mut waited, true) { Poll::Ready(()) } else { Poll::Pending })
}

impl Local<'_> {
    /// The first operation of each kind is timed too, so that even a rare kind has a latency.
    #[inline]
    fn should_time(&mut self, operation: Operation, time_every: u32) -> bool {
        let timed = self.untimed_in_a_row + 1 >= time_every || !self.tally.has_latency(operation);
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
        } else if now - *self.failing_since.get_or_insert(now) >= shared.patience {
            shared.gave_up.store(true, Ordering::Relaxed);
        }
        self.unreported += 1;
        let cost = slot.take_cost();
        if let Err(fault) = outcome {
            return self
                .tally
                .failed(|| format!("{} {}: {fault}", slot.operation.name(), escaped(&slot.key)));
        }
        self.tally.succeeded(slot.operation, cost);
        if let Some(latency) = latency {
            self.tally.took(slot.operation, latency);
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
