//! The cursors of `SCAN` and `HSCAN`.
//!
//! A scan's position is a key, but clients expect a number. So the position is stored in the hidden bucket, under a
//! number that is the cursor, and the scan can go on through any server. The number is a hash of the position, so
//! scanning the same keys again stores nothing new. The records expire by themselves.

use farleaf_compute::engine::{Attributes, Item};

use super::{View, unlimited};
use crate::protocol::{CommandError, Outcome};

/// Clients in JavaScript keep a cursor in a double, which holds integers of up to 53 bits exactly.
const CURSOR_BITS: u32 = 53;

/// What is being scanned. It is stored with the position, so that a cursor of another scan is refused.
#[derive(Clone, Copy)]
pub struct CursorScope([u8; 8]);

impl CursorScope {
    /// The scope of a scan of a database's keys, or of the elements of one `key`.
    pub fn new(database: u8, key: Option<&[u8]>) -> Self {
        let seed = u64::from(database) << 1 | u64::from(key.is_some());
        Self(twox_hash::XxHash3_64::oneshot_with_seed(seed, key.unwrap_or_default()).to_be_bytes())
    }
}

fn cursor_key(cursor: u64) -> Vec<u8> {
    [&b"c"[..], &cursor.to_be_bytes()].concat()
}

/// Cursors are read and written outside the command's transaction, since storing one that is never used does no harm.
impl View {
    /// The last position that the scan has passed, or `None` for cursor 0.
    pub async fn load_cursor(&self, scope: CursorScope, cursor: u64) -> Outcome<Option<Vec<u8>>> {
        if cursor == 0 {
            return Ok(None);
        }
        let mut record = Vec::new();
        self.hidden.get_into(&cursor_key(cursor), &mut record, unlimited).await??;
        let position = record.strip_prefix(&scope.0).ok_or(CommandError::fixed(
            "ERR invalid cursor: it has expired, or belongs to another scan; start again from 0",
        ))?;
        Ok(Some(position.to_vec()))
    }

    /// Stores `position`, and returns a cursor for it that lasts for at least the configured life.
    pub async fn store_cursor(&self, scope: CursorScope, position: &[u8]) -> Outcome<u64> {
        let (record, life_ms) =
            ([&scope.0, position].concat(), self.keyspace.settings.cursor_life.as_millis() as u64);
        let (needed_ms, mut seed) = (self.keyspace.now_ms() as u64 + life_ms, 0);
        loop {
            let cursor =
                (twox_hash::XxHash3_64::oneshot_with_seed(seed, &record) >> (64 - CURSOR_BITS)).max(1);
            let (found, observed) = self.hidden.observe(&cursor_key(cursor), unlimited).await??;
            match found {
                // Another position has the same hash.
                Some(other) if other.value != record => seed += 1,
                Some(same) if same.attributes.expires_ms >= Some(needed_ms) => return Ok(cursor),
                // With twice the life, a record that is in constant use is rewritten only now and then.
                _ => {
                    let item = Item {
                        value: &record[..],
                        attributes: Attributes::new(0, Some(needed_ms + life_ms)),
                    };
                    if self.hidden.replace(&cursor_key(cursor), &observed, Some(item)).await? {
                        return Ok(cursor);
                    }
                }
            }
        }
    }
}
