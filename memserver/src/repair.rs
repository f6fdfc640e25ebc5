//! Reading the lock table, and cleaning up after a client that has been fenced.

use farleaf_common::Mark;
use farleaf_fabric::Memory;
use farleaf_layout::{ClientSlot, LockToken, Op, Ops, ServerMap, word_at};

/// Each held lock in `regions`: where its word is, and its holder.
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

/// Finishes a record, on each node that its writer still has locked and on no other: a node that it
/// unlocked has all of the change, and may have a later one.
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
/// Every region is searched: a stale pointer can lead a client to lock a place that holds no node.
pub fn unlock_all(memory: &Memory, map: &ServerMap, client_slot: ClientSlot) -> bool {
    let mut held = held_locks(memory, map, &Vec::from_iter(0..map.data_regions));
    held.retain(|(_, token)| token.client_slot() == client_slot);
    for &(word, _) in &held {
        Mark::LockRepair.hit();
        memory.store(word, 0);
    }
    !held.is_empty()
}
