//! Storing, retrieving and deleting objects in a cluster without faults.

use std::pin::pin;
use std::task::{Context, Waker};

use farleaf::nonblocking::block_on;
use farleaf::{Client, Durability, ErrorKind, FabricKind, OBJECT_BYTES_MAX};
use farleaf_testkit::Setup;

use crate::support::*;

farleaf_testkit::on!([shm, slow_verbs]:
    batches_longer_than_a_request_keep_their_order,
    the_largest_object_fits_and_one_past_a_limit_is_refused_before_any_allocation,
);

farleaf_testkit::on!([shm, tcp, verbs]:
    objects_of_any_size_round_trip,
    a_view_outlives_a_delete_and_the_reuse_of_all_memory,
    readers_that_race_deletes_and_reuse_see_whole_objects,
    dropped_calls_leak_nothing,
);

fn objects_of_any_size_round_trip(fabric: FabricKind) {
    let cluster = Setup::new(2, Durability::None).on(fabric).memory(64 << 20).start();
    let (writer, reader) = (Client::from(cluster.connect()), Client::from(cluster.connect()));
    let empty = totals(&writer).used_bytes;
    for len in [0, 1, 63, 64, 65, 4096, (256 << 10) + 1, 16 * MIB + 1] {
        let bytes = pattern(len as u64, len);
        assert!(writer.objects().store("", &bytes).unwrap());
        assert!(!reader.objects().store("", "too late").unwrap());
        let mut buffer = writer.objects().alloc(len).unwrap();
        buffer.copy_from_slice(&bytes);
        assert!(!reader.objects().exists("filled").unwrap());
        assert!(buffer.store("filled").unwrap());
        assert_eq!(totals(&reader).used_bytes, empty + 2 * len.next_multiple_of(64));

        for view in reader.objects().retrieve_many(&["", "filled"]).unwrap() {
            let view = view.unwrap();
            assert!(*view == bytes, "{len}");
            assert_eq!(view.is_mapped(), fabric == FabricKind::Shm && len > 0);
        }
        eventually("the pins to go", || (totals(&reader).pins == 0).then_some(()));
        assert_eq!(reader.objects().delete_many(&["", "filled", ""]).unwrap(), [true, true, false]);
        assert_eq!(totals(&writer).used_bytes, empty);
        assert!(writer.objects().retrieve("").unwrap().is_none());
    }
}

fn a_view_outlives_a_delete_and_the_reuse_of_all_memory(fabric: FabricKind) {
    let cluster = Setup::new(1, Durability::None).on(fabric).memory(32 << 20).start();
    let (reader, other) = (Client::from(cluster.connect()), Client::from(cluster.connect()));
    other.objects().store("key", pattern(1, 4 * MIB)).unwrap();
    let view = reader.objects().retrieve("key").unwrap().unwrap();
    reader.close().unwrap();
    assert!(other.objects().delete("key").unwrap());
    assert_eq!(fill(&other.objects(), 4 * MIB).len(), if view.is_mapped() { 3 } else { 4 });
    assert!(*view == pattern(1, 4 * MIB));
    let kept_bytes = totals(&other).object_bytes - if view.is_mapped() { 4 * MIB } else { 0 };
    drop(view);
    await_only(&other, kept_bytes);
}

fn readers_that_race_deletes_and_reuse_see_whole_objects(fabric: FabricKind) {
    let cluster = Setup::new(1, Durability::None).on(fabric).memory(32 << 20).start();
    let work = |seed| {
        let (objects, mut random) =
            (Client::from(cluster.connect()).objects(), fastrand::Rng::with_seed(seed));
        let (mut views, mut retrieved) = (Vec::new(), 0);
        for _ in 0..100 {
            let (key, len) = ([random.u8(..3)], random.usize(1..100_000));
            objects.store(key, pattern(len as u64, len)).unwrap();
            views.extend(objects.retrieve([random.u8(..3)]).unwrap().inspect(|_| retrieved += 1));
            objects.delete([random.u8(..3)]).unwrap();
            assert!(views.iter().all(|view| **view == pattern(view.len() as u64, view.len())));
            views.retain(|_| random.bool());
        }
        assert!(retrieved > 0, "this reader never found an object");
    };
    std::thread::scope(|scope| (0..3).for_each(|seed| drop(scope.spawn(move || work(seed)))));
    let client = Client::from(cluster.connect());
    client.objects().delete_many(&[[0], [1], [2]]).unwrap();
    await_empty(&client);
}

fn dropped_calls_leak_nothing(fabric: FabricKind) {
    /// Polls `call` until it has waited `waits` times, and says whether it ended before that.
    fn ends_within<T>(waits: usize, call: impl Future<Output = T> + Send) -> bool {
        let (mut call, mut polls) = (pin!(call), 0);
        block_on(std::future::poll_fn(|context: &mut Context<'_>| {
            polls += 1;
            if polls > waits {
                return call.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_ready().into();
            }
            call.as_mut().poll(context).map(|_| true)
        }))
    }
    let cluster = Setup::new(1, Durability::Buffered).on(fabric).memory(64 << 20).start();
    let client = cluster.connect();
    let (objects, client, bytes) = (client.objects(), Client::from(client), pattern(1, 300_000));
    let stores =
        (0..).take_while(|&waits| !ends_within(waits, objects.store(waits.to_string(), &bytes))).count();
    assert!(stores > 0);
    let key = stores.to_string();
    let retrieves = (0..).take_while(|&waits| !ends_within(waits, objects.retrieve(&key))).count();
    assert!(retrieves > 0);
    // Wait until the client has reconciled its reservations with the coordinator. After that, no registration of a
    // cancelled call can still take effect.
    eventually("a settlement", || (totals(&client).reserved_bytes == 0).then_some(()));
    let keys: Vec<_> = (0..=stores).map(|key| key.to_string()).collect();
    assert!(client.objects().retrieve_many(&keys).unwrap().iter().flatten().all(|view| **view == bytes));
    client.objects().delete_many(&keys).unwrap();
    await_empty(&client);
}

fn batches_longer_than_a_request_keep_their_order(fabric: FabricKind) {
    let cluster = Setup::new(2, Durability::Sync).on(fabric).start();
    let client = Client::from(cluster.connect());
    let keys: Vec<_> = (0..2500).map(|index| format!("{index:01024}")).collect();
    let even: Vec<_> = keys.iter().step_by(2).map(|key| (key, &key[1000..])).collect();
    assert_eq!(client.objects().store_many(&even).unwrap(), [true; 1250]);
    assert_eq!(client.status().unwrap().objects, 1250);
    let is_even: Vec<_> = (0..keys.len()).map(|index| index % 2 == 0).collect();
    assert_eq!(client.objects().exists_many(&keys).unwrap(), is_even);
    let views = Client::from(cluster.connect()).objects().retrieve_many(&keys).unwrap();
    let expected = keys.iter().zip(&is_even).map(|(key, is_even)| is_even.then(|| &key.as_bytes()[1000..]));
    assert!(views.iter().map(Option::as_deref).eq(expected));
    assert_eq!(client.objects().delete_many(&keys).unwrap(), is_even);
}

fn the_largest_object_fits_and_one_past_a_limit_is_refused_before_any_allocation(fabric: FabricKind) {
    let cluster =
        Setup::new(1, Durability::None).on(fabric).memory(OBJECT_BYTES_MAX as u64 + (16 << 20)).start();
    let client = Client::from(cluster.connect());
    let (objects, long_key, too_large) = (client.objects(), [0; 1025], vec![0; OBJECT_BYTES_MAX + 1]);
    for refused in [
        objects.store("key", &too_large).err(),
        objects.store_many(&[("fits", &too_large[..1]), ("key", &too_large)]).err(),
        objects.alloc(OBJECT_BYTES_MAX + 1).err(),
        objects.alloc(usize::MAX).err(),
        objects.store(long_key, "bytes").err(),
        objects.retrieve(long_key).err(),
        objects.exists(long_key).err(),
        objects.delete(long_key).err(),
    ] {
        assert_eq!(refused.unwrap().kind(), ErrorKind::InvalidInput);
    }
    assert_eq!(totals(&client).regions, 0);

    let mut buffer = objects.alloc(OBJECT_BYTES_MAX).unwrap();
    (buffer[0], buffer[OBJECT_BYTES_MAX - 1]) = (1, 2);
    assert!(buffer.store("key").unwrap());
    let view = objects.retrieve("key").unwrap().unwrap();
    assert_eq!((view.len(), view.first(), view.last()), (OBJECT_BYTES_MAX, Some(&1), Some(&2)));
    assert_eq!(objects.store("more", "x").unwrap_err().kind(), ErrorKind::Full);
    client.close().unwrap();
    assert_eq!(objects.exists("key").unwrap_err().kind(), ErrorKind::InvalidInput);
}
