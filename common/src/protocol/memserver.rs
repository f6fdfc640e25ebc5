//! Requests to a memory server. All but [`Hello`] and [`GetStatus`] need a session.

use std::ops::Range;

use farleaf_layout::{Allocation, ClientSlot, Pool, ServerId, ServerMap, TreeId};
use serde::{Deserialize, Serialize};

use crate::Error;
use crate::rpc::service;

service! {
    /// A request to a memory server.
    Request {
        Hello => Welcome,
        GetStatus => Status,
        Heartbeat => HeartbeatReply,
        Flush => u64,
        Lease => Leased,
        GiveBack => (),
        ListAllocations => Vec<Allocation>,
        SweepDone => (),
        ReturnEmptyRegions => (),
        PrepareSnapshot => (),
        OpenSnapshot => (),
        CloseSnapshot => (),
        Goodbye => (),
        WaitForLocks => (),
    }
}

/// Opens a session, which lasts as long as the control connection.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Hello {
    /// The cluster that the client expects at this address.
    pub cluster: u64,
    /// The server that the client expects at this address.
    pub server: ServerId,
    /// The client's process id, for error messages.
    pub pid: u32,
    /// The session that this one replaces. The server first fences that one and finishes its last write. So a
    /// read in the new session shows whether the old one's last writes happened.
    pub previous: Option<SessionId>,
    /// The client's half of the fabric's handshake.
    pub offer: Vec<u8>,
}

/// The reply to [`Hello`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Welcome {
    /// Names the session among all that this server ever had.
    pub session: SessionId,
    /// The client's ring and frontier row.
    pub client_slot: ClientSlot,
    /// Seeds the checksums of the session's log records.
    pub nonce: u64,
    /// Where the session's first record goes.
    pub position: u64,
    /// Every ring's frontier is at least this.
    pub floor: u64,
    /// Where things are in the server's memory.
    pub map: ServerMap,
    /// The server's half of the fabric's handshake.
    pub answer: Vec<u8>,
    /// Why the server takes no writes, if it takes none.
    pub read_only: Option<Error>,
    /// How full it is.
    pub usage: Usage,
}

/// A session. Later sessions of a server have larger ids.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SessionId {
    /// The run of the server.
    pub incarnation: u64,
    /// The session's number within that run.
    pub number: u64,
}

/// How full a server is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    /// All its data regions.
    pub capacity_bytes: u64,
    /// Nodes, with the places that clients have leased for them.
    pub node_bytes: u64,
    /// Extents, with the space that clients have leased for them.
    pub extent_bytes: u64,
    /// The newest snapshot that is open on it, or 0.
    pub newest_snapshot: u64,
    /// Whether it has stopped draining its rings, because its log is over budget or its disk is full.
    pub is_held_back: bool,
}

/// Asks for a server's figures, once it has drained what is in its rings.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetStatus;

/// A memory server's figures.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Status {
    /// All its data regions.
    pub capacity_bytes: u64,
    /// What is allocated in each [`Pool`], by [`Pool::index`].
    pub pool_bytes: [u64; Pool::ALL.len()],
    /// What is kept only for open snapshots.
    pub snapshot_bytes: u64,
    /// What objects take, as the coordinator last said.
    pub object_bytes: u64,
    /// Regions that hold nodes or extents.
    pub regions_in_use: u32,
    /// Open sessions.
    pub clients: u32,
    /// What was drained from the rings and is not yet synced.
    pub log_lag_bytes: u64,
    /// What the next recovery would replay.
    pub wal_bytes: u64,
    /// Syncs of the log since the server started.
    pub syncs: u64,
    /// Checkpoints since the server started.
    pub checkpoints: u64,
    /// Whether a checkpoint is being written.
    pub is_checkpointing: bool,
    /// Checkpoints that failed since the server started.
    pub checkpoint_failures: u64,
    /// Verbs that the server's own CPU has executed.
    pub verbs_executed: u64,
    /// Why the server is not ready, if it is not.
    pub trouble: Option<Error>,
}

impl Status {
    /// What is allocated to nodes, extents and objects, or kept for snapshots.
    pub fn used_bytes(&self) -> u64 {
        self.pool_bytes.iter().sum::<u64>() + self.object_bytes + self.snapshot_bytes
    }
}

/// Keeps the session alive.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Heartbeat {
    /// Whether this client would run a sweep.
    pub can_sweep: bool,
    /// Whether it has left something undone that a sweep would finish.
    pub wants_sweep: bool,
}

/// The reply to [`Heartbeat`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HeartbeatReply {
    /// How full the server is.
    pub usage: Usage,
    /// The caller's frontier.
    pub frontier: u64,
    /// Why the server takes no writes for now, if it takes none.
    pub read_only: Option<Error>,
    /// Memory may have leaked, and the server has chosen this client to run a sweep and then send
    /// [`SweepDone`].
    pub sweep: bool,
    /// This is the one client that the server has chosen to look for expired keys.
    pub expire: bool,
}

/// Makes every record that is now complete in any ring durable. The reply is the caller's frontier.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Flush;

/// Asks for free memory. The client turns it into nodes or extents with claims in its log records. What it
/// has not claimed returns to the server when the session ends.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Lease {
    /// The kind of memory.
    pub pool: Pool,
    /// The smallest range that is of use.
    pub min_bytes: u64,
    /// How much to give in all, if there is plenty.
    pub want_bytes: u64,
    /// Whether every server is full. The server then closes snapshots to free the memory that they keep.
    pub is_last_resort: bool,
}

/// The reply to [`Lease`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Leased {
    /// Offsets in the server's memory. There are none if it is full.
    pub ranges: Vec<Range<u64>>,
    /// How full it is now.
    pub usage: Usage,
}

/// Returns leased memory.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GiveBack(pub Vec<Range<u64>>);

/// Asks for the next page of allocations, once all that is in the rings is durable. An empty page is the last.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListAllocations {
    /// The lowest offset to list.
    pub from: u64,
    /// Only this tree's, if it is given.
    pub tree: Option<TreeId>,
}

/// Ends the sweep that a [`HeartbeatReply`] asked for.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SweepDone {
    /// Whether the sweep ran to its end. If not, the server will ask a client again.
    pub finished: bool,
}

/// Has the server return its empty regions now.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReturnEmptyRegions;

/// The first step of opening the snapshot with this epoch: it makes writers wait, until [`OpenSnapshot`] or
/// for a short time. The reply comes once every write that was under way has landed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PrepareSnapshot(pub u64);

/// The second step, once all servers are prepared: it starts the epoch, and lets writers go on.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OpenSnapshot(pub u64);

/// Closes a snapshot that is prepared or open.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CloseSnapshot(pub u64);

/// Says that the client leaves nothing half done, so the end of its session calls for no sweep.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Goodbye;

/// Replies once every lock that is held now has been released.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct WaitForLocks;
