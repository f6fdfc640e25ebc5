//! Runs a future on the calling thread, which also does the I/O of the links that the future uses.
//!
//! A link that is used inside [`block_on`] registers itself with the thread as a [`Driver`]. When the future returns
//! `Pending`, the thread sends all that was posted, with one doorbell or socket write per link, and then sleeps on
//! those links itself. So a round trip involves no other thread.

mod parker;
mod wait;

use std::cell::Cell;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

pub(crate) use parker::Parker;
pub(crate) use wait::{Driver, Interest, WaitRole, wait};

thread_local!(static LOCAL: Local = Local::new());

struct Local {
    parker: Arc<Parker>,
    waker: Waker,
    /// Whether `block_on` is polling a future. Only then may a link rely on this thread, because the thread is then
    /// sure to wait on the link or to hand its batches off.
    polling: Cell<bool>,
    /// The links on which this thread may have batches in flight.
    drivers: Cell<Vec<Arc<dyn Driver>>>,
    /// Lets a call that used no such link, as on `shm`, end without touching the list.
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

/// Inside `block_on`, registers a link with this thread and returns the thread's key. Elsewhere returns None.
pub(crate) fn register_driver(driver: &Arc<impl Driver + 'static>) -> Option<ThreadKey> {
    let register_driver = |local: &Local| {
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
    LOCAL.try_with(register_driver).ok().flatten()
}

/// Identifies a running thread, by the address of its parker.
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

    /// Lends out this thread's drivers. Wakers run inside `work` and may use links. They are treated as being outside
    /// `block_on`, since the list that they would register in is lent out.
    fn with_drivers(&self, work: impl FnOnce(&mut Vec<Arc<dyn Driver>>)) {
        let polling = self.polling.replace(false);
        let mut drivers = self.drivers.take();
        work(&mut drivers);
        self.has_drivers.set(!drivers.is_empty());
        self.drivers.set(drivers);
        self.polling.set(polling);
    }
}

/// One call of `block_on`. When the outermost call ends, even by a panic, it hands its unfinished batches to their
/// links' background threads.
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
            local.with_drivers(|drivers| drivers.drain(..).for_each(|driver| driver.hand_off(&local.parker)));
        }
    }
}
