//! All that a command on data can reach.

use std::sync::Arc;

use farleaf_compute::engine::NoRoom;

use crate::keyspace::{Keyspace, Purpose, View};
use crate::protocol::{Outcome, REPLY_BYTES_MAX, REPLY_TOO_LARGE, ReplySink};

/// The data, and the sink for replies. A connection keeps one for all its commands.
pub struct Context {
    pub view: View,
    pub out: ReplySink,
    /// A buffer for values that is kept between commands, so that `GET` does not allocate.
    pub value: Vec<u8>,
}

impl Context {
    pub fn new(keyspace: Arc<Keyspace>) -> Self {
        Self { view: View::new(keyspace), out: ReplySink::default(), value: Vec::new() }
    }

    /// Covers the memory that the replies take.
    #[inline]
    pub fn reserve_replies(&mut self) -> Result<(), NoRoom> {
        self.view.memory.reserve(Purpose::Output, self.out.capacity())
    }

    /// A command whose reply has many parts calls this after each, and before it writes to a key.
    pub fn expect_room(&mut self) -> Outcome {
        if self.out.mark() > REPLY_BYTES_MAX {
            return Err(REPLY_TOO_LARGE);
        }
        Ok(self.reserve_replies()?)
    }
}
