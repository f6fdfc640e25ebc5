//! The memory server's side of every fabric.

use std::ops::Range;

use crate::{FabricError, Memory};

/// Memory, and the means to let clients in and shut them out. Dropping it ends every link.
pub trait Host: Send + Sync {
    /// All regions, exposed or not.
    fn memory(&self) -> &Memory;

    /// Lets links that are admitted from now on reach these regions. Idempotent. On `verbs` this pins them.
    fn expose(&self, regions: Range<usize>) -> Result<(), FabricError>;

    /// Gives a region's pages back to the system unless they are pinned. Its contents are then unspecified.
    fn discard(&self, region: usize);

    /// Hints that a region is about to be used a lot. It may block, and the region can be used meanwhile.
    fn warm(&self, _region: usize) {}

    /// Answers a client's [`Dialing::offer`](crate::Dialing::offer). The answer is a key to the memory: send it
    /// only to a client that has proved itself.
    fn admit(&self, offer: &[u8]) -> Result<(Box<dyn Attachment>, Vec<u8>), FabricError>;

    /// How many verbs the server's own CPU has carried out.
    fn verbs_executed(&self) -> u64;

    /// Why clients cannot reach this host, if the fault is in its own hardware. It queries the device, so it is for
    /// readiness checks.
    fn trouble(&self) -> Option<FabricError> {
        None
    }

    /// Removes what would outlast the process, for one that is about to exit without dropping the host.
    fn retire(&self) {}
}

/// One admitted client. Dropping it begins to fence the client, but does not wait.
pub trait Attachment: Send + Sync {
    /// Shuts the client out, without blocking for long. True once nothing from it can ever land again, also if
    /// it never finished dialing. Call it until then.
    fn try_fence(&mut self) -> bool;

    /// The client's process id in the server's pid namespace. Only `shm` knows it, once the client has been given
    /// the memory, and only if that namespace contains the client.
    fn local_pid(&self) -> Option<u32> {
        None
    }
}
