//! Stands in for a server's process inside a test: a runtime whose tasks can all be ended at once, as in a crash.

use std::sync::Arc;
use std::time::Duration;

use farleaf_common::{BoxFuture, Channel, Result, Runtime, System, Token, net};
use farleaf_fabric::block_on;
use tokio::sync::watch;

/// The real runtime, with a way to stop every task that it has spawned.
pub struct Process {
    system: Arc<System>,
    /// Set to stop the tasks. Each task and blocking job holds a receiver, so the channel closes when all have
    /// ended.
    stopped: watch::Sender<bool>,
}

impl Process {
    /// A process with no tasks.
    pub fn new() -> Arc<Self> {
        Arc::new(Self {
            system: System::start(Token::default()).unwrap(),
            stopped: watch::Sender::new(false),
        })
    }

    /// Serves the connections of `listener` until the process stops.
    pub fn listen(&self, listener: &std::net::TcpListener, serve: impl Fn(Channel) + Send + Sync + 'static) {
        let listener = listener.try_clone().unwrap();
        listener.set_nonblocking(true).unwrap();
        self.spawn_boxed(Box::pin(async {
            net::accept(tokio::net::TcpListener::from_std(listener).unwrap(), Token::default(), serve).await;
        }));
    }

    /// Drops every task where it stands, and waits for the blocking jobs.
    pub fn stop(&self) {
        self.stopped.send_replace(true);
        block_on(self.stopped.closed());
    }
}

impl Runtime for Process {
    fn now(&self) -> Duration {
        self.system.now()
    }

    fn wall_ms(&self) -> u64 {
        self.system.wall_ms()
    }

    fn sleep(&self, duration: Duration) -> BoxFuture<()> {
        self.system.sleep(duration)
    }

    fn spawn_boxed(&self, task: BoxFuture<()>) {
        let mut stopped = self.stopped.subscribe();
        self.system.spawn_boxed(Box::pin(async move {
            tokio::select! {
                biased;
                _ = stopped.wait_for(|&stopped| stopped) => {}
                () = task => {}
            }
        }));
    }

    fn spawn_blocking(&self, job: Box<dyn FnOnce() + Send>) {
        let running = self.stopped.subscribe();
        self.system.spawn_blocking(Box::new(move || {
            job();
            drop(running);
        }));
    }

    fn random(&self) -> u64 {
        self.system.random()
    }

    fn jitter(&self) -> u64 {
        self.system.jitter()
    }

    fn pid(&self) -> u32 {
        self.system.pid()
    }

    fn connect(&self, address: &str) -> BoxFuture<Result<Channel>> {
        self.system.connect(address)
    }
}
