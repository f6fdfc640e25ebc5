//! This process's connection to one memory server: a control connection and a link, which end together.
//!
//! Locks, leases, ring positions and frontiers all belong to one session and mean nothing in the next.
//! Whoever relies on one keeps the session, and finds it closed if the server has moved on.

mod durable;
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

use self::durable::Frontiers;
pub use self::leases::Leasehold;
use self::leases::Leases;

pub struct Session {
    pub server: ServerId,
    pub id: SessionId,
    pub client_slot: ClientSlot,
    pub map: ServerMap,
    pub link: Box<dyn Link>,
    pub caller: Caller,
    pub frontiers: Frontiers,
    pub usage: Mutex<Usage>,
    /// Whether the server has chosen this client to look for expired keys.
    pub is_expirer: AtomicBool,
    runtime: Arc<dyn Runtime>,
    read_only: ArcSwapOption<Error>,
    /// Whether that is set, for the hot path.
    is_read_only: AtomicBool,
    /// Whether a WRITE on this link can complete before its bytes are in the server's memory.
    writes_complete_early: bool,
    nonce: u64,
    /// Numbers this session's locks and generations.
    counter: AtomicU64,
    /// Held while a record is built and posted, so that records land in order.
    posting: Mutex<()>,
    /// Where the next record goes. It changes only under that lock.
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
            is_expirer: AtomicBool::new(false),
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

    /// Tells the server that this client lives, and takes in its news.
    pub async fn heartbeat(&self, heartbeat: Heartbeat, limit: Duration) -> Result<HeartbeatReply> {
        let pulse = self.caller.call(heartbeat, limit).await?;
        *self.usage.lock() = pulse.usage;
        self.read_only.store(pulse.read_only.clone().map(Arc::new));
        self.is_read_only.store(pulse.read_only.is_some(), Relaxed);
        self.frontiers.advance(self.client_slot, pulse.frontier);
        self.is_expirer.store(pulse.expire, Relaxed);
        Ok(pulse)
    }

    /// The link goes first: on shared memory the server waits for that before it cleans up.
    pub fn close(&self) {
        self.link.close();
        self.caller.close();
    }

    #[inline]
    pub fn is_closed(&self) -> bool {
        self.link.is_closed()
    }

    /// Ends the session after a batch has failed, and says so as an error of `kind`.
    #[cold]
    pub fn broken(&self, error: &LinkError, kind: ErrorKind) -> Error {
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

    /// Fails if the server's disk has.
    #[inline]
    pub fn expect_writable(&self) -> Result<()> {
        if self.is_read_only.load(Relaxed) {
            self.read_only.load_full().map_or(Ok(()), |why| Err((*why).clone()))
        } else {
            Ok(())
        }
    }

    #[inline]
    pub fn new_token(&self) -> LockToken {
        LockToken::new(self.client_slot, self.counter.fetch_add(1, Relaxed))
    }

    /// Two lives of one address get the same generation as rarely as a checksum fails.
    pub fn new_generation(&self) -> u64 {
        mix(self.nonce.wrapping_add(self.counter.fetch_add(1, Relaxed))) | 1
    }
}
