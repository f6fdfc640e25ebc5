//! The load that workers generate. Each thread works in short phases that either fill or drain one key group, so
//! that leaves split and merge all the time.

use std::thread;
use std::time::{Duration, Instant};

use farleaf::Durability;
use fastrand::Rng;

use super::calls::Caller;
use super::values::{KEY_GROUPS, KEYS_PER_GROUP};
use super::{STOP_FILE, Worker, exit_on_error};
use crate::Outcome;
use crate::history_log::now;

const THREADS: u32 = 2;
const CALLS_PER_PHASE: usize = 32;
/// How many calls of each thread must succeed after the last fault, to show that it makes progress.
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
    let mut random = Rng::with_seed(job.seed ^ u64::from(job.worker_number * THREADS + thread) << 32);
    let mut phases = 0;
    while successes < FINAL_SUCCESSES {
        let (have_faults_stopped, fills, start) =
            (job.folder.join(STOP_FILE).exists(), random.u8(..5) < 2, random.usize(..KEYS_PER_GROUP));
        // Each second has one hot key group, the same for all threads, so that they contend.
        let hot = (now() / 1_000_000_000) as usize % KEY_GROUPS;
        caller.key_group = if random.bool() { hot } else { random.usize(..KEY_GROUPS) };
        for step in 0..CALLS_PER_PHASE {
            let due = Instant::now() + job.pace;
            let succeeded = call(&mut caller, &mut random, (start + step) % KEYS_PER_GROUP, fills)?.is_some();
            successes += usize::from(have_faults_stopped && succeeded);
            thread::sleep(due.saturating_duration_since(Instant::now()));
        }
        // Every flush is part of the check of every key, so a long-lived worker flushes rarely.
        phases += 1;
        if worker.settings.durability == Durability::Buffered && (phases <= 4 || phases % 32 == 0) {
            caller.flush()?;
        }
    }
    Ok(())
}

/// Makes one random call. `next` advances through the key group, so that whole leaves fill or empty.
fn call(caller: &mut Caller<'_>, random: &mut Rng, next: usize, fills: bool) -> Outcome<Option<()>> {
    let anywhere = random.usize(..KEYS_PER_GROUP);
    let key_range = anywhere.min(KEYS_PER_GROUP - 12)..anywhere.min(KEYS_PER_GROUP - 12) + 12;
    match random.u16(..1000) {
        0..150 => Ok(caller.get(anywhere)?.map(drop)),
        150..200 => Ok(caller.scan(key_range, random.bool())?.map(drop)),
        200..260 => caller.transfer(random),
        // Leaves do not merge while a snapshot is open, so these are rare.
        260..263 => caller.total(),
        263..265 => caller.snapshot(anywhere),
        _ if !fills => caller.delete(next),
        265..600 => caller.put(next),
        600..700 => caller.insert(next),
        700..800 => caller.compare_and_swap(anywhere),
        800..950 => caller.transaction(anywhere, random.bool()),
        _ => caller.put_many(key_range),
    }
}
