//! Finishing the last write of a client that has been fenced, and freeing its locks.
//!
//! A client writes its log record before it changes a node, and unlocks the node last. So if it died with a node
//! locked, the node is either untouched, or the complete record of the change is in the client's ring.

use farleaf_common::Mark;
use farleaf_fabric::Memory;
use farleaf_layout::{ClientSlot, LockToken, Op, Ops, ServerMap, word_at};

/// Every lock that is held in `regions`, as the offset of its lock word and the token in it.
pub fn held_locks(memory: &Memory, map: &ServerMap, regions: &[u32]) -> Vec<(u64, LockToken)> {
    let (mut held, mut words) = (Vec::new(), Vec::new());
    for &region in regions {
        let table = map.locks_of_region(region);
        words.resize((table.end - table.start) as usize, 0);
        memory.read(table.start, &mut words);
        let word = |at: usize| Some((table.start + at as u64, LockToken::from_word(word_at(&words, at))?));
        held.extend((0..words.len()).step_by(8).filter_map(word));
    }
    held
}

/// Applies a record again, but only to the nodes that its client still has locked. A node that the client has
/// unlocked holds the whole change already, and may hold a later one by now.
pub fn redo(memory: &Memory, map: &ServerMap, ops: &[u8]) {
    let Ok(ops) = Ops::new(ops, map.data_bytes()).collect::<Result<Vec<_>, _>>() else { return };
    let mut still_locked = false;
    for op in ops {
        match op {
            Op::Locked { offset, token, .. } => {
                still_locked = memory.load(map.lock(offset)) == token.word();
                if still_locked {
                    Mark::Redo.hit();
                }
            }
            Op::Write { offset, bytes } if still_locked => memory.write(offset, bytes),
            Op::Zero { offset, len } if still_locked => memory.zero(offset, len),
            _ => {}
        }
    }
}

/// Frees the locks of `client_slot`, and says whether it had any.
///
/// All regions are searched, not only those with nodes. A stale pointer can lead a client to take the lock of
/// an address that no longer holds a node.
pub fn unlock_all(memory: &Memory, map: &ServerMap, client_slot: ClientSlot) -> bool {
    let mut held = held_locks(memory, map, &Vec::from_iter(0..map.data_regions));
    held.retain(|(_, token)| token.client_slot() == client_slot);
    for &(word, _) in &held {
        Mark::LockRepair.hit();
        memory.store(word, 0);
    }
    !held.is_empty()
}
