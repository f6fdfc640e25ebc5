//! The real [`Runtime`]. Each [`System`] has a background thread of its own, whatever executor its callers use.
//!
//! Nothing here is shared by the whole process. A forked child has none of its parent's threads, so it must be able to
//! start a runtime that owes nothing to the parent's.

use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant, SystemTime};

use tokio::runtime::Handle;

use crate::{BoxFuture, Channel, ErrorKind, Result, Runtime, Token, net};

/// Timers round up to a millisecond, so waits shorter than this give the core away instead.
const YIELD_BELOW: Duration = Duration::from_micros(100);

/// Such a thread still gets a quarter of a core that it shares with another.
const LOW_PRIORITY_NICENESS: i32 = 5;

/// The operating system. Its thread ends, and its remaining tasks are dropped, when it is dropped itself.
#[derive(Debug)]
pub struct System {
    handle: Handle,
    background: Arc<Background>,
    started: Instant,
    token: Token,
}

/// Owns the tokio runtime.
#[derive(Debug)]
struct Background(Option<tokio::runtime::Runtime>);

impl Drop for Background {
    fn drop(&mut self) {
        // The last owner is often one of the runtime's own tasks, which must not wait for its thread to end.
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}

impl System {
    /// A runtime whose connections prove `token`.
    pub fn start(token: Token) -> Result<Arc<Self>> {
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .thread_name("farleaf")
            .enable_all()
            .build()
            .map_err(|error| {
                ErrorKind::Setup.because(format_args!("cannot start a background thread: {error}"))
            })?;
        let (handle, background) = (runtime.handle().clone(), Arc::new(Background(Some(runtime))));
        Ok(Arc::new(Self { handle, background, started: Instant::now(), token }))
    }

    /// The tokio runtime behind this one, for listeners and signals.
    pub fn handle(&self) -> &Handle {
        &self.handle
    }
}

pub(crate) fn random_bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    // The kernel fills up to 256 bytes in one call, and fails only if interrupted before it is seeded.
    rustix::io::retry_on_intr(|| rustix::rand::getrandom(&mut bytes, rustix::rand::GetRandomFlags::empty()))
        .expect("the kernel provides getrandom");
    bytes
}

impl Runtime for System {
    fn now(&self) -> Duration {
        self.started.elapsed()
    }

    fn wall_ms(&self) -> u64 {
        SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_millis() as u64)
    }

    fn wall_time(&self) -> Duration {
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
    }

    fn sleep(&self, duration: Duration) -> BoxFuture<()> {
        if duration >= YIELD_BELOW {
            let _inside = self.handle.enter();
            // A tokio timer panics if it outlives its runtime, so it keeps that alive.
            let (timer, background) = (tokio::time::sleep(duration), self.background.clone());
            return Box::pin(async move {
                timer.await;
                drop(background);
            });
        }
        let mut end = None;
        Box::pin(std::future::poll_fn(move |context| {
            if end.is_some_and(|end| Instant::now() >= end) {
                return Poll::Ready(());
            }
            end.get_or_insert_with(|| Instant::now() + duration);
            std::thread::yield_now();
            context.waker().wake_by_ref();
            Poll::Pending
        }))
    }

    fn spawn_boxed(&self, task: BoxFuture<()>) {
        self.handle.spawn(task);
    }

    fn spawn_blocking(&self, job: Box<dyn FnOnce() + Send>) {
        self.handle.spawn_blocking(job);
    }

    fn spawn_low_priority(&self, job: Box<dyn FnOnce() + Send>) {
        // On Linux niceness is a thread's own. It cannot be taken back, so this is not a thread of the pool.
        let (sender, receiver) = std::sync::mpsc::channel::<Box<dyn FnOnce() + Send>>();
        let run = move || {
            let _ = rustix::process::nice(LOW_PRIORITY_NICENESS);
            receiver.into_iter().for_each(|job| job());
        };
        match std::thread::Builder::new().name("farleaf-lowprio".to_owned()).spawn(run) {
            Ok(_) => drop(sender.send(job)),
            Err(_) => self.spawn_blocking(job),
        }
    }

    fn random(&self) -> u64 {
        u64::from_le_bytes(random_bytes())
    }

    fn jitter(&self) -> u64 {
        fastrand::u64(..)
    }

    fn pid(&self) -> u32 {
        std::process::id()
    }

    fn connect(&self, address: &str) -> BoxFuture<Result<Channel>> {
        let connecting = self.handle.spawn(net::connect(address.to_owned(), self.token.clone()));
        Box::pin(async { connecting.await.map_err(|error| ErrorKind::Unavailable.because(error))? })
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    const PATIENCE: Duration = Duration::from_secs(60);

    #[test]
    fn a_blocked_system_does_not_hold_up_another() {
        let [blocked, other] = [(); 2].map(|()| System::start(Token::default()).unwrap());
        let ((release, released), (report, reports)) = (mpsc::channel::<()>(), mpsc::channel());
        let report_start = report.clone();
        blocked.spawn_boxed(Box::pin(async move {
            report_start.send("blocking").unwrap();
            let _ = released.recv();
        }));
        assert_eq!(reports.recv_timeout(PATIENCE), Ok("blocking"));
        other.spawn_boxed(Box::pin(async move { report.send("ran").unwrap() }));
        assert_eq!(reports.recv_timeout(PATIENCE), Ok("ran"));
        drop(release);
    }

    #[test]
    fn a_system_that_its_own_task_drops_last_shuts_down() {
        let system = System::start(Token::default()).unwrap();
        let ((held, is_held), (go, wait)) = (mpsc::channel::<()>(), tokio::sync::oneshot::channel());
        system.spawn_boxed(Box::pin(async move {
            std::future::pending::<()>().await;
            drop(held);
        }));
        let last_owner = system.clone();
        system.spawn_boxed(Box::pin(async move {
            wait.await.unwrap();
            drop(last_owner);
        }));
        drop(system);
        go.send(()).unwrap();
        assert_eq!(is_held.recv_timeout(PATIENCE), Err(mpsc::RecvTimeoutError::Disconnected));
    }
}
