//! Runs a future on the calling thread, which also does its links' I/O.
//!
//! A link that is used inside [`block_on`] signs up with the thread. When the future can go no further, the
//! thread sends all that was posted, in one doorbell or socket write per link, and sleeps on those links itself.
//! So a round trip involves no other thread.

mod parker;
mod wait;

use std::cell::Cell;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

pub(crate) use parker::Parker;
pub(crate) use wait::{Driver, Duty, Interest, wait};

thread_local!(static LOCAL: Local = Local::new());

struct Local {
    parker: Arc<Parker>,
    waker: Waker,
    /// Whether a future is being polled, so that a `wait` or a `leave` is sure to follow.
    polling: Cell<bool>,
    drivers: Cell<Vec<Arc<dyn Driver>>>,
    has_drivers: Cell<bool>,
}

/// Runs a future to its end on this thread, with no runtime. Any thread may wake it, and calls may nest.
///
/// Batches are sent when the future returns `Pending` or ends, so it must not block the thread by other means
/// while it has some in flight.
///
/// ```
/// assert_eq!(farleaf_fabric::block_on(async { 6 * 7 }), 42);
/// ```
#[inline]
pub fn block_on<F: Future>(future: F) -> F::Output {
    let mut future = pin!(future);
    // The thread's own state is gone if this is called from the destructor of another thread-local.
    LOCAL.try_with(|local| local.run(future.as_mut())).unwrap_or_else(|_| Local::new().run(future))
}

/// Inside `block_on`, signs a link up with this thread and returns the thread's identity.
pub(crate) fn attend(driver: &Arc<impl Driver + 'static>) -> Option<ThreadKey> {
    let attend = |local: &Local| {
        local.polling.get().then(|| {
            let mut drivers = local.drivers.take();
            if !drivers.iter().any(|known| std::ptr::addr_eq(Arc::as_ptr(known), Arc::as_ptr(driver))) {
                drivers.push(driver.clone());
            }
            local.drivers.set(drivers);
            local.has_drivers.set(true);
            ThreadKey::of(&local.parker)
        })
    };
    LOCAL.try_with(attend).ok().flatten()
}

/// Tells living threads apart.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct ThreadKey(usize);

impl ThreadKey {
    pub fn of(parker: &Arc<Parker>) -> Self {
        Self(Arc::as_ptr(parker).addr())
    }
}

impl Local {
    fn new() -> Self {
        let parker = Arc::<Parker>::default();
        let waker = parker.clone().into();
        Self {
            parker,
            waker,
            polling: Cell::new(false),
            drivers: Cell::default(),
            has_drivers: Cell::new(false),
        }
    }

    #[inline]
    fn run<F: Future>(&self, mut future: Pin<&mut F>) -> F::Output {
        let call = Call { local: self, nested: self.polling.replace(true) };
        loop {
            match future.as_mut().poll(&mut Context::from_waker(&self.waker)) {
                Poll::Ready(output) => return output,
                Poll::Pending => call.wait(),
            }
        }
    }

    /// Wakers run inside `work`, and may use links. They then count as being outside `block_on`.
    fn with_drivers(&self, work: impl FnOnce(&mut Vec<Arc<dyn Driver>>)) {
        let polling = self.polling.replace(false);
        let mut drivers = self.drivers.take();
        work(&mut drivers);
        self.has_drivers.set(!drivers.is_empty());
        self.drivers.set(drivers);
        self.polling.set(polling);
    }
}

/// One call of `block_on`. It hands its links over when it ends, even by a panic.
struct Call<'a> {
    local: &'a Local,
    nested: bool,
}

impl Call<'_> {
    fn wait(&self) {
        self.local.with_drivers(|drivers| wait(&self.local.parker, drivers));
    }
}

impl Drop for Call<'_> {
    #[inline]
    fn drop(&mut self) {
        let local = self.local;
        local.polling.set(self.nested);
        if self.nested {
            // This call may have taken a notification that was meant for the outer one.
            local.parker.unpark();
        } else if local.has_drivers.get() {
            local.with_drivers(|drivers| drivers.drain(..).for_each(|driver| driver.leave(&local.parker)));
        }
    }
}
