//! Sets up a server's process: signal handlers, resource limits, and exiting after a panic.

use std::io::Read;
use std::sync::Arc;
use std::time::Duration;

use farleaf_common::{ErrorKind, Result, System};
use rustix::process::{Resource, Rlimit, Signal, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;

/// How long a server whose supervisor has died may take to flush.
const ORPHAN_GRACE: Duration = Duration::from_secs(1);

/// Whether the process has been told to stop.
pub struct Stop {
    asked: watch::Sender<bool>,
    /// Runs the tasks that wait for the signals.
    _system: Arc<System>,
}

impl Stop {
    /// Installs handlers for SIGTERM and SIGINT, which request a stop, and for SIGXFSZ.
    pub fn on_signals(system: &Arc<System>) -> Result<Self> {
        let (stop, _inside) = (watch::Sender::new(false), system.handle().enter());
        let catch = |kind| {
            signal(kind)
                .map_err(|error| ErrorKind::Setup.because(format_args!("cannot handle signals: {error}")))
        };
        // By default SIGXFSZ kills a process whose file reaches `ulimit -f`. With a handler the write fails
        // instead, and is treated like a full disk. Dropping the stream does not remove the handler.
        drop(catch(SignalKind::from_raw(Signal::XFSZ.as_raw()))?);
        for kind in [SignalKind::terminate(), SignalKind::interrupt()] {
            let (mut signals, stop) = (catch(kind)?, stop.clone());
            tokio::spawn(async move {
                signals.recv().await;
                stop.send_replace(true);
            });
        }
        Ok(Self { asked: stop, _system: system.clone() })
    }

    /// Also requests a stop when standard input ends. A supervisor holds the other end of that pipe, so the
    /// server stops even if the supervisor is killed.
    pub fn with_supervisor(&self) {
        let stop = self.asked.clone();
        std::thread::spawn(move || {
            let _ = std::io::stdin().read_to_end(&mut Vec::new());
            stop.send_replace(true);
            std::thread::sleep(ORPHAN_GRACE);
            std::process::exit(3);
        });
    }

    /// Waits until a stop has been requested.
    pub async fn asked(&self) {
        let _ = self.asked.subscribe().wait_for(|&asked| asked).await;
    }
}

/// Raises the soft limits on open files and on locked memory to the hard ones. Each client needs a few
/// sockets, and `verbs` pins memory.
pub fn raise_limits() {
    for resource in [Resource::Nofile, Resource::Memlock] {
        let limit = getrlimit(resource);
        if let Err(error) = setrlimit(resource, Rlimit { current: limit.maximum, ..limit }) {
            tracing::warn!(%error, "cannot raise the limit {resource:?}");
        }
    }
}

/// Makes a panic on any thread end the process. A server that had lost one task would look alive while it did
/// nothing, whereas the cluster knows how to recover from a crash.
pub fn exit_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::exit(3);
    }));
}
