//! This client's connection to one memory server: a link for verbs and a control connection, which end together.
//!
//! Locks, leases, ring positions and frontiers all belong to one session, and mean nothing in the next. Code that relies
//! on any of them holds on to that session, and finds it closed if the server has restarted or fenced this client.

mod frontiers;
mod leases;
mod ring;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use farleaf_common::protocol::memserver::{Heartbeat, HeartbeatReply, Hello, SessionId, Usage, Welcome};
use farleaf_common::rpc::Caller;
use farleaf_common::{Bug, Error, ErrorKind, FabricKind, Result, Runtime, net};
use farleaf_fabric::{Batch, Fabric, Link, LinkError, Verb};
use farleaf_layout::{ClientSlot, LockToken, ServerId, ServerMap, mix};
use parking_lot::Mutex;

use self::frontiers::Frontiers;
pub use self::leases::LeasedMemory;
use self::leases::Leases;

pub struct Session {
    pub server: ServerId,
    pub id: SessionId,
    /// Which of the server's log rings this session writes to.
    pub client_slot: ClientSlot,
    /// Where things are in the server's memory.
    pub map: ServerMap,
    pub link: Box<dyn Link>,
    /// The control connection.
    pub caller: Caller,
    pub frontiers: Frontiers,
    /// How full the server was when it last said.
    pub usage: Mutex<Usage>,
    /// Whether the server has chosen this client to look for expired keys.
    pub runs_expiry: AtomicBool,
    runtime: Arc<dyn Runtime>,
    /// Why the server takes no writes, if it takes none.
    read_only: ArcSwapOption<Error>,
    /// Whether `read_only` is set. This is cheaper to check on every write.
    is_read_only: AtomicBool,
    /// Whether a WRITE on this link can complete before its bytes are in the server's memory.
    writes_complete_early: bool,
    /// Seeds the checksums of this session's log records, so that an earlier session's are never taken for them.
    nonce: u64,
    /// Makes each lock token and each generation of this session different.
    counter: AtomicU64,
    /// Held while a record is built and posted, so that records are posted in the order of their positions.
    posting: Mutex<()>,
    /// The position in the ring of the next record. It changes only while `posting` is held.
    position: AtomicU64,
    leases: Mutex<Leases>,
}

impl Session {
    pub async fn open(
        runtime: &Arc<dyn Runtime>,
        (fabric, fabric_kind): (&dyn Fabric, FabricKind),
        cluster: u64,
        server: ServerId,
        address: &str,
        previous: Option<SessionId>,
        limit: Duration,
    ) -> Result<Arc<Self>> {
        let caller = Caller::connect(runtime, &server.to_string(), address).await?;
        let dialing = fabric.dial_toward(address).map_err(|error| error.kind().because(error))?;
        let hello = Hello { cluster, server, pid: runtime.pid(), previous, offer: dialing.offer() };
        let Welcome { session, client_slot, nonce, position, floor, map, answer, read_only, usage } =
            caller.call(hello, limit).await?;
        let host = net::host_of(address).to_owned();
        let link = runtime.unblock(move || dialing.finish(&answer, &host)).await;
        let link =
            link.map_err(|error| ErrorKind::Unavailable.because(format_args!("{}: {error}", caller.peer())))?;
        let session = Arc::new(Self {
            server,
            id: session,
            client_slot,
            map,
            link,
            caller,
            frontiers: Frontiers::new(map.client_slots, floor),
            runs_expiry: AtomicBool::new(false),
            usage: Mutex::new(usage),
            runtime: runtime.clone(),
            is_read_only: AtomicBool::new(read_only.is_some()),
            read_only: ArcSwapOption::from_pointee(read_only),
            writes_complete_early: fabric_kind == FabricKind::Verbs,
            nonce,
            counter: AtomicU64::new(0),
            posting: Mutex::new(()),
            position: AtomicU64::new(position),
            leases: Mutex::default(),
        });
        runtime.spawn(session.clone().serve_flushes());
        Ok(session)
    }

    /// Tells the server that this client is alive, and records the state that it reports.
    pub async fn heartbeat(&self, heartbeat: Heartbeat, limit: Duration) -> Result<HeartbeatReply> {
        let reply = self.caller.call(heartbeat, limit).await?;
        *self.usage.lock() = reply.usage;
        self.read_only.store(reply.read_only.clone().map(Arc::new));
        self.is_read_only.store(reply.read_only.is_some(), Relaxed);
        self.frontiers.advance(self.client_slot, reply.frontier);
        self.runs_expiry.store(reply.expire, Relaxed);
        Ok(reply)
    }

    /// The link is closed first, because on shared memory the server cannot clean up after this client until it is.
    pub fn close(&self) {
        self.link.close();
        self.caller.close();
    }

    #[inline]
    pub fn is_closed(&self) -> bool {
        self.link.is_closed()
    }

    /// Ends the session because a batch has failed, and returns an error of `kind` that says so.
    #[cold]
    pub fn close_after(&self, error: &LinkError, kind: ErrorKind) -> Error {
        self.close();
        kind.because(format_args!("lost the connection to {}: {error}", self.caller.peer()))
    }

    /// Makes the completion of `batch`, a batch of WRITEs, prove that they are in the server's memory.
    ///
    /// An RDMA NIC acknowledges a WRITE when it has received it. The server's CPU and other clients may go on
    /// reading the old bytes, until a later READ on the same queue pair returns. So on `verbs` the batch ends by
    /// reading its first word back, in the same round trip. On `shm` and `tcp` a completion is proof already.
    #[inline]
    pub fn confirm_writes(&self, batch: &mut Batch) {
        if self.writes_complete_early && !Bug::TrustWriteCompletion.is_on() && !Bug::TrustFlushReply.is_on() {
            let (remote, local, _) = batch.verbs()[0].span();
            batch.push(Verb::Read { remote, local, len: 8 });
        }
    }

    /// The error for a step that needed this session after it had ended.
    pub fn lost_connection(&self) -> Error {
        ErrorKind::Unavailable.because(format_args!("lost the connection to {}", self.caller.peer()))
    }

    /// Fails if the server takes no writes, because its disk is full or has failed.
    #[inline]
    pub fn ensure_writable(&self) -> Result<()> {
        if self.is_read_only.load(Relaxed) {
            self.read_only.load_full().map_or(Ok(()), |why| Err((*why).clone()))
        } else {
            Ok(())
        }
    }

    #[inline]
    pub fn new_lock_token(&self) -> LockToken {
        LockToken::new(self.client_slot, self.counter.fetch_add(1, Relaxed))
    }

    /// A generation for a new node or piece, which tells it from earlier ones at the same address. It is random, so
    /// two are equal as rarely as two checksums are, and it is never 0, which marks a freed node.
    pub fn new_generation(&self) -> u64 {
        mix(self.nonce.wrapping_add(self.counter.fetch_add(1, Relaxed))) | 1
    }
}
