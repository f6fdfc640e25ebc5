//! The threads that serve Redis clients. They have their own runtime, so that busy connections cannot delay
//! the heartbeats that keep this process's leases alive.

use std::num::NonZeroUsize;
use std::sync::Arc;

use farleaf_common::{BoxFuture, ErrorKind, Result};
use farleaf_resp::Server;
use tokio::net::TcpListener;
use tokio::runtime::Builder;
use tokio::sync::{Notify, watch};

pub struct Redis {
    pub server: Server,
    stop: Arc<Notify>,
    /// The serving thread holds the only receiver, so this channel closes when that thread ends.
    running: watch::Sender<()>,
}

impl Redis {
    pub fn start(server: Server, listener: TcpListener, threads: NonZeroUsize) -> Result<Self> {
        let failed =
            |error| ErrorKind::Setup.because(format_args!("cannot start the Redis threads: {error}"));
        // With one thread, the single-threaded runtime avoids the cost of work stealing and of waking other
        // threads.
        let runtime = match threads.get() {
            1 => Builder::new_current_thread().enable_all().build(),
            threads => {
                Builder::new_multi_thread().worker_threads(threads).thread_name("redis").enable_all().build()
            }
        };
        let runtime = runtime.map_err(failed)?;
        let listener = {
            let _inside = runtime.enter();
            listener.into_std().and_then(TcpListener::from_std).map_err(failed)?
        };
        let redis = Self { server: server.clone(), stop: Arc::default(), running: watch::Sender::new(()) };
        let (stop, running) = (redis.stop.clone(), redis.running.subscribe());
        let serve = move || {
            runtime.block_on(server.serve(listener, Box::pin(stop.notified())));
            drop((runtime, running));
        };
        std::thread::Builder::new().name("redis".to_owned()).spawn(serve).map_err(failed)?;
        Ok(redis)
    }

    /// Stops accepting, and ends once the commands under way have been answered.
    pub fn stop(&self) -> BoxFuture<()> {
        self.stop.notify_one();
        let running = self.running.clone();
        Box::pin(async move { running.closed().await })
    }
}
