//! The part of a link that waiting threads share, and the reaper that waits when no caller will.

use std::cell::Cell;
use std::sync::{Arc, Weak};
use std::task::Waker;
use std::time::Duration;

use parking_lot::Mutex;

use super::Transport;
use super::state::State;
use crate::executor::{self, Driver, Duty, Interest, Parker, ThreadKey};

pub(super) struct Shared<T> {
    state: Mutex<State<T>>,
    pub reaper: ThreadKey,
    this: Weak<Self>,
}

impl<T: Transport> Shared<T> {
    pub fn new(transport: T) -> Arc<Self> {
        let reaper = Arc::<Parker>::default();
        Arc::new_cyclic(|this| Self {
            reaper: ThreadKey::of(&reaper),
            state: Mutex::new(State::new(transport, reaper)),
            this: this.clone(),
        })
    }

    /// Works under the lock, and afterwards wakes the tasks whose batches have completed.
    pub fn with<R>(&self, work: impl FnOnce(&mut State<T>) -> R) -> R {
        thread_local!(static SPARE: Cell<Vec<Waker>> = const { Cell::new(Vec::new()) });
        let mut state = self.state.lock();
        let result = work(&mut state);
        if !state.queue.wakers.is_empty() {
            let mut wakers = SPARE.try_with(Cell::take).unwrap_or_default();
            wakers.append(&mut state.queue.wakers);
            drop(state);
            wakers.drain(..).for_each(Waker::wake);
            let _ = SPARE.try_with(|spare| spare.set(wakers));
        }
        result
    }

    /// Wakes the reaper. Its thread is started on first need, and ends when the link closes.
    pub fn summon_reaper(&self, state: &mut State<T>) {
        state.reaper.unpark();
        if !std::mem::replace(&mut state.reaper_started, true)
            && let Some(this) = self.this.upgrade()
        {
            let parker = state.reaper.clone();
            let thread = std::thread::Builder::new().name("farleaf-reaper".into());
            if let Err(error) = thread.spawn(move || this.reap(&parker)) {
                state.close(format!("cannot start a thread for the connection: {error}").into());
            }
        }
    }

    fn reap(self: Arc<Self>, parker: &Arc<Parker>) {
        let mut drivers: Vec<Arc<dyn Driver>> = Vec::new();
        while self.with(|state| state.transport.is_ok()) {
            if drivers.is_empty() {
                drivers.push(self.clone());
            }
            executor::wait(parker, &mut drivers);
        }
    }
}

impl<T: Transport> Driver for Shared<T> {
    fn enlist(&self, thread: &Arc<Parker>) -> Option<Duty> {
        self.with(|state| {
            state.send();
            state.queue.is_attended_by(ThreadKey::of(thread)).then(|| state.enlist(thread))
        })
    }

    fn turn(&self) {
        self.with(|state| {
            state.receive();
            state.send();
        });
    }

    fn spin(&self) -> Duration {
        T::SPIN
    }

    fn arm(&self) -> Option<Interest> {
        self.with(|state| {
            let has_backlog = state.arm();
            Some(Interest { descriptor: state.transport.as_ref().ok()?.descriptor(), has_backlog })
        })
    }

    fn dismiss(&self, thread: &Arc<Parker>, ready: bool) {
        self.with(|state| {
            if ready {
                state.receive();
                state.send();
            }
            state.dismiss(thread);
        });
    }

    fn leave(&self, thread: &Arc<Parker>) {
        self.with(|state| {
            if state.queue.is_attended_by(ThreadKey::of(thread)) {
                state.queue.hand_over(ThreadKey::of(thread), self.reaper);
                self.summon_reaper(state);
            }
        });
    }
}
