//! Where the log task sends its frames.
//!
//! The log task decides what goes into a frame, and tells clients what is durable. A sink decides what durable
//! means and gets the frame there. [`DiskLog`](super::disk::DiskLog) syncs it to this server's own disk.

use farleaf_common::Result;
use farleaf_common::journal::Frame;

/// What became of a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Commit {
    /// It is durable, and so are all frames before it.
    Durable,
    /// It is not durable yet, and it is unchanged. The same frame must be offered again before any other.
    TryAgain,
}

/// Makes frames durable, in the order in which it gets them.
///
/// The log task calls one method at a time. An error from any of them is final: the sink is dropped, no frontier
/// moves again, and the server takes no more writes.
pub trait LogSink: Send {
    /// Does the sink's own work that is due, and says whether a frame may be offered now. If not, the rings are
    /// not drained, and so writers wait once theirs are full.
    fn poll_ready(&mut self) -> impl Future<Output = Result<bool>> + Send;

    /// Makes `frame` durable, and empties it if that succeeds.
    fn commit(&mut self, frame: &mut Frame) -> impl Future<Output = Result<Commit>> + Send;

    /// Waits between two rounds: until `wake` ends, or until the sink's own work may have made it ready.
    fn wait(&mut self, wake: impl Future<Output = ()> + Send) -> impl Future<Output = ()> + Send;

    /// Called at a clean shutdown, once all frames are durable. More frames may still follow, from a client that
    /// could not be fenced in time.
    fn close(&mut self) -> impl Future<Output = ()> + Send;

    /// How much log a recovery would replay.
    fn bytes(&self) -> u64;
}
