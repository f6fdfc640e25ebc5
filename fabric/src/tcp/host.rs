//! Admits and fences `tcp` clients.

use std::net::TcpListener;
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::thread::JoinHandle;

use parking_lot::Mutex;

use super::Answer;
use super::session::{Session, Target};
use crate::door::{Door, Invitation};
use crate::error::Attempt;
use crate::regions::{self, Exposed};
use crate::{Attachment, FabricError, FabricKind, Host, HostOptions, Memory, REGION_BYTES, handshake};

pub(crate) struct TcpHost {
    target: Arc<Target>,
    pub exposed: Exposed,
    port: u16,
    door: Door,
    seats: Mutex<Vec<Weak<Seat>>>,
}

impl TcpHost {
    pub fn new(options: &HostOptions) -> Result<Self, FabricError> {
        Self::over(Memory::anonymous(regions::memory_bytes(options.regions)?)?, options)
    }

    pub fn over(memory: Memory, options: &HostOptions) -> Result<Self, FabricError> {
        let listener = TcpListener::bind(options.bind).attempting(format_args!(
            "listen on {} (choose an address of this host, and a free port)",
            options.bind
        ))?;
        Ok(Self {
            target: Arc::new(Target {
                memory: memory.prefer_huge_pages(),
                verbs_executed: AtomicU64::new(0),
            }),
            exposed: Exposed::none_of(options.regions),
            port: listener.local_addr().attempting("find the listening port")?.port(),
            door: Door::open(listener)?,
            seats: Mutex::default(),
        })
    }
}

impl Host for TcpHost {
    fn memory(&self) -> &Memory {
        &self.target.memory
    }

    fn expose(&self, regions: Range<usize>) -> Result<(), FabricError> {
        self.exposed.add(regions)
    }

    fn discard(&self, region: usize) {
        self.memory().discard(region as u64 * REGION_BYTES, REGION_BYTES as usize);
    }

    fn admit(&self, offer: &[u8]) -> Result<(Box<dyn Attachment>, Vec<u8>), FabricError> {
        handshake::decode::<()>(FabricKind::Tcp, offer)?;
        let reach = self.exposed.snapshot();
        let running = Arc::new(Mutex::new(None));
        let invitation = self.door.invite({
            let (running, target, reach) = (running.clone(), self.target.clone(), reach.clone());
            move |socket| *running.lock() = Running::start(Session::new(socket.into(), target, reach))
        })?;
        let answer = Answer { port: self.port, pass: invitation.pass, reach };
        let seat = Arc::new(Seat { invitation, running });
        let mut seats = self.seats.lock();
        seats.retain(|seat| seat.strong_count() > 0);
        seats.push(Arc::downgrade(&seat));
        Ok((Box::new(seat), handshake::encode(FabricKind::Tcp, &answer)))
    }

    fn verbs_executed(&self) -> u64 {
        self.target.verbs_executed.load(Relaxed)
    }
}

impl Drop for TcpHost {
    fn drop(&mut self) {
        self.seats.get_mut().iter().filter_map(Weak::upgrade).for_each(|seat| seat.evict());
    }
}

struct Running {
    session: Arc<Session>,
    thread: JoinHandle<()>,
}

impl Running {
    fn start(session: Session) -> Option<Self> {
        let session = Arc::new(session);
        let runner = session.clone();
        let thread = std::thread::Builder::new().name("farleaf-tcp".into()).spawn(move || runner.run());
        let thread =
            thread.inspect_err(|error| tracing::warn!(%error, "cannot start a thread for a tcp client"));
        Some(Self { session, thread: thread.ok()? })
    }
}

/// The place of one admitted client, which may not have come yet.
struct Seat {
    invitation: Invitation,
    running: Arc<Mutex<Option<Running>>>,
}

impl Seat {
    fn evict(&self) {
        self.invitation.withdraw();
        if let Some(running) = &*self.running.lock() {
            running.session.stop();
        }
    }
}

impl Attachment for Arc<Seat> {
    fn try_fence(&mut self) -> bool {
        self.evict();
        let mut running = self.running.lock();
        if let Some(ended) = running.take_if(|running| running.thread.is_finished()) {
            // Joining makes the thread's last writes visible here.
            let _ = ended.thread.join();
        }
        running.is_none()
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.evict();
    }
}
