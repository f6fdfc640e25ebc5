//! The load. A thread fills or clears a shelf for a while, so that leaves split and merge all the time.

use std::thread;
use std::time::{Duration, Instant};

use farleaf::Durability;
use fastrand::Rng;

use super::calls::Caller;
use super::values::{SHELF_KEYS, SHELVES};
use super::{STOP_FILE, Worker, exit_on_error};
use crate::Outcome;
use crate::diary::now;

const THREADS: u32 = 2;
const SPELL_OPERATIONS: usize = 32;
/// What shows that a thread makes progress after the last fault.
const FINAL_SUCCESSES: usize = 16;
const TALLY_INTERVAL: Duration = Duration::from_millis(50);

pub fn run(worker: &Worker) -> Outcome {
    thread::scope(|scope| {
        let threads: Vec<_> = (0..THREADS)
            .map(|thread| scope.spawn(move || exit_on_error(keep_calling(worker, thread))))
            .collect();
        while !threads.iter().all(|thread| thread.is_finished()) {
            thread::sleep(TALLY_INTERVAL);
            exit_on_error(worker.tally.publish());
        }
        Ok(())
    })
}

fn keep_calling(worker: &Worker, thread: u32) -> Outcome {
    let (job, mut caller, mut successes) = (&worker.job, Caller::new(worker, thread), 0);
    let mut random = Rng::with_seed(job.seed ^ u64::from(job.life * THREADS + thread) << 32);
    let mut spells = 0;
    while successes < FINAL_SUCCESSES {
        let (is_calm, fills, start) =
            (job.folder.join(STOP_FILE).exists(), random.u8(..5) < 2, random.usize(..SHELF_KEYS));
        // All threads agree on the hot shelf of each second, and so meet there.
        let hot = (now() / 1_000_000_000) as usize % SHELVES;
        caller.shelf = if random.bool() { hot } else { random.usize(..SHELVES) };
        for step in 0..SPELL_OPERATIONS {
            let due = Instant::now() + job.pace;
            let succeeded = call(&mut caller, &mut random, (start + step) % SHELF_KEYS, fills)?.is_some();
            successes += usize::from(is_calm && succeeded);
            thread::sleep(due.saturating_duration_since(Instant::now()));
        }
        // The judge weighs each flush against every key, so they grow rare in a long life.
        spells += 1;
        if worker.settings.durability == Durability::Buffered && (spells <= 4 || spells % 32 == 0) {
            caller.flush()?;
        }
    }
    Ok(())
}

/// `next` moves along the shelf, so that whole leaves fill or empty.
fn call(caller: &mut Caller<'_>, random: &mut Rng, next: usize, fills: bool) -> Outcome<Option<()>> {
    let anywhere = random.usize(..SHELF_KEYS);
    let stretch = anywhere.min(SHELF_KEYS - 12)..anywhere.min(SHELF_KEYS - 12) + 12;
    match random.u16(..1000) {
        0..150 => Ok(caller.get(anywhere)?.map(drop)),
        150..200 => Ok(caller.scan(stretch, random.bool())?.map(drop)),
        200..260 => caller.transfer(random),
        // Leaves do not merge while a snapshot is open, so these are rare.
        260..263 => caller.total(),
        263..265 => caller.snapshot(anywhere),
        _ if !fills => caller.delete(next),
        265..600 => caller.put(next),
        600..700 => caller.insert(next),
        700..800 => caller.compare_and_swap(anywhere),
        800..950 => caller.transaction(anywhere, random.bool()),
        _ => caller.put_many(stretch),
    }
}
