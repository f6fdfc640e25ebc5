//! Objects on `shm` with durability `none`, against real server processes: `cargo bench --bench objects`.
//!
//! Storing objects is compared with `memcpy` into the same amount of memory that is already mapped. The two
//! alternate, so that both see the same state of the CPU caches and the same load on the machine. Each figure
//! is a median.

use std::hint::black_box;
use std::time::{Duration, Instant};

use farleaf::{Client, Durability, Objects, Result};
use farleaf_testkit::Spawned;

const OBJECT_BYTES: usize = 4 << 20;
const OBJECTS_PER_ROUND: usize = 64;
const BATCH: usize = 16;
const WARM_ROUNDS: usize = 3;
const ROUNDS: usize = 15;
const RETRIEVES: usize = 2000;

fn timed(work: impl FnOnce() -> Result<()>) -> Result<Duration> {
    let start = Instant::now();
    work().map(|()| start.elapsed())
}

fn median(mut times: Vec<Duration>) -> f64 {
    times.sort_unstable();
    times[times.len() / 2].as_secs_f64()
}

fn stores(objects: &Objects) -> Result<()> {
    let (source, mut target) = (vec![7; OBJECT_BYTES], vec![1; OBJECTS_PER_ROUND * OBJECT_BYTES]);
    let keys: Vec<_> = (0..OBJECTS_PER_ROUND).map(|index| index.to_string()).collect();
    let pairs: Vec<_> = keys.iter().map(|key| (key, &source)).collect();
    let mut times = [const { Vec::new() }; 3];
    for _ in 0..WARM_ROUNDS + ROUNDS {
        times[0].push(timed(|| {
            target.chunks_mut(OBJECT_BYTES).for_each(|chunk| black_box(chunk).copy_from_slice(&source));
            Ok(())
        })?);
        times[1].push(timed(|| keys.iter().try_for_each(|key| objects.store(key, &source).map(drop)))?);
        assert!(!objects.delete_many(&keys)?.contains(&false));
        times[2]
            .push(timed(|| pairs.chunks(BATCH).try_for_each(|batch| objects.store_many(batch).map(drop)))?);
        assert!(!objects.delete_many(&keys)?.contains(&false));
    }
    let speeds = times.map(|times| target.len() as f64 / median(times[WARM_ROUNDS..].to_vec()) / 1e9);
    for (name, speed) in ["memcpy", "store", "store_many"].iter().zip(speeds) {
        println!("  {name:<10} of 4 MiB  {speed:6.2} GB/s  {:3.0}% of memcpy", 100.0 * speed / speeds[0]);
    }
    Ok(())
}

fn retrieves(objects: &Objects) -> Result<()> {
    let sizes = [("4 KiB", 4 << 10), ("256 MiB", 256 << 20)];
    for (key, len) in sizes {
        objects.store(key, vec![7; len])?;
    }
    let mut times = [const { Vec::new() }; 2];
    for _ in 0..RETRIEVES {
        for ((key, len), times) in sizes.iter().zip(&mut times) {
            times.push(timed(|| {
                let view = objects.retrieve(key)?.expect("it was just stored");
                assert_eq!((view[0], view[len - 1]), (7, 7));
                Ok(())
            })?);
        }
    }
    for ((key, _), times) in sizes.iter().zip(times) {
        println!("  retrieve of {key:<7}  {:6.1} µs", median(times) * 1e6);
    }
    Ok(())
}

fn main() -> Result<()> {
    let setup = Spawned::setup(env!("CARGO_BIN_EXE_farleaf")).servers(1).memserver_flag("--memory", "1GiB");
    for (name, setup) in [
        ("as `farleaf dev --durability none` runs", setup.clone().scratch()),
        ("with a coordinator that syncs its --dir", setup.durability(Durability::None)),
    ] {
        println!("{name}");
        let cluster = setup.start();
        let objects = Client::connect(cluster.options())?.objects();
        stores(&objects)?;
        retrieves(&objects)?;
    }
    Ok(())
}
