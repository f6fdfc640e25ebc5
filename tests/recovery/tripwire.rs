//! A fabric that stops its client between any two verbs, or in the middle of a WRITE.
//!
//! There the client waits to be killed or frozen. If it is told to go on, it sends the rest of that batch on
//! the same link, whatever it has heard from the server meanwhile, and says what came of it.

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

pub const TRIPPED: &str = "child: tripped";
pub const LATE_WRITES: &str = "child: the late batch has writes";
pub const LATE_BATCH_FAILED: &str = "child: the late batch did not succeed";

/// A fenced queue pair may never answer.
const LATE_BATCH_PATIENCE: Duration = Duration::from_secs(1);

pub struct Tripwire {
    steps_left: Mutex<Option<usize>>,
    has_tripped: AtomicBool,
    /// The file whose existence says to go on.
    go: PathBuf,
}

impl Tripwire {
    pub fn new(go: PathBuf) -> Arc<Self> {
        Arc::new(Self { steps_left: Mutex::new(None), has_tripped: AtomicBool::new(false), go })
    }

    pub fn wrap(self: &Arc<Self>, fabric: Arc<dyn Fabric>) -> Arc<dyn Fabric> {
        Arc::new(Wired(self.clone(), fabric))
    }

    pub fn trip_after(&self, steps: Option<usize>) {
        *self.steps_left.lock().unwrap() = steps;
    }

    /// The steps before the wire and those after it, if it lies in this batch.
    fn cut(&self, verbs: &[Verb]) -> Option<(Vec<Verb>, Vec<Verb>)> {
        let mut armed = self.steps_left.lock().unwrap();
        let (left, mut steps) = ((*armed)?, verbs.iter().flat_map(halves).collect::<Vec<_>>());
        *armed = left.checked_sub(steps.len());
        let rest = armed.is_none().then(|| steps.split_off(left))?;
        self.has_tripped.store(true, SeqCst);
        Some((steps, rest))
    }
}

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

struct Wired<T>(Arc<Tripwire>, T);

impl Fabric for Wired<Arc<dyn Fabric>> {
    fn buffers(&self) -> &BufferPool {
        self.1.buffers()
    }

    fn dial(&self) -> Result<Box<dyn Dialing>, FabricError> {
        Ok(Box::new(Wired(self.0.clone(), self.1.dial()?)))
    }
}

impl Dialing for Wired<Box<dyn Dialing>> {
    fn offer(&self) -> Vec<u8> {
        self.1.offer()
    }

    fn finish(self: Box<Self>, answer: &[u8], host: &str) -> Result<Box<dyn Link>, FabricError> {
        Ok(Box::new(Wired(self.0, Arc::<dyn Link>::from(self.1.finish(answer, host)?))))
    }
}

impl Wired<Arc<dyn Link>> {
    /// On another thread, since this one is inside an executor.
    fn send(&self, mut batch: Batch, verbs: Vec<Verb>) -> mpsc::Receiver<Result<Batch, LinkError>> {
        let (link, (done, outcome)) = (self.1.clone(), mpsc::channel());
        *batch.parts().0 = verbs;
        std::thread::spawn(move || done.send(block_on(InFlight::post(&*link, batch))).is_ok());
        outcome
    }
}

impl Link for Wired<Arc<dyn Link>> {
    fn post(&self, mut batch: Batch) -> Posted {
        let Some((early, late)) = self.0.cut(batch.verbs()) else { return self.1.post(batch) };
        if !early.is_empty() {
            batch = self.send(batch, early).recv().unwrap().unwrap();
        }
        println!("{TRIPPED}");
        until("the word to go on", || self.0.go.exists());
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

    /// After the wire it is the server's fence alone that must stop the late batch.
    fn close(&self) {
        if !self.0.has_tripped.load(SeqCst) {
            self.1.close();
        }
    }

    fn is_closed(&self) -> bool {
        self.1.is_closed()
    }
}
