//! The executor that runs every task of every simulated process on this thread.
//!
//! It picks the next runnable task with the seeded generator. When no task can run, it advances virtual time to
//! the next timer. Tasks of a frozen process are held back, and those of a dead one are dropped.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use futures_util::future::LocalBoxFuture;

use super::clock::{self, MICRO, Nanos};
use super::fault_rates::{self, FaultRates};
use super::process::{self, Process};
use super::recorder::{self, require};
use super::{random, trigger};

struct Task {
    process: Process,
    /// The future and its waker. `None` while the task is being polled, and after it has ended.
    work: Option<(LocalBoxFuture<'static, ()>, Waker)>,
    is_queued: bool,
}

enum Timer {
    Wake(Waker),
    Resume(usize),
    Call(Box<dyn FnOnce()>),
}

/// A timer's due time, and a sequence number that orders timers with the same due time.
type TimerKey = (Nanos, u64);

#[derive(Default)]
struct Executor {
    tasks: Vec<Task>,
    vacant: Vec<usize>,
    woken: Vec<usize>,
    ready: Vec<usize>,
    timers: BTreeMap<TimerKey, Timer>,
    timers_made: u64,
}

thread_local!(static EXECUTOR: RefCell<Executor> = RefCell::default());

struct TaskWaker(usize);

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        EXECUTOR.with_borrow_mut(|executor| executor.woken.push(self.0));
    }
}

pub fn spawn(process: Process, future: impl Future<Output = ()> + 'static) {
    spawn_boxed(process, Box::pin(future));
}

pub fn spawn_boxed(process: Process, future: LocalBoxFuture<'static, ()>) {
    // A process that was killed in the middle of a poll runs on to its next await, and may spawn. The task is
    // accepted, and killing the process again has it dropped before it runs.
    if !process.is_alive() {
        process.kill(false);
    }
    EXECUTOR.with_borrow_mut(|executor| {
        let index = executor.vacant.pop().unwrap_or_else(|| {
            executor.tasks.push(Task { process, work: None, is_queued: false });
            executor.tasks.len() - 1
        });
        let waker = Waker::from(Arc::new(TaskWaker(index)));
        executor.tasks[index] = Task { process, work: Some((future, waker)), is_queued: false };
        executor.woken.push(index);
    });
}

/// Calls `event` at `moment`, outside any process.
pub fn at(moment: Nanos, event: impl FnOnce() + 'static) {
    EXECUTOR.with_borrow_mut(|executor| executor.set_timer(moment, Timer::Call(Box::new(event))));
}

pub fn sleep(span: Nanos) -> Sleep {
    sleep_until(clock::now().saturating_add(span))
}

pub fn sleep_until(moment: Nanos) -> Sleep {
    Sleep { moment, timer: None }
}

/// Polls `condition` every 500 µs of virtual time until it holds.
pub async fn wait_for(condition: impl Fn() -> bool) {
    while !condition() {
        sleep(500 * MICRO).await;
    }
}

pub struct Sleep {
    moment: Nanos,
    timer: Option<TimerKey>,
}

impl Future for Sleep {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        if clock::now() >= self.moment {
            return Poll::Ready(());
        }
        EXECUTOR.with_borrow_mut(|executor| match self.timer.and_then(|key| executor.timers.get_mut(&key)) {
            Some(Timer::Wake(waker)) => waker.clone_from(context.waker()),
            _ => self.timer = Some(executor.set_timer(self.moment, Timer::Wake(context.waker().clone()))),
        });
        Poll::Pending
    }
}

impl Drop for Sleep {
    fn drop(&mut self) {
        if let Some(key) = self.timer.filter(|&(moment, _)| moment > clock::now()) {
            drop(EXECUTOR.with_borrow_mut(|executor| executor.timers.remove(&key)));
        }
    }
}

/// What the executor does next: poll a task, or fire a timer.
enum Turn {
    Poll(usize, Process, (LocalBoxFuture<'static, ()>, Waker)),
    Fire(Timer),
}

impl Executor {
    fn set_timer(&mut self, moment: Nanos, timer: Timer) -> TimerKey {
        self.timers_made += 1;
        let key = (moment.max(clock::now()), self.timers_made);
        self.timers.insert(key, timer);
        key
    }

    fn next_turn(&mut self) -> Option<Turn> {
        // Tokio's `watch` wakes its waiters in a random order that the seed does not control. Sorting removes it.
        self.woken.sort_unstable();
        for index in self.woken.drain(..) {
            if self.tasks.get_mut(index).is_some_and(|task| !std::mem::replace(&mut task.is_queued, true)) {
                self.ready.push(index);
            }
        }
        while !self.ready.is_empty() {
            let index = self.ready.swap_remove(random::index(..self.ready.len()));
            let process = self.tasks[index].process;
            let is_preempted = process != Process::WORLD && random::chance(FaultRates::current().preempt);
            let preempted_until = is_preempted.then(|| clock::now() + fault_rates::delay(10 * MICRO));
            if let Some(moment) = process.frozen_until().or(preempted_until) {
                self.set_timer(moment, Timer::Resume(index));
                continue;
            }
            self.tasks[index].is_queued = false;
            if let Some(work) = self.tasks[index].work.take() {
                return Some(Turn::Poll(index, process, work));
            }
        }
        let ((moment, _), timer) = self.timers.pop_first()?;
        clock::advance_to(moment);
        Some(Turn::Fire(timer))
    }
}

/// Runs tasks and timers until `is_done` or until the run fails. Needing more than `turns_max` turns counts as a
/// livelock, and fails the run.
pub fn run(turns_max: u64, is_done: impl Fn() -> bool) {
    for _ in 0..turns_max {
        while let Some(dead) = process::take_undropped() {
            drop_tasks(|process| process == dead);
        }
        if is_done() || recorder::has_failed() {
            return;
        }
        match EXECUTOR.with_borrow_mut(Executor::next_turn) {
            Some(Turn::Poll(index, process, work)) => poll(index, process, work),
            Some(Turn::Fire(Timer::Wake(waker))) => waker.wake(),
            Some(Turn::Fire(Timer::Call(event))) => event(),
            Some(Turn::Fire(Timer::Resume(index))) => {
                EXECUTOR.with_borrow_mut(|executor| executor.ready.push(index));
            }
            None => recorder::fail("every task waits for another".to_owned()),
        }
    }
    require!(is_done(), "the run has not ended after {turns_max} turns");
}

fn poll(index: usize, process: Process, (mut future, waker): (LocalBoxFuture<'static, ()>, Waker)) {
    recorder::set_running(Some(process));
    if future.as_mut().poll(&mut Context::from_waker(&waker)).is_pending() {
        EXECUTOR.with_borrow_mut(|executor| executor.tasks[index].work = Some((future, waker)));
    } else {
        drop(future);
        EXECUTOR.with_borrow_mut(|executor| executor.vacant.push(index));
    }
    recorder::set_running(None);
}

fn drop_tasks(is_dead: impl Fn(Process) -> bool) {
    let mut dropped = Vec::new();
    EXECUTOR.with_borrow_mut(|executor| {
        for (index, task) in executor.tasks.iter_mut().enumerate() {
            if let Some(work) = task.work.take_if(|_| is_dead(task.process)) {
                executor.vacant.push(index);
                dropped.push(work);
            }
        }
    });
}

/// Drops every task and timer of the run. Their destructors may spawn or wake other tasks, so this repeats until
/// none is left.
pub fn clear() {
    recorder::set_running(None);
    trigger::clear();
    while EXECUTOR.with_borrow(|executor| !executor.tasks.is_empty() || !executor.timers.is_empty()) {
        drop(EXECUTOR.take());
    }
    EXECUTOR.take();
}
