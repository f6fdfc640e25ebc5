//! Background tasks, and work that must run to its end whatever its caller does.
//!
//! A write holds remote locks, and other writes may have handed their changes to it, so it must not stop half-way.
//! Spawning every write would add a thread switch to each. Instead its caller polls it, and a background task takes
//! over only if the future is dropped, or is left unpolled for a heartbeat, as can happen in `select!` or in a stream
//! whose consumer is busy.

use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker};

use farleaf_common::{BoxFuture, Runtime};
use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};

/// Keeps track of a client's background tasks, and of the work that may become one.
pub struct Tasks {
    /// Each background task holds a receiver, so the channel closes when the last has ended.
    busy: watch::Sender<()>,
    /// The work that callers are polling.
    watched: Mutex<Vec<Weak<dyn TakeOver>>>,
}

enum Stage<T> {
    WithCaller {
        work: BoxFuture<T>,
        /// Whom to wake if the work ends in the background.
        caller: Waker,
        /// Set by each poll, and cleared by each call of [`Tasks::take_over_stalled`].
        was_polled: bool,
    },
    InBackground(oneshot::Receiver<T>),
    Done,
}

trait TakeOver: Send + Sync {
    /// Moves the work to the background `at_once`, or else if it has not been polled since the last call.
    fn take_over(&self, tasks: &Tasks, runtime: &dyn Runtime, at_once: bool);
}

impl<T: Send + 'static> TakeOver for Mutex<Stage<T>> {
    fn take_over(&self, tasks: &Tasks, runtime: &dyn Runtime, at_once: bool) {
        // If the lock is taken, the work is being polled right now.
        let Some(mut stage) = (if at_once { Some(self.lock()) } else { self.try_lock() }) else { return };
        *stage = match std::mem::replace(&mut *stage, Stage::Done) {
            Stage::WithCaller { work, caller, was_polled: true } if !at_once => {
                Stage::WithCaller { work, caller, was_polled: false }
            }
            Stage::WithCaller { work, caller, .. } => {
                let (done, output) = oneshot::channel();
                tasks.spawn(runtime, async move {
                    let _ = done.send(work.await);
                    caller.wake();
                });
                Stage::InBackground(output)
            }
            other => other,
        };
    }
}

impl Default for Tasks {
    fn default() -> Self {
        Self { busy: watch::Sender::new(()), watched: Mutex::default() }
    }
}

impl Tasks {
    pub fn spawn(&self, runtime: &dyn Runtime, task: impl Future<Output = ()> + Send + 'static) {
        let busy = self.busy.subscribe();
        runtime.spawn_boxed(Box::pin(async move {
            task.await;
            drop(busy);
        }));
    }

    /// Ends when no background task is left.
    pub async fn idle(&self) {
        self.busy.closed().await;
    }

    pub fn run_to_completion<'a, T: Send + 'static>(
        &'a self,
        runtime: &'a dyn Runtime,
        work: BoxFuture<T>,
    ) -> RunToCompletion<'a, T> {
        let stage =
            Arc::new(Mutex::new(Stage::WithCaller { work, caller: Waker::noop().clone(), was_polled: true }));
        let mut watched = self.watched.lock();
        // Finished work is removed only when the list is full, which keeps the cost for each call constant.
        if watched.len() == watched.capacity() {
            watched.retain(|work| work.strong_count() > 0);
            let room = watched.len();
            watched.reserve(room);
        }
        watched.push(Arc::downgrade(&stage) as Weak<dyn TakeOver>);
        RunToCompletion { tasks: self, runtime, stage }
    }

    /// Takes over the work that has not been polled since the last call.
    pub fn take_over_stalled(&self, runtime: &dyn Runtime) {
        let alive: Vec<_> = self.watched.lock().iter().filter_map(Weak::upgrade).collect();
        alive.iter().for_each(|work| work.take_over(self, runtime, false));
    }
}

/// The output of some work that will run to its end.
pub struct RunToCompletion<'a, T: Send + 'static> {
    tasks: &'a Tasks,
    runtime: &'a dyn Runtime,
    stage: Arc<Mutex<Stage<T>>>,
}

impl<T: Send> Future for RunToCompletion<'_, T> {
    type Output = T;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        let mut stage = self.stage.lock();
        if let Stage::InBackground(output) = &mut *stage {
            return Pin::new(output)
                .poll(context)
                .map(|output| output.expect("background work does not panic"));
        }
        // The work is taken out while it is polled, so that if it panics, the drop does not start it again.
        let Stage::WithCaller { mut work, mut caller, .. } = std::mem::replace(&mut *stage, Stage::Done)
        else {
            panic!("polled after it was ready");
        };
        let poll = work.as_mut().poll(context);
        if poll.is_pending() {
            caller.clone_from(context.waker());
            *stage = Stage::WithCaller { work, caller, was_polled: true };
        }
        poll
    }
}

impl<T: Send> Drop for RunToCompletion<'_, T> {
    fn drop(&mut self) {
        self.stage.take_over(self.tasks, self.runtime, true);
    }
}
