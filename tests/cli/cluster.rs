//! `status`, `check`, `vacuum`, `flush` and `doctor`, on healthy clusters and on clusters with a server down.

use farleaf::{Attributes, Client, Durability, Item};
use farleaf_testkit::{Role, Spawned};

use crate::run::{Run, assert_has, cluster, farleaf};
use crate::support::FARLEAF;

#[test]
fn status_counts_memory_and_goes_on_without_a_server() {
    let mut cluster = cluster();
    let used_bytes = || -> u64 {
        let status = farleaf(&cluster, "status --json").json();
        let used = status["memservers"].as_array().unwrap().iter().map(|server| {
            let kinds = server["memory"].as_object().unwrap().values();
            assert_eq!(server["used_bytes"], kinds.map(|bytes| bytes.as_u64().unwrap()).sum::<u64>());
            assert_eq!(server["capacity_bytes"], 256 << 20);
            server["used_bytes"].as_u64().unwrap()
        });
        used.sum()
    };
    let empty = used_bytes();
    farleaf(&cluster, "put large --file -").with_input(vec![7; 1 << 20]).text();
    assert!((1 << 20..2 << 20).contains(&(used_bytes() - empty)));

    cluster.kill(Role::Memserver(1));
    let status = farleaf(&cluster, "status --json").json();
    let [up, down] = [0, 1].map(|id| &status["memservers"][id]);
    assert!(up["up"] == true && down["up"] == false && down["used_bytes"].is_null(), "{status}");
    let (text, address) = (farleaf(&cluster, "status").text(), cluster.address(Role::Memserver(1)));
    assert_has(
        &text,
        &["durability buffered", "log lag", "leaves", "256.0 MiB", &format!("{address}  down")],
    );
    assert_has(&text, &["server 1: cannot reach"]);
}

#[test]
fn check_and_vacuum_cover_all_buckets() {
    let cluster = cluster();
    let client = Client::from(cluster.connect());
    let bucket = client.create_bucket("other").unwrap();
    client.put("pear", "green").and(bucket.put("plum", "blue")).unwrap();
    assert_has(&farleaf(&cluster, "check").text(), &["check passed: keys 2, levels 1"]);
    bucket.put_item("old", Item { value: b"", attributes: Attributes::new(0, Some(1)) }).unwrap();
    client.close().unwrap();
    assert_has(&farleaf(&cluster, "vacuum").text(), &["expired keys 1"]);
    assert_has(&farleaf(&cluster, "vacuum").text(), &["freed 0 B", "expired keys 0"]);
}

#[test]
fn what_a_command_wrote_or_flushed_survives_a_crash() {
    let setup = Spawned::setup(FARLEAF).durability(Durability::Buffered);
    let mut cluster = setup.coordinator_flag("--flush-interval", "60s").start();
    farleaf(&cluster, "put pear green").text();
    cluster.restart_all();
    let client = Client::from(cluster.connect());
    client.put("plum", "blue").unwrap();
    farleaf(&cluster, "flush").text();
    cluster.restart_all();
    assert_eq!(farleaf(&cluster, "scan").text(), "pear\tgreen\nplum\tblue\n");
}

#[test]
fn an_unreachable_server_is_named_with_the_fix() {
    let mut cluster = cluster();
    for (role, name) in [(Role::Memserver(0), "memory server 0"), (Role::Coordinator, "the coordinator")] {
        cluster.kill(role);
        let parts = ["cannot reach", name, &cluster.address(role), "running"];
        // Each waits for its timeout, so they run at once.
        std::thread::scope(|scope| {
            for line in ["get pear", "put pear green", "scan", "export", "check"] {
                let mut command = farleaf(&cluster, line);
                scope.spawn(move || command.args(["--timeout", "2s"]).fails(3, &parts));
            }
        });
    }
    farleaf(&cluster, "status").fails(3, &["cannot reach the coordinator"]);
}

#[test]
fn doctor_reads_from_each_server_and_fails_without_one() {
    let mut cluster = Spawned::setup(FARLEAF).token("open sesame").start();
    for (line, fabric) in [("doctor", "shm"), ("doctor --fabric tcp", "tcp")] {
        let report = farleaf(&cluster, line).text();
        assert_has(&report, &["RDMA", "locked memory", "shared memory", "ok    coordinator"]);
        let reads = report.lines().filter(|line| line.contains("a READ takes"));
        assert_eq!(reads.filter(|line| line.ends_with(&format!(" on {fabric}"))).count(), 2, "{report}");
    }
    let failing =
        |command: &mut std::process::Command| String::from_utf8(command.ends_with(1).stdout).unwrap();
    let report = failing(&mut farleaf(&cluster, "doctor --fabric verbs --rdma-device none"));
    assert_has(&report, &["FAIL  RDMA", "shm or tcp"]);
    assert_has(
        &failing(farleaf(&cluster, "doctor").env("FARLEAF_TOKEN", "wrong")),
        &["FAIL  coordinator", "token"],
    );
    cluster.kill(Role::Memserver(1));
    assert_has(&failing(&mut farleaf(&cluster, "doctor")), &["ok    server 0", "FAIL  server 1", "running"]);
}

#[test]
#[cfg(feature = "verbs")]
#[ignore = "needs an RDMA device"]
fn doctor_describes_the_device_for_verbs() {
    let setup = Spawned::setup(FARLEAF).servers(1).on(farleaf::FabricKind::Verbs);
    let cluster = setup.memserver_flag("--max-clients", 4).start();
    let report = farleaf(&cluster, "doctor").text();
    assert_has(&report, &["active, MTU", ", atomics, GIDs", "verbs uses", "a READ takes"]);
}
