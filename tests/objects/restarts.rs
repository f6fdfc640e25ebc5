//! Objects, views and buffers when servers crash and restart.

use farleaf::{Client, Durability, ErrorKind, FabricKind};
use farleaf_testkit::Setup;

use crate::support::*;

farleaf_testkit::on!([shm, tcp, verbs]: objects_survive_a_crash_of_every_server_and_reused_space_has_its_last_bytes);

fn objects_survive_a_crash_of_every_server_and_reused_space_has_its_last_bytes(fabric: FabricKind) {
    for durability in [Durability::Sync, Durability::Buffered] {
        let mut setup = Setup::new(1, durability).on(fabric).memory(48 << 20);
        setup.memserver.wal_budget_bytes = 32 << 20;
        let mut cluster = setup.start();
        let (first, second) = (Client::from(cluster.connect()), Client::from(cluster.connect()));
        first.objects().store("deleted", pattern(1, MIB)).unwrap();
        second.objects().delete("deleted").unwrap();
        second.objects().store("reuses", pattern(2, MIB)).unwrap();
        let mut buffer = first.objects().alloc(15 * MIB + 1).unwrap();
        buffer.copy_from_slice(&pattern(3, 15 * MIB + 1));
        buffer.store("spans regions").unwrap();
        first.objects().store("empty", "").unwrap();

        cluster.stop_memserver(0);
        cluster.start_coordinator().unwrap();
        cluster.start_memserver(0).unwrap();
        let objects = Client::from(cluster.connect()).objects();
        objects.store("new", pattern(4, MIB)).unwrap();
        assert!(!objects.exists("deleted").unwrap());
        assert_holds(&objects, "reuses", &pattern(2, MIB));
        assert_holds(&objects, "spans regions", &pattern(3, 15 * MIB + 1));
        assert_holds(&objects, "empty", b"");
    }
}

#[test]
fn a_buffer_and_a_view_outlive_their_server() {
    let mut cluster = Setup::new(1, Durability::Sync).memory(32 << 20).start();
    let client = Client::from(cluster.connect());
    client.objects().store("old", pattern(1, MIB)).unwrap();
    let view = client.objects().retrieve("old").unwrap().unwrap();
    let mut buffer = client.objects().alloc(MIB).unwrap();
    cluster.start_memserver(0).unwrap();
    client.objects().delete("old").unwrap();
    await_only(&client, 0);
    buffer.copy_from_slice(&pattern(2, MIB));
    assert!(buffer.store("new").unwrap());
    assert_eq!(fill(&client.objects(), MIB).len(), 15);
    assert_holds(&client.objects(), "new", &pattern(2, MIB));
    assert!(*view == pattern(1, MIB));
}

#[test]
fn an_object_on_a_server_without_a_disk_is_reported_lost() {
    let mut cluster = Setup::new(1, Durability::None).start();
    let objects = Client::from(cluster.connect()).objects();
    objects.store("key", "bytes").unwrap();
    cluster.start_memserver(0).unwrap();
    assert_eq!(objects.retrieve("key").unwrap_err().kind(), ErrorKind::DataLost);
}
