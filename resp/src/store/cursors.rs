//! Cursors: numbers that stand for stored positions, so that a scan can go on through any server.
//!
//! A cursor is a hash of its position. So scanning the same keys again and again stores nothing new.

use farleaf_compute::engine::{Attributes, Item};

use super::{View, unlimited};
use crate::fault::{Fault, Outcome};

/// JavaScript's numbers hold no more exactly.
const CURSOR_BITS: u32 = 53;

/// What is being scanned. A cursor is unknown to any other scan.
#[derive(Clone, Copy)]
pub struct Scope([u8; 8]);

impl Scope {
    /// Of a database, or of one of its keys.
    pub fn new(database: u8, key: Option<&[u8]>) -> Self {
        let seed = u64::from(database) << 1 | u64::from(key.is_some());
        Self(twox_hash::XxHash3_64::oneshot_with_seed(seed, key.unwrap_or_default()).to_be_bytes())
    }
}

fn cursor_key(cursor: u64) -> Vec<u8> {
    [&b"c"[..], &cursor.to_be_bytes()].concat()
}

/// Cursors are no part of a transaction: storing one twice or in vain does no harm.
impl View {
    /// The last position that the scan has passed, or `None` for cursor 0.
    pub async fn resume(&self, scope: Scope, cursor: u64) -> Outcome<Option<Vec<u8>>> {
        if cursor == 0 {
            return Ok(None);
        }
        let mut record = Vec::new();
        self.hidden.get_into(&cursor_key(cursor), &mut record, unlimited).await??;
        let position = record.strip_prefix(&scope.0).ok_or(Fault::fixed(
            "ERR invalid cursor: it has expired, or belongs to another scan; start again from 0",
        ))?;
        Ok(Some(position.to_vec()))
    }

    pub async fn suspend(&self, scope: Scope, position: &[u8]) -> Outcome<u64> {
        let (record, life_ms) =
            ([&scope.0, position].concat(), self.store.config.cursor_life.as_millis() as u64);
        let (needed_ms, mut seed) = (self.store.now_ms() as u64 + life_ms, 0);
        loop {
            let cursor =
                (twox_hash::XxHash3_64::oneshot_with_seed(seed, &record) >> (64 - CURSOR_BITS)).max(1);
            let (found, observed) = self.hidden.observe(&cursor_key(cursor), unlimited).await??;
            match found {
                Some(other) if other.value != record => seed += 1,
                Some(same) if same.attributes.expires_ms >= Some(needed_ms) => return Ok(cursor),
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
