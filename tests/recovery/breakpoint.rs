//! A wrapper around a fabric that stops its client between any two verbs, or in the middle of a WRITE.
//!
//! There the client waits to be killed or frozen. If it is told to resume, it posts the rest of that batch on the
//! same link, even if the server has ended its session meanwhile, and prints whether that succeeded.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::task::{Context, Poll};
use std::time::Duration;

use farleaf_fabric::{
    Batch, BufferPool, Completion, Dialing, Fabric, FabricError, InFlight, Link, LinkError, Posted, Progress,
    Ticket, Verb, block_on,
};

use crate::support::until;

pub const STOPPED: &str = "child: stopped";
pub const LATE_WRITES: &str = "child: the late batch has writes";
pub const LATE_BATCH_FAILED: &str = "child: the late batch did not succeed";

/// A fenced queue pair may never answer.
const LATE_BATCH_PATIENCE: Duration = Duration::from_secs(1);

pub struct Breakpoint {
    steps_left: Mutex<Option<usize>>,
    has_stopped: AtomicBool,
    /// The file whose existence tells the client to resume.
    go: PathBuf,
}

impl Breakpoint {
    pub fn new(go: PathBuf) -> Arc<Self> {
        Arc::new(Self { steps_left: Mutex::new(None), has_stopped: AtomicBool::new(false), go })
    }

    pub fn wrap(self: &Arc<Self>, fabric: Arc<dyn Fabric>) -> Arc<dyn Fabric> {
        Arc::new(Wrapped(self.clone(), fabric))
    }

    pub fn stop_after(&self, steps: Option<usize>) {
        *self.steps_left.lock().unwrap() = steps;
    }

    /// Splits a batch into the steps before the breakpoint and those after it, if the breakpoint lies in this
    /// batch.
    fn cut(&self, verbs: &[Verb]) -> Option<(Vec<Verb>, Vec<Verb>)> {
        let mut armed = self.steps_left.lock().unwrap();
        let (left, mut steps) = ((*armed)?, verbs.iter().flat_map(halves).collect::<Vec<_>>());
        *armed = left.checked_sub(steps.len());
        let rest = armed.is_none().then(|| steps.split_off(left))?;
        self.has_stopped.store(true, SeqCst);
        Some((steps, rest))
    }
}

/// The steps of a verb. A WRITE of more than one word is two steps.
fn halves(verb: &Verb) -> Vec<Verb> {
    match *verb {
        Verb::Write { remote, local, len } if len >= 16 => {
            let half = len / 16 * 8;
            let second = Verb::Write { remote: remote + half as u64, local: local + half, len: len - half };
            vec![Verb::Write { remote, local, len: half }, second]
        }
        whole => vec![whole],
    }
}

struct Wrapped<T>(Arc<Breakpoint>, T);

impl Fabric for Wrapped<Arc<dyn Fabric>> {
    fn buffers(&self) -> &BufferPool {
        self.1.buffers()
    }

    fn dial(&self) -> Result<Box<dyn Dialing>, FabricError> {
        Ok(Box::new(Wrapped(self.0.clone(), self.1.dial()?)))
    }
}

impl Dialing for Wrapped<Box<dyn Dialing>> {
    fn offer(&self) -> Vec<u8> {
        self.1.offer()
    }

    fn finish(self: Box<Self>, answer: &[u8], host: &str) -> Result<Box<dyn Link>, FabricError> {
        Ok(Box::new(Wrapped(self.0, Arc::<dyn Link>::from(self.1.finish(answer, host)?))))
    }
}

impl Wrapped<Arc<dyn Link>> {
    /// Posts `verbs` from another thread, because this one is inside an executor and must not start a second.
    fn send(&self, mut batch: Batch, verbs: Vec<Verb>) -> mpsc::Receiver<Result<Batch, LinkError>> {
        let (link, (done, outcome)) = (self.1.clone(), mpsc::channel());
        *batch.parts().0 = verbs;
        std::thread::spawn(move || done.send(block_on(InFlight::post(&*link, batch))).is_ok());
        outcome
    }
}

impl Link for Wrapped<Arc<dyn Link>> {
    fn post(&self, mut batch: Batch) -> Posted {
        let Some((early, late)) = self.0.cut(batch.verbs()) else { return self.1.post(batch) };
        if !early.is_empty() {
            batch = self.send(batch, early).recv().unwrap().unwrap();
        }
        println!("{STOPPED}");
        until("the signal to resume", || self.0.go.exists());
        if late.iter().any(|verb| matches!(verb, Verb::Write { .. })) {
            println!("{LATE_WRITES}");
        }
        if !matches!(self.send(batch, late).recv_timeout(LATE_BATCH_PATIENCE), Ok(Ok(_))) {
            println!("{LATE_BATCH_FAILED}");
        }
        std::process::exit(0)
    }

    fn poll(&self, ticket: Ticket, cx: &mut Context<'_>) -> Poll<Completion> {
        self.1.poll(ticket, cx)
    }

    fn abandon(&self, ticket: Ticket) {
        self.1.abandon(ticket);
    }

    fn progress(&self) -> Progress {
        self.1.progress()
    }

    /// Past the breakpoint the client does not close its own link, so that only the server's fence can stop
    /// the late batch.
    fn close(&self) {
        if !self.0.has_stopped.load(SeqCst) {
            self.1.close();
        }
    }

    fn is_closed(&self) -> bool {
        self.1.is_closed()
    }
}
