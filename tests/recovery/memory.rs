//! Memory is reclaimed, and reused memory is never misread, whichever client dies.
//!
//! No test here runs a vacuum, so it is the background sweep that must reclaim it.

use std::ops::Range;

use farleaf::{Client, Durability, ErrorKind, FabricKind};
use farleaf_common::Mark;
use farleaf_testkit::{Spawned, SpawnedSetup};

use crate::child::{self, Work};
use crate::support::*;

farleaf_testkit::on!([shm, verbs]: a_drop_is_finished_after_its_caller_is_killed, a_dead_clients_snapshot_is_released);
farleaf_testkit::on!([shm, tcp, verbs]: readers_never_see_reused_memory);

farleaf_testkit::on!([shm, slow_verbs]:
    small_records_churn_in_twice_their_size_while_writers_are_killed,
    large_values_churn_in_twice_their_size_while_writers_are_killed,
);

const ROUNDS: usize = 20;

/// A server waits for one lease between two sweeps, so these tests use a short one.
fn sweeping() -> SpawnedSetup {
    setup().durability(Durability::Buffered).coordinator_flag("--lease", "5s")
}

/// Repeatedly writes and deletes `live_bytes`, which is half of the cluster's memory, and then uses the keys
/// as a queue. Each piece of work is begun by a process that is killed on the way, and done again by a client
/// that lives.
fn churn_with_kills(cluster: &Spawned, live_bytes: usize, value_bytes: usize) {
    let (client, count, mut random) =
        (connect(cluster), live_bytes / value_bytes, fastrand::Rng::with_seed(1));
    let (empty, round) = (used_bytes(&client), |round: usize| round * count..(round + 1) * count);
    let mut work = |puts: Range<usize>, deletes: Range<usize>| {
        let work = Work::Churn { puts: puts.clone(), deletes: deletes.clone(), value_bytes };
        child::stopped_after(cluster, work, random.usize(..count.min(500) * 4)).unwrap().kill();
        child::churn(&client, puts, deletes, value_bytes);
    };
    for index in 0..ROUNDS {
        work(round(index), 0..0);
        work(0..0, round(index));
    }
    work(round(ROUNDS), 0..0);
    (ROUNDS..ROUNDS + 4).for_each(|index| work(round(index + 1), round(index)));
    assert_holds(&client, &round(ROUNDS + 4).map(|index| (key(index), bytes(index, value_bytes))).collect());
    assert!(used_bytes(&client) >= empty + (count * value_bytes) as u64);
    work(0..0, round(ROUNDS + 4));
    until("the memory to come back", || used_bytes(&client) <= empty + live_bytes as u64 / 20);
    until("the sweep", || assert_sound(&client).strays == 0);
    assert_holds(&client, &Model::new());
}

/// Each server's one region has 14 MiB of leaves.
fn small_records_churn_in_twice_their_size_while_writers_are_killed(fabric: FabricKind) {
    churn_with_kills(&sweeping().on(fabric).memserver_flag("--memory", "16MiB").start(), 14 << 20, 1000);
}

/// Each server has one region for extents.
fn large_values_churn_in_twice_their_size_while_writers_are_killed(fabric: FabricKind) {
    churn_with_kills(&sweeping().on(fabric).memserver_flag("--memory", "32MiB").start(), 16 << 20, 300_000);
}

fn mixed(version: usize) -> Model {
    (0..200).map(|index| (key(index), bytes(version + index, [1000, 5000][index % 2]))).collect()
}

fn a_drop_is_finished_after_its_caller_is_killed(fabric: FabricKind) {
    let cluster = sweeping().on(fabric).start();
    let client = connect(&cluster);
    let empty = used_bytes(&client);
    // Before the root is touched, and when some of the nodes are gone.
    let buckets = [0, 40].map(|steps| {
        let bucket = client.create_bucket("doomed").unwrap();
        store(&bucket, &mixed(0));
        child::stopped_after(&cluster, Work::DropBucket("doomed".to_owned()), steps).unwrap().kill();
        assert_eq!(client.bucket_names().unwrap(), [""; 0]);
        bucket
    });
    until("the memory to come back", || used_bytes(&client) == empty);
    for (bucket, key) in
        buckets.iter().flat_map(|bucket| (0..200).step_by(9).map(move |index| (bucket, key(index))))
    {
        assert_eq!(bucket.get(key).unwrap_err().kind(), ErrorKind::NoSuchBucket);
    }
    assert_eq!(assert_sound(&client).strays, 0);
}

fn a_dead_clients_snapshot_is_released(fabric: FabricKind) {
    let cluster = setup().on(fabric).start();
    let client = connect(&cluster);
    let kept_bytes = || figures(&client).iter().map(|server| server.memory.snapshot_bytes).sum::<u64>();
    store(&client, &mixed(0));
    let (before, mut holder) = (used_bytes(&client), child::spawn(&cluster, Work::HoldSnapshot, None));
    holder.await_output(child::READY).unwrap();
    store(&client, &mixed(1));
    assert!(kept_bytes() >= 100 * 5000 && used_bytes(&client) >= before + kept_bytes());
    holder.kill();
    until("the old versions to go", || kept_bytes() == 0 && used_bytes(&client) <= before + before / 20);
    assert_holds(&client, &mixed(1));
}

const CONTENDED_KEYS: usize = 48;

/// A value from which a reader can tell its key and version, and so check all its bytes.
fn versioned_value(index: usize, version: usize) -> Vec<u8> {
    bytes(
        version * CONTENDED_KEYS + index,
        if index.is_multiple_of(8) { 100_000 + version % 64 } else { 1000 },
    )
}

/// Empties the tree and fills it again, overwriting each large value so many times.
fn overwrite_once(client: &Client, random: &mut fastrand::Rng, overwrites: usize) {
    (0..CONTENDED_KEYS).for_each(|index| _ = client.delete(key(index)).unwrap());
    for index in (0..CONTENDED_KEYS).chain((0..overwrites).flat_map(|_| (0..CONTENDED_KEYS).step_by(8))) {
        client.put(key(index), versioned_value(index, random.usize(..1 << 20))).unwrap();
    }
}

pub fn overwrite_forever(client: &Client, seed: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    loop {
        overwrite_once(client, &mut random, 8);
    }
}

/// The writers fill and empty the tree, so its nodes and extents are freed and used again all the time.
fn readers_never_see_reused_memory(fabric: FabricKind) {
    let cluster = setup().on(fabric).durability(Durability::Buffered).start();
    let (client, writer, mut random) = (connect(&cluster), connect(&cluster), fastrand::Rng::with_seed(0));
    let mut writers = [1, 2].map(|seed| child::spawn(&cluster, Work::Overwrite(seed), None));
    let races = [Mark::ExtentRace, Mark::StaleCache].map(|mark| (mark, mark.count()));
    let (mut values_read, mut overwrites) = (0, 0);
    until("reads that lose a race", || {
        // The scan pauses after reading its first page while the values are overwritten, more often each
        // time. So it meets reused memory without having to be lucky.
        let mut scan = client.range(..).limit(CONTENDED_KEYS).map(Result::unwrap);
        let first = scan.next();
        overwrite_once(&writer, &mut random, overwrites);
        overwrites += 1;
        let get = |index| Some((key(index), client.get(key(index)).unwrap()?));
        for (found, value) in first.into_iter().chain(scan).chain((0..CONTENDED_KEYS).filter_map(get)) {
            let seed = u32::from_le_bytes(value[4..8].try_into().unwrap()) as usize;
            let (index, version) = (seed % CONTENDED_KEYS, seed / CONTENDED_KEYS);
            assert!(found == key(index) && value == versioned_value(index, version));
            values_read += 1;
        }
        assert!(writers.iter_mut().all(|writer| writer.status().is_none()));
        let enough = if fabric == FabricKind::Verbs { 200 } else { 2000 };
        values_read >= enough && races.iter().all(|(mark, before)| mark.count() > *before)
    });
    drop(writers);
    assert_sound(&client);
}
