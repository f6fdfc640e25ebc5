//! The memory of deleted objects is reused, whichever client had reserved it.

use std::time::Duration;

use farleaf::{Client, Durability, ErrorKind, FabricKind};
use farleaf_testkit::Setup;

use crate::support::*;

farleaf_testkit::on!([shm, tcp, verbs]:
    gaps_between_the_objects_of_a_closed_client_are_reused,
    a_full_cluster_takes_objects_again_after_a_server_joins,
);
farleaf_testkit::on!([shm, slow_verbs]:
    objects_and_trees_take_regions_from_each_other,
    an_idle_client_returns_its_reservation_and_empty_regions_are_freed,
    a_queue_of_mixed_sizes_runs_in_twice_its_data,
);

fn gaps_between_the_objects_of_a_closed_client_are_reused(fabric: FabricKind) {
    let cluster = Setup::new(1, Durability::None).on(fabric).memory(32 << 20).start();
    let (owner, successor) = (Client::from(cluster.connect()), Client::from(cluster.connect()));
    for index in 0..7 {
        owner.objects().store(format!("small/{index}"), pattern(index, 64)).unwrap();
        owner.objects().store(format!("large/{index}"), pattern(index, 2 * MIB)).unwrap();
    }
    owner.close().unwrap();
    (0..7).for_each(|index| assert!(successor.objects().delete(format!("large/{index}")).unwrap()));
    assert!(fill(&successor.objects(), MIB).len() >= 14);
    (0..7)
        .for_each(|index| assert_holds(&successor.objects(), &format!("small/{index}"), &pattern(index, 64)));
}

fn objects_and_trees_take_regions_from_each_other(fabric: FabricKind) {
    let cluster = Setup::new(1, Durability::None).on(fabric).memory(48 << 20).start();
    let (client, value) = (Client::from(cluster.connect()), pattern(1, 20 * MIB));
    for _ in 0..2 {
        assert!(client.objects().store("key", &value).unwrap());
        assert_eq!(client.put("key", &value).unwrap_err().kind(), ErrorKind::Full);
        assert_holds(&client.objects(), "key", &value);
        client.objects().delete("key").unwrap();
        client.put("key", &value).unwrap();
        assert_eq!(client.objects().store("key", &value).unwrap_err().kind(), ErrorKind::Full);
        assert!(client.get("key").unwrap().unwrap() == value);
        client.delete("key").unwrap();
    }
}

fn an_idle_client_returns_its_reservation_and_empty_regions_are_freed(fabric: FabricKind) {
    let mut setup = Setup::new(1, Durability::None).on(fabric).memory(64 << 20);
    setup.settings.lease = Duration::from_secs(2);
    let cluster = setup.start();
    let client = Client::from(cluster.connect());
    drop(client.objects().alloc(20 * MIB).unwrap());
    assert_eq!(totals(&client).regions, 2);
    eventually("the regions to be freed", || (totals(&client).regions == 0).then_some(()));
}

fn a_full_cluster_takes_objects_again_after_a_server_joins(fabric: FabricKind) {
    let mut cluster = Setup::new(1, Durability::None).on(fabric).memory(32 << 20).start();
    let objects = Client::from(cluster.connect()).objects();
    assert_eq!(fill(&objects, 4 * MIB).len(), 4);
    cluster.add_memserver();
    assert_eq!(fill(&objects, 2 * MIB).len(), 8);
}

fn a_queue_of_mixed_sizes_runs_in_twice_its_data(fabric: FabricKind) {
    let cluster = Setup::new(1, Durability::None).on(fabric).memory(48 << 20).start();
    let (producer, consumer) = (Client::from(cluster.connect()), Client::from(cluster.connect()));
    let (mut random, mut queue) = (fastrand::Rng::with_seed(1), std::collections::VecDeque::new());
    for index in 0..600 {
        let len = random.usize(1..MIB);
        assert!(producer.objects().store(index.to_string(), pattern(index, len)).unwrap());
        queue.push_back((index, len));
        while queue.iter().map(|(_, len)| len).sum::<usize>() > 16 * MIB {
            let (index, len) = queue.pop_front().unwrap();
            assert_holds(&consumer.objects(), &index.to_string(), &pattern(index, len));
            assert!(consumer.objects().delete(index.to_string()).unwrap());
        }
    }
}
