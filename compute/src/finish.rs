//! Work that must run to its end, whatever its caller does.
//!
//! A write holds locks, and other writes may have handed their changes to it. So it is polled by its
//! caller only for as long as the caller keeps that up. The background takes over if the future is
//! dropped, or lies unpolled for a heartbeat, as in `select!` or behind a stream's busy consumer.

use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker};

use farleaf_common::{BoxFuture, Runtime};
use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};

/// Keeps track of a client's background tasks, and of the work that may become one.
pub struct Finisher {
    /// Each background task holds a receiver.
    busy: watch::Sender<()>,
    watched: Mutex<Vec<Weak<dyn Rescue>>>,
}

enum Stage<T> {
    WithCaller {
        work: BoxFuture<T>,
        /// Whom to wake if the work ends in the background.
        caller: Waker,
        /// Cleared by each round of rescues.
        was_polled: bool,
    },
    InBackground(oneshot::Receiver<T>),
    Done,
}

trait Rescue: Send + Sync {
    /// Moves the work to the background if it has not been polled since the last call, or else if `now`.
    fn rescue(&self, finisher: &Finisher, runtime: &dyn Runtime, now: bool);
}

impl<T: Send + 'static> Rescue for Mutex<Stage<T>> {
    fn rescue(&self, finisher: &Finisher, runtime: &dyn Runtime, now: bool) {
        // Work whose lock is taken is being polled.
        let Some(mut stage) = (if now { Some(self.lock()) } else { self.try_lock() }) else { return };
        *stage = match std::mem::replace(&mut *stage, Stage::Done) {
            Stage::WithCaller { work, caller, was_polled: true } if !now => {
                Stage::WithCaller { work, caller, was_polled: false }
            }
            Stage::WithCaller { work, caller, .. } => {
                let (done, output) = oneshot::channel();
                finisher.spawn(runtime, async move {
                    let _ = done.send(work.await);
                    caller.wake();
                });
                Stage::InBackground(output)
            }
            other => other,
        };
    }
}

impl Default for Finisher {
    fn default() -> Self {
        Self { busy: watch::Sender::new(()), watched: Mutex::default() }
    }
}

impl Finisher {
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

    pub fn finish<'a, T: Send + 'static>(
        &'a self,
        runtime: &'a dyn Runtime,
        work: BoxFuture<T>,
    ) -> Finish<'a, T> {
        let stage =
            Arc::new(Mutex::new(Stage::WithCaller { work, caller: Waker::noop().clone(), was_polled: true }));
        let mut watched = self.watched.lock();
        if watched.len() == watched.capacity() {
            watched.retain(|work| work.strong_count() > 0);
            let room = watched.len();
            watched.reserve(room);
        }
        watched.push(Arc::downgrade(&stage) as Weak<dyn Rescue>);
        Finish { finisher: self, runtime, stage }
    }

    /// Takes over the work that has not been polled since the last call.
    pub fn rescue_stalled(&self, runtime: &dyn Runtime) {
        let alive: Vec<_> = self.watched.lock().iter().filter_map(Weak::upgrade).collect();
        alive.iter().for_each(|work| work.rescue(self, runtime, false));
    }
}

/// The output of some work that will run to its end.
pub struct Finish<'a, T: Send + 'static> {
    finisher: &'a Finisher,
    runtime: &'a dyn Runtime,
    stage: Arc<Mutex<Stage<T>>>,
}

impl<T: Send> Future for Finish<'_, T> {
    type Output = T;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        let mut stage = self.stage.lock();
        if let Stage::InBackground(output) = &mut *stage {
            return Pin::new(output)
                .poll(context)
                .map(|output| output.expect("background work does not panic"));
        }
        // Out of its place while it runs, so that work which panics is not run again.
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

impl<T: Send> Drop for Finish<'_, T> {
    fn drop(&mut self) {
        self.stage.rescue(self.finisher, self.runtime, true);
    }
}
