//! Admits and fences `tcp` clients.

use std::net::TcpListener;
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::thread::JoinHandle;

use parking_lot::Mutex;

use super::Answer;
use super::connection::{Connection, Target};
use crate::error::Attempt;
use crate::regions::{self, Exposed};
use crate::token_listener::{IssuedToken, TokenListener};
use crate::{Attachment, FabricError, FabricKind, Host, HostOptions, Memory, REGION_BYTES, handshake};

pub(crate) struct TcpHost {
    target: Arc<Target>,
    pub exposed: Exposed,
    port: u16,
    listener: TokenListener,
    /// So that dropping the host disconnects every client.
    attachments: Mutex<Vec<Weak<TcpAttachment>>>,
}

impl TcpHost {
    pub fn new(options: &HostOptions) -> Result<Self, FabricError> {
        Self::over(Memory::anonymous(regions::memory_bytes(options.regions)?)?, options)
    }

    /// Serves memory that exists already, which is how a `shm` host serves `tcp` clients too.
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
            listener: TokenListener::open(listener)?,
            attachments: Mutex::default(),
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
        let reachable = self.exposed.snapshot();
        let running = Arc::new(Mutex::new(None));
        let issued = self.listener.issue({
            let (running, target, reachable) = (running.clone(), self.target.clone(), reachable.clone());
            move |socket| *running.lock() = Running::start(Connection::new(socket.into(), target, reachable))
        })?;
        let answer = Answer { port: self.port, token: issued.token, reachable };
        let attachment = Arc::new(TcpAttachment { issued, running });
        let mut attachments = self.attachments.lock();
        attachments.retain(|attachment| attachment.strong_count() > 0);
        attachments.push(Arc::downgrade(&attachment));
        Ok((Box::new(attachment), handshake::encode(FabricKind::Tcp, &answer)))
    }

    fn verbs_executed(&self) -> u64 {
        self.target.verbs_executed.load(Relaxed)
    }
}

impl Drop for TcpHost {
    fn drop(&mut self) {
        self.attachments
            .get_mut()
            .iter()
            .filter_map(Weak::upgrade)
            .for_each(|attachment| attachment.disconnect());
    }
}

/// A connected client, and the thread that executes its verbs.
struct Running {
    connection: Arc<Connection>,
    thread: JoinHandle<()>,
}

impl Running {
    fn start(connection: Connection) -> Option<Self> {
        let connection = Arc::new(connection);
        let runner = connection.clone();
        let thread = std::thread::Builder::new().name("farleaf-tcp".into()).spawn(move || runner.run());
        let thread =
            thread.inspect_err(|error| tracing::warn!(%error, "cannot start a thread for a tcp client"));
        Some(Self { connection, thread: thread.ok()? })
    }
}

/// One admitted client. `running` is None until it has connected, and again once it is fenced.
struct TcpAttachment {
    issued: IssuedToken,
    running: Arc<Mutex<Option<Running>>>,
}

impl TcpAttachment {
    fn disconnect(&self) {
        self.issued.revoke();
        if let Some(running) = &*self.running.lock() {
            running.connection.stop();
        }
    }
}

impl Attachment for Arc<TcpAttachment> {
    fn try_fence(&mut self) -> bool {
        self.disconnect();
        let mut running = self.running.lock();
        if let Some(ended) = running.take_if(|running| running.thread.is_finished()) {
            // Joining makes the thread's last writes visible here.
            let _ = ended.thread.join();
        }
        running.is_none()
    }
}

impl Drop for TcpAttachment {
    fn drop(&mut self) {
        self.disconnect();
    }
}
