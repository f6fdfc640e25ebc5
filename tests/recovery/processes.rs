//! Clients and servers as processes of their own: writing together, stopped, and restarted.

use std::sync::Arc;

use farleaf::{Client, Durability, ErrorKind, FabricKind, Meter};
use farleaf_testkit::Role;

use crate::child::{self, Work};
use crate::support::*;

farleaf_testkit::on!([shm, tcp, verbs]: four_processes_grow_an_empty_tree, a_client_finds_a_restarted_server_and_not_its_old_memory);
farleaf_testkit::on!([shm, tcp]: two_processes_that_contend_for_one_key_both_progress);
farleaf_testkit::on!([shm, verbs]: a_cached_get_needs_no_running_server);

const WRITERS: usize = 4;
const KEYS: usize = 800;

/// What a writer does, in order. The writers' keys interleave, and their long prefix makes inner nodes fill.
fn share(writer: usize) -> Vec<(Vec<u8>, Option<Vec<u8>>)> {
    let mut indices: Vec<_> = (writer..KEYS).step_by(WRITERS).collect();
    fastrand::Rng::with_seed(writer as u64).shuffle(&mut indices);
    let change = |index, value| ([vec![b'/'; 300], key(index)].concat(), value);
    let inserts = indices.iter().map(|&index| change(index, Some(bytes(index, 700))));
    let again =
        indices.iter().step_by(3).map(|&index| change(index, (index % 3 > 0).then(|| bytes(!index, index))));
    inserts.chain(again).collect()
}

pub fn write_share(client: &Client, writer: usize) {
    for (key, value) in share(writer) {
        match value {
            Some(value) => client.put(key, value).unwrap(),
            None => assert!(client.delete(key).unwrap()),
        }
    }
}

fn four_processes_grow_an_empty_tree(fabric: FabricKind) {
    let cluster = setup().on(fabric).start();
    let mut writers: Vec<_> =
        (0..WRITERS).map(|writer| child::spawn(&cluster, Work::Share(writer), None)).collect();
    writers.iter_mut().for_each(|writer| writer.await_output(child::READY).unwrap());
    child::resume_all(&cluster);
    writers.iter_mut().for_each(|writer| assert!(writer.wait().success()));

    let mut model = Model::new();
    for (key, value) in (0..WRITERS).flat_map(share) {
        model.remove(&key);
        model.extend(value.map(|value| (key, value)));
    }
    let client = connect(&cluster);
    assert_holds(&client, &model);
    let report = assert_sound(&client);
    assert!(report.levels >= 3 && report.leaves.iter().all(|&leaves| leaves > 0), "{report:?}");
    assert!(cluster.command().arg("check").output().unwrap().status.success());
}

const ROUNDS: usize = 20;
const PUTS_PER_ROUND: usize = 100;

/// Writes one key, and goes on until both sides have done all their rounds.
pub fn contend(client: &Client, side: usize) {
    for round in 1.. {
        (0..PUTS_PER_ROUND).for_each(|_| client.put("prize", [side as u8]).unwrap());
        if round == ROUNDS {
            client.put(format!("done {side}"), "").unwrap();
        }
        if client.prefix("done").count() == 2 {
            return;
        }
    }
}

fn two_processes_that_contend_for_one_key_both_progress(fabric: FabricKind) {
    let cluster = setup().on(fabric).durability(Durability::Buffered).start();
    let mut sides = [0, 1].map(|side| child::spawn(&cluster, Work::Contend(side), None));
    sides.iter_mut().for_each(|side| side.await_output(child::READY).unwrap());
    child::resume_all(&cluster);
    sides.iter_mut().for_each(|side| assert!(side.wait().success()));
    assert_eq!(connect(&cluster).prefix("done").count(), 2);
}

/// Enough to have leaves on both servers.
fn records(version: usize) -> Model {
    (0..300).map(|index| (key(index), bytes(version * 1000 + index, 1000))).collect()
}

#[track_caller]
fn assert_gets(client: &Client, model: &Model) {
    model.iter().for_each(|(key, value)| assert!(client.get(key).unwrap().as_ref() == Some(value)));
}

fn a_cached_get_needs_no_running_server(fabric: FabricKind) {
    let mut cluster = setup().on(fabric).coordinator_flag("--lease", "300s").start();
    let (client, model, meter) = (connect(&cluster), records(0), Arc::new(Meter::default()));
    store(&client, &model);
    assert_gets(&client, &model);
    assert!(assert_sound(&client).leaves.iter().all(|&leaves| leaves > 1));
    cluster.roles().into_iter().for_each(|role| cluster.process(role).freeze());
    assert_gets(&client.metered(meter.clone()), &model);
    assert!(meter.cost().round_trips >= model.len() as u64, "the values came from the servers' memory");
}

fn a_client_finds_a_restarted_server_and_not_its_old_memory(fabric: FabricKind) {
    let mut cluster = setup().on(fabric).start();
    let old = connect(&cluster);
    store(&old, &records(0));
    assert_gets(&old, &records(0));
    cluster.restart_all();
    let new = connect(&cluster);
    assert_gets(&new, &records(0));
    store(&new, &records(1));
    assert_gets(&old, &records(1));
    store(&old, &records(2));
    assert_gets(&new, &records(2));
}

#[test]
fn reads_and_writes_go_on_while_the_coordinator_is_down_and_it_forgets_nothing() {
    let mut cluster = setup().start();
    let mut options = cluster.options();
    let client = connect(&cluster);
    let (bucket, mut model) = (client.create_bucket("before").unwrap(), records(0));
    store(&bucket, &model);
    assert!(client.objects().store("before", bytes(1, 100_000)).unwrap());

    cluster.kill(Role::Coordinator);
    model.extend((300..1000).map(|index| (key(index), bytes(index, 1000))));
    store(&bucket, &model);
    client.transact(|both| both.delete(&bucket, key(0)).and(both.delete(&bucket, key(999)))).unwrap();
    model.retain(|found, _| ![key(0), key(999)].contains(found));
    assert_holds(&bucket, &model);
    options.timeout = std::time::Duration::from_millis(100);
    assert_eq!(Client::connect(options).unwrap_err().kind(), ErrorKind::Unavailable);

    // What is made now must not take the place of anything that was there.
    cluster.restart(Role::Coordinator);
    let newcomer = connect(&cluster);
    store(&newcomer.create_bucket("after").unwrap(), &records(1));
    assert!(newcomer.objects().store("after", bytes(2, 100_000)).unwrap());
    assert_holds(&newcomer.bucket("before").unwrap(), &model);
    assert_holds(&client.bucket("after").unwrap(), &records(1));
    assert!(newcomer.objects().retrieve("before").unwrap().unwrap()[..] == bytes(1, 100_000));
    assert_sound(&client);
}
