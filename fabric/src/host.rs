//! The traits that each fabric implements for a memory server.

use std::ops::Range;

use crate::{FabricError, Memory};

/// A server's memory, and the means to admit and fence clients. Dropping it ends every link.
pub trait Host: Send + Sync {
    /// All regions, exposed or not.
    fn memory(&self) -> &Memory;

    /// Lets links that are admitted from now on reach these regions. Idempotent. On `verbs` this pins them.
    fn expose(&self, regions: Range<usize>) -> Result<(), FabricError>;

    /// Gives a region's pages back to the system unless they are pinned. Its contents are then unspecified.
    fn discard(&self, region: usize);

    /// Hints that a region is about to be used a lot, so that it is worth backing with huge pages. This may block,
    /// and the region can be used meanwhile.
    fn warm(&self, _region: usize) {}

    /// Answers a client's [`Dialing::offer`](crate::Dialing::offer). Whoever has the answer can read and write the
    /// memory, so send it only to an authenticated client.
    fn admit(&self, offer: &[u8]) -> Result<(Box<dyn Attachment>, Vec<u8>), FabricError>;

    /// How many verbs the server's own CPU has carried out.
    fn verbs_executed(&self) -> u64;

    /// Why clients cannot reach this host, if the fault is in its own hardware. It queries the device, so it is for
    /// readiness checks.
    fn trouble(&self) -> Option<FabricError> {
        None
    }

    /// Revokes all clients and removes the host's files. It is for a process that is about to exit without dropping
    /// the host.
    fn retire(&self) {}
}

/// The server's handle on one admitted client. Dropping it begins to fence the client, but does not wait.
pub trait Attachment: Send + Sync {
    /// Tries to fence the client, without blocking for long. Returns true once nothing from the client can ever reach
    /// the memory again, even if it has not finished dialing. Call it again until then.
    fn try_fence(&mut self) -> bool;

    /// The client's process id in the server's pid namespace. Only `shm` knows it, once the client has been given
    /// the memory, and only if that namespace contains the client.
    fn local_pid(&self) -> Option<u32> {
        None
    }
}
