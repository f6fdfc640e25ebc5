//! The part of a link that waiting threads share, and the background thread that waits for batches that no caller
//! waits for.

use std::cell::Cell;
use std::sync::{Arc, Weak};
use std::task::Waker;
use std::time::Duration;

use parking_lot::Mutex;

use super::Transport;
use super::state::State;
use crate::executor::{self, Driver, Interest, Parker, ThreadKey, WaitRole};

pub(super) struct Shared<T> {
    state: Mutex<State<T>>,
    pub background: ThreadKey,
    this: Weak<Self>,
}

impl<T: Transport> Shared<T> {
    pub fn new(transport: T) -> Arc<Self> {
        let background = Arc::<Parker>::default();
        Arc::new_cyclic(|this| Self {
            background: ThreadKey::of(&background),
            state: Mutex::new(State::new(transport, background)),
            this: this.clone(),
        })
    }

    /// Runs `work` under the link's lock, and then wakes the tasks whose batches have completed. The wakers are moved
    /// to a thread-local vector, so that this does not allocate.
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

    /// Wakes the background thread. It is started when first needed, and ends when the link closes.
    pub fn wake_background(&self, state: &mut State<T>) {
        state.background.unpark();
        if !std::mem::replace(&mut state.background_started, true)
            && let Some(this) = self.this.upgrade()
        {
            let parker = state.background.clone();
            let thread = std::thread::Builder::new().name("farleaf-link".into());
            if let Err(error) = thread.spawn(move || this.run_background(&parker)) {
                state.close(format!("cannot start a thread for the connection: {error}").into());
            }
        }
    }

    fn run_background(self: Arc<Self>, parker: &Arc<Parker>) {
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
    fn begin_wait(&self, thread: &Arc<Parker>) -> Option<WaitRole> {
        self.with(|state| {
            state.send();
            state.queue.has_batch_of(ThreadKey::of(thread)).then(|| state.begin_wait(thread))
        })
    }

    fn do_io(&self) {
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

    fn end_wait(&self, thread: &Arc<Parker>, ready: bool) {
        self.with(|state| {
            if ready {
                state.receive();
                state.send();
            }
            state.end_wait(thread);
        });
    }

    fn hand_off(&self, thread: &Arc<Parker>) {
        self.with(|state| {
            if state.queue.has_batch_of(ThreadKey::of(thread)) {
                state.queue.reassign(ThreadKey::of(thread), self.background);
                self.wake_background(state);
            }
        });
    }
}
