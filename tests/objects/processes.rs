//! Objects stay intact and leak no memory when real client and coordinator processes are killed or frozen.

use std::time::Duration;

use farleaf::{Client, Durability, ErrorKind, FabricKind};
use farleaf_testkit::{Role, Spawned, SpawnedSetup};

use crate::child_client;
use crate::support::*;

farleaf_testkit::on!([shm, tcp, verbs]:
one_racer_wins_and_nothing_leaks,
one_racer_wins_with_the_coordinator_killed_at_each_step,
);
farleaf_testkit::on!([shm, tcp, slow_verbs]: rounds_run_in_twice_the_live_data_while_writers_are_killed);

pub fn setup(fabric: FabricKind) -> SpawnedSetup {
    Spawned::setup(env!("CARGO_BIN_EXE_farleaf")).servers(1).on(fabric).memserver_flag("--memory", "32MiB")
}

fn one_racer_wins_and_nothing_leaks(fabric: FabricKind) {
    race(fabric, |_| ());
}

fn one_racer_wins_with_the_coordinator_killed_at_each_step(fabric: FabricKind) {
    race(fabric, |cluster| cluster.restart(Role::Coordinator));
}

fn race(fabric: FabricKind, after_each_step: fn(&mut Spawned)) {
    let mut cluster = setup(fabric).start();
    // Each step uses a new client. An older one might notice the coordinator's restart only in the middle of a
    // delete, whose outcome would then be unknown.
    let step = |cluster: &mut Spawned| {
        after_each_step(cluster);
        Client::from(cluster.connect())
    };
    let empty = totals(&step(&mut cluster)).used_bytes;

    let mut racers = [0, 1].map(|seed| child_client::spawn(&cluster, "racer", "key", seed));
    assert!(!step(&mut cluster).objects().exists("key").unwrap());
    child_client::signal_children(&cluster);
    racers.iter_mut().for_each(|racer| racer.await_output("the race").unwrap());
    let winners: Vec<_> = (0..2).filter(|&seed| racers[seed].log().contains("won")).collect();
    let [winner] = winners[..] else { panic!("the winners are {winners:?}") };
    let bytes = pattern(winner as u64, MIB);

    let client = step(&mut cluster);
    await_only(&client, MIB);
    assert_eq!(totals(&client).used_bytes, empty + MIB);

    racers[winner].kill();
    let client = step(&mut cluster);
    let rest = fill(&client.objects(), MIB);
    assert_eq!(rest.len(), 15);
    assert_holds(&client.objects(), "key", &bytes);
    client.objects().delete_many(&rest).unwrap();

    assert!(step(&mut cluster).objects().delete("key").unwrap());
    let client = step(&mut cluster);
    assert!(!client.objects().exists("key").unwrap());
    await_empty(&client);
    assert_eq!(totals(&client).used_bytes, empty);
}

fn rounds_run_in_twice_the_live_data_while_writers_are_killed(fabric: FabricKind) {
    churn_with_kills(fabric, 20);
}

/// Four rounds are enough to write twice as much as the cluster's memory holds.
#[cfg(feature = "verbs")]
#[test]
#[ignore = "needs an RDMA device"]
fn a_few_rounds_run_while_writers_are_killed_on_verbs() {
    churn_with_kills(FabricKind::Verbs, 4);
}

fn churn_with_kills(fabric: FabricKind, rounds: u64) {
    let cluster = setup(fabric).servers(2).durability(Durability::None).start();
    let client = Client::from(cluster.connect());
    for round in 0..rounds {
        let mut writer = child_client::spawn(&cluster, "writer", "victim", round);
        let keys: Vec<_> = (0..16).map(|index| format!("{round}/{index}")).collect();
        for (index, key) in (0..).zip(&keys) {
            assert!(client.objects().store(key, pattern(round + index, MIB)).unwrap());
            if index == round % 16 {
                assert_eq!(writer.status(), None);
                writer.kill();
            }
        }
        for (index, key) in (0..).zip(&keys) {
            assert_holds(&client.objects(), key, &pattern(round + index, MIB));
        }
        let last_stored = client.objects().retrieve("victim").unwrap();
        assert!(last_stored.is_none_or(|view| (0..=round).any(|seed| *view == pattern(seed, MIB))));
        assert_eq!(client.objects().delete_many(&keys).unwrap(), [true; 16]);
        client.objects().delete("victim").unwrap();
    }
    await_empty(&client);
}

#[test]
fn a_pin_outlives_the_coordinator_and_dies_with_its_holder() {
    let mut cluster = setup(FabricKind::Shm).scratch().start();
    Client::from(cluster.connect()).objects().store("key", pattern(1, MIB)).unwrap();
    let mut viewer = child_client::spawn(&cluster, "viewer", "key", 1);
    cluster.restart(Role::Coordinator);
    let client = Client::from(cluster.connect());
    assert!(client.objects().delete("key").unwrap());
    eventually("the pin to be stated again", || (totals(&client).pins == 1).then_some(()));
    assert_eq!(totals(&client).object_bytes, MIB);
    viewer.kill();
    await_empty(&client);
}

#[test]
fn a_view_stays_whole_while_its_holder_is_frozen_past_the_lease() {
    let mut cluster = setup(FabricKind::Shm).coordinator_flag("--lease", "2s").start();
    let client = Client::from(cluster.connect());
    client.objects().store("key", pattern(1, 8 * MIB)).unwrap();
    let mut viewer = child_client::spawn(&cluster, "viewer", "key", 1);
    viewer.freeze();
    let server = cluster.process(Role::Memserver(0));
    eventually("both its sessions to expire", || {
        (server.log().matches("fallen silent").count() >= 2).then_some(())
    });
    viewer.thaw();
    client.objects().delete("key").unwrap();
    assert_eq!(fill(&client.objects(), 8 * MIB).len(), 1);
    child_client::signal_children(&cluster);
    viewer.await_output("intact").unwrap();
    await_only(&client, 8 * MIB);
}

#[test]
fn a_reader_that_is_fenced_in_the_middle_of_a_copy_returns_no_reused_bytes() {
    let cluster =
        setup(FabricKind::Tcp).durability(Durability::None).coordinator_flag("--lease", "2s").start();
    let client = Client::from(cluster.connect());
    client.objects().store("key", pattern(1, 16 * MIB)).unwrap();
    let mut reader = child_client::spawn(&cluster, "reader", "key", 0);
    eventually("the reader to be frozen with a pin", || {
        reader.thaw();
        std::thread::sleep(Duration::from_millis(3));
        reader.freeze();
        (totals(&client).pins > 0).then_some(())
    });
    client.objects().delete("key").unwrap();
    await_only(&client, 0);
    client.objects().store("other", pattern(2, 16 * MIB)).unwrap();
    reader.thaw();
    reader.await_output("intact").unwrap();
}

#[test]
fn an_unanswered_registration_is_of_unknown_outcome_and_neither_leaks_nor_frees_live_bytes() {
    for is_thawed in [true, false] {
        // With so long a lease, no background call notices the frozen coordinator first.
        let mut cluster =
            setup(FabricKind::Shm).durability(Durability::None).coordinator_flag("--lease", "600s").start();
        let mut options = cluster.options();
        options.timeout = Duration::from_secs(1);
        let short_timeout = eventually("a connection", || Client::connect(options.clone()).ok()).objects();
        let mut buffer = eventually("a buffer", || short_timeout.alloc(16 * MIB).ok());
        buffer.copy_from_slice(&pattern(1, 16 * MIB));
        cluster.process(Role::Coordinator).freeze();
        assert_eq!(buffer.store("key").unwrap_err().kind(), ErrorKind::OutcomeUnknown);
        if is_thawed {
            cluster.process(Role::Coordinator).thaw();
        } else {
            cluster.restart(Role::Coordinator);
        }

        let client = Client::from(cluster.connect());
        eventually("a settlement", || (totals(&client).reserved_bytes == 0).then_some(()));
        let view = client.objects().retrieve("key").unwrap();
        assert!(is_thawed || view.is_none());
        assert_eq!(fill(&client.objects(), 16 * MIB).len(), usize::from(view.is_none()));
        assert!(view.is_none_or(|view| *view == pattern(1, 16 * MIB)));
    }
}
