//! What verbs do, and in what order.

use std::sync::atomic::{AtomicBool, Ordering};

use farleaf_fabric::{FabricKind, REGION_BYTES, Role, Verb, block_on};

use crate::support::{Client, pair, rounds, set_word, word};

crate::on_every_fabric!(
    each_verb_does_its_job,
    bytes_survive_at_every_size_and_alignment,
    a_read_sees_the_writes_before_it,
    a_lock_made_of_cas_and_write_excludes,
    long_batches_and_full_queues_complete_in_order,
    a_link_reaches_what_was_exposed_before_it,
);

fn each_verb_does_its_job(kind: FabricKind) {
    let (host, client) = pair(kind);
    let run = |verb| word(&client.run(client.batch(Role::Leaf, [verb])).unwrap(), 16);
    host.memory().store(64, 5);
    assert_eq!(run(Verb::Read { remote: 64, local: 16, len: 8 }), 5);
    assert_eq!(run(Verb::CompareSwap { remote: 64, local: 16, expected: 4, new: 9 }), 5);
    assert_eq!(run(Verb::CompareSwap { remote: 64, local: 16, expected: 5, new: 7 }), 5);
    assert_eq!(run(Verb::FetchAdd { remote: 64, local: 16, add: u64::MAX }), 7);
    assert_eq!(host.memory().load(64), 6);

    let mut batch = client.batch(Role::Leaf, [Verb::Write { remote: REGION_BYTES - 8, local: 8, len: 8 }]);
    set_word(&mut batch, 8, 77);
    assert_eq!(client.run(batch).unwrap().payload_bytes(), 8);
    assert_eq!(host.memory().load(REGION_BYTES - 8), 77);
    assert_eq!(host.verbs_executed(), if kind == FabricKind::Tcp { 5 } else { 0 });

    client.run(client.batch(Role::Leaf, [])).unwrap();
    let nothing = [Verb::Write { remote: 64, local: 0, len: 0 }, Verb::Read { remote: 64, local: 0, len: 0 }];
    client.run(client.batch(Role::Leaf, nothing)).unwrap();
    assert_eq!(host.memory().load(64), 6);
}

fn bytes_survive_at_every_size_and_alignment(kind: FabricKind) {
    let (host, client) = pair(kind);
    let mut rng = fastrand::Rng::with_seed(3);
    for len in (8..=272).step_by(8).chain([4096, 4104, 8192, Role::Bulk.bytes() - 16]) {
        for (remote, local) in [(64, 0), (72, 0), (64, 8)] {
            host.memory().zero(0, len + 128);
            let mut batch = client.batch(Role::Bulk, [Verb::Write { remote, local, len }]);
            rng.fill(&mut batch.bytes_mut()[..len + 16]);
            let sent = batch.bytes()[local..][..len].to_vec();
            let mut batch = client.run(batch).unwrap();
            assert_eq!([remote - 8, remote + len as u64].map(|beside| host.memory().load(beside)), [0, 0]);

            batch.clear();
            batch.bytes_mut()[..len + 16].fill(0);
            batch.push(Verb::Read { remote, local, len });
            let batch = client.run(batch).unwrap();
            assert!(batch.bytes()[local..][..len] == sent, "{len} bytes at {remote}");
            assert_eq!(word(&batch, local + len), 0);
        }
    }
}

fn a_read_sees_the_writes_before_it(kind: FabricKind) {
    let (_host, client) = pair(kind);
    block_on(async {
        let pending: Vec<_> = (1..=100)
            .map(|round| {
                // The second write overwrites half of the first. One batch writes and the next one reads.
                let remote = round * 16;
                let writes =
                    [Verb::Write { remote, local: 0, len: 16 }, Verb::Write { remote, local: 16, len: 8 }];
                let mut batch = client.batch(Role::Leaf, writes);
                (0..3).for_each(|index| set_word(&mut batch, index * 8, round + index as u64));
                let read = client.batch(Role::Leaf, [Verb::Read { remote, local: 0, len: 16 }]);
                (round, client.post(batch), client.post(read))
            })
            .collect();
        for (round, write, read) in pending.into_iter().rev() {
            let read = read.await.unwrap();
            assert_eq!([word(&read, 0), word(&read, 8)], [round + 2, round + 1]);
            write.await.unwrap();
        }
    });
}

/// The tree's write path, from threads that share links and threads that do not.
fn a_lock_made_of_cas_and_write_excludes(kind: FabricKind) {
    let (host, first) = pair(kind);
    let second = Client::connect(kind, &*host);
    let rounds = rounds(kind, 500);
    let count = |client: &Client| {
        let lock = [
            Verb::CompareSwap { remote: 0, local: 0, expected: 0, new: 1 },
            Verb::Read { remote: 8, local: 8, len: 512 },
        ];
        for _ in 0..rounds {
            let mut attempts = std::iter::repeat_with(|| client.run(client.batch(Role::Leaf, lock)).unwrap());
            let mut batch = attempts.find(|batch| word(batch, 0) == 0).unwrap();
            let seen = word(&batch, 8);
            for local in (8..520).step_by(8) {
                assert_eq!(word(&batch, local), seen);
                set_word(&mut batch, local, seen + 1);
            }
            batch.clear();
            batch.push(Verb::Write { remote: 8, local: 8, len: 512 });
            batch.push(Verb::Write { remote: 0, local: 0, len: 8 });
            client.run(batch).unwrap();
            block_on(async { client.increment(1024).await }).unwrap();
        }
    };
    std::thread::scope(|scope| {
        for client in [&first, &first, &first, &second] {
            scope.spawn(|| count(client));
        }
    });
    assert_eq!([host.memory().load(8), host.memory().load(1024)], [4 * rounds; 2]);
}

/// More verbs than a send queue holds, and more bytes each way than a socket does.
fn long_batches_and_full_queues_complete_in_order(kind: FabricKind) {
    let (_host, client) = pair(kind);
    let len = 256 << 10;
    let repeats = rounds(kind, 40) as usize;
    block_on(async {
        let mut pending = Vec::new();
        for round in 0..3 {
            let remote = round * len as u64;
            let bulk = [Verb::Write { remote, local: 0, len }].repeat(repeats);
            let mut writes = client.batch(Role::Bulk, bulk);
            (0..len).step_by(8).for_each(|local| set_word(&mut writes, local, remote + local as u64));
            let words = (0..1000).map(|index| Verb::Read {
                remote: remote + index * 8,
                local: index as usize * 8,
                len: 8,
            });
            let bulk = client.batch(Role::Bulk, [Verb::Read { remote, local: 0, len }].repeat(repeats));
            pending.push((
                remote,
                [writes, client.batch(Role::Leaf, words), bulk].map(|batch| client.post(batch)),
            ));
        }
        client.post(client.batch(Role::Leaf, [])).await.unwrap();
        let progress = client.link.progress();
        assert_eq!(progress.completed, progress.posted);
        for (remote, batches) in pending {
            for (batch, len) in batches.into_iter().zip([len, 8000, len]) {
                let batch = batch.await.unwrap();
                assert!((0..len).step_by(8).all(|local| word(&batch, local) == remote + local as u64));
            }
        }
    });
}

fn a_link_reaches_what_was_exposed_before_it(kind: FabricKind) {
    let (host, early) = pair(kind);
    let remote = 2 * REGION_BYTES;
    host.discard(2);
    host.expose(2..3).unwrap();
    host.expose(2..3).unwrap();
    assert!(host.expose(2..4).is_err());
    let late = Client::connect(kind, &*host);
    // After a discard, the client and the server must still see the same pages.
    host.discard(2);
    host.memory().store(remote, 8);
    assert_eq!(word(&block_on(late.increment(remote)).unwrap(), 0), 8);
    assert!(block_on(early.increment(remote)).is_err());
    assert_eq!(host.memory().load(remote), 9);
}

/// Not run on `verbs`: soft-RoCE copies with plain `memcpy`, which promises nothing.
#[test]
fn words_never_tear_on_shm_and_tcp() {
    for kind in [FabricKind::Shm, FabricKind::Tcp] {
        let (host, reader) = pair(kind);
        let writer = Client::connect(kind, &*host);
        let done = AtomicBool::new(false);
        let torn = std::thread::scope(|scope| {
            scope.spawn(|| {
                for fill in (0..=u8::MAX).cycle().take_while(|_| !done.load(Ordering::Relaxed)) {
                    let mut batch =
                        writer.batch(Role::Leaf, [Verb::Write { remote: 8, local: 0, len: 8192 }]);
                    batch.bytes_mut().fill(fill);
                    writer.run(batch).unwrap();
                }
            });
            let (mut changes, mut last, mut torn) = (0, 0, false);
            while changes < 100 {
                let batch =
                    reader.run(reader.batch(Role::Leaf, [Verb::Read { remote: 8, local: 8, len: 8192 }]));
                let batch = batch.unwrap();
                torn |= batch.bytes()[8..8200].chunks(8).any(|word| word != [word[0]; 8]);
                changes += u32::from(std::mem::replace(&mut last, word(&batch, 8)) != last);
            }
            done.store(true, Ordering::Relaxed);
            torn
        });
        assert!(!torn);
    }
}
