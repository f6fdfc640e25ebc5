//! A log that has lost acknowledged writes is not taken for one with a torn tail, and an operator can accept the loss.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Output;

use farleaf::Client;
use farleaf_testkit::{Role, Spawned};

use crate::damage::assert_refuses;
use crate::sample::sample_setup;
use crate::support::*;

const SERVER: Role = Role::Memserver(0);
const KEYS: usize = 100;

fn start() -> (Spawned, Client) {
    let cluster = sample_setup().servers(1).start();
    let client = connect(&cluster);
    (cluster, client)
}

/// One put at a time, so that each has a frame of its own.
fn overwrite(client: &Client, version: usize) {
    (0..KEYS).for_each(|index| client.put(key(index), bytes(version, 100)).unwrap());
}

/// The newest log segment, its bytes, and where the last of them is that is not zero.
fn newest_segment(cluster: &Spawned, role: Role) -> (PathBuf, Vec<u8>, usize) {
    let path = cluster.folder(role).join(last_segment(&cluster.folder(role)));
    let whole = fs::read(&path).unwrap();
    let last = whole.iter().rposition(|&byte| byte != 0).unwrap();
    (path, whole, last)
}

fn cut_a_quarter(cluster: &Spawned, role: Role) -> PathBuf {
    let (path, whole, last) = newest_segment(cluster, role);
    fs::write(&path, &whole[..last * 3 / 4]).unwrap();
    path
}

#[track_caller]
fn assert_offers_to_accept(cluster: &mut Spawned, role: Role, segment: &Path, case: &str) {
    let command = format!("farleaf accept-loss {}", segment.display());
    assert_refuses(cluster, role, segment.file_name().unwrap().to_str().unwrap(), &command, case);
}

fn accept_loss(cluster: &Spawned, segment: &Path) -> Output {
    cluster.command().arg("accept-loss").arg(segment).output().unwrap()
}

#[track_caller]
fn assert_not_accepted(cluster: &Spawned, segment: &Path, status: i32, words: &str) {
    let output = accept_loss(cluster, segment);
    assert!(output.status.code() == Some(status), "{output:?}");
    assert!(String::from_utf8_lossy(&output.stderr).contains(words), "{output:?}");
}

#[test]
fn a_log_that_lost_its_end_is_refused_after_a_clean_stop_and_after_a_kill() {
    for is_killed in [false, true] {
        let (mut cluster, client) = start();
        overwrite(&client, 1);
        client.create_bucket("last").unwrap();
        client.close().unwrap();
        for role in [SERVER, Role::Coordinator] {
            match is_killed {
                true => cluster.kill(role),
                false => assert!(cluster.process(role).terminate().success()),
            }
        }
        for role in [Role::Coordinator, SERVER] {
            let (path, whole, last) = newest_segment(&cluster, role);
            let flipped = [&whole[..last], &[whole[last] ^ 1], &whole[last + 1..]].concat();
            let zeroed = [&whole[..last / 2], &vec![0; whole.len() - last / 2]].concat();
            for (case, damaged) in [
                ("a quarter is cut off", &whole[..last * 3 / 4]),
                ("only the header is left", &whole[..40]),
                ("a bit of the last frame", &flipped),
                ("the second half is zeros", &zeroed),
            ] {
                fs::write(&path, damaged).unwrap();
                assert_offers_to_accept(&mut cluster, role, &path, case);
            }
            fs::write(&path, whole).unwrap();
            cluster.restart(role);
        }
        let client = connect(&cluster);
        assert_holds(&client, &(0..KEYS).map(|index| (key(index), bytes(1, 100))).collect());
        assert_eq!(client.bucket_names().unwrap(), ["last"]);
    }
}

#[test]
fn an_accepted_loss_keeps_the_earlier_writes_and_does_not_accept_the_next_loss() {
    let (mut cluster, client) = start();
    overwrite(&client, 1);
    overwrite(&client, 2);
    client.close().unwrap();
    let (segment, ..) = newest_segment(&cluster, SERVER);
    assert_not_accepted(&cluster, &segment, 3, "in use by another process");
    assert!(cluster.process(SERVER).terminate().success());
    assert_not_accepted(&cluster, &segment, 2, "is not a damaged log segment");
    cut_a_quarter(&cluster, SERVER);
    assert_not_accepted(
        &cluster,
        &segment.with_file_name("wal-00000099"),
        2,
        "not where the log's damage starts",
    );
    assert_not_accepted(&cluster, &cluster.scratch().join("elsewhere/wal-00000001"), 2, "elsewhere/MANIFEST");
    assert_offers_to_accept(&mut cluster, SERVER, &segment, "before the loss is accepted");

    assert!(accept_loss(&cluster, &segment).status.success());
    cluster.restart(SERVER);
    let client = connect(&cluster);
    let kept = (0..KEYS).take_while(|&index| client.get(key(index)).unwrap() == Some(bytes(2, 100))).count();
    assert!((1..KEYS).contains(&kept), "{kept}");
    let model = (0..KEYS).map(|index| (key(index), bytes(if index < kept { 2 } else { 1 }, 100))).collect();
    assert_holds(&client, &model);
    assert_sound(&client);

    overwrite(&client, 3);
    cluster.kill(SERVER);
    let next = cut_a_quarter(&cluster, SERVER);
    assert_offers_to_accept(&mut cluster, SERVER, &next, "a second loss");
    // A missing file is the loss of all of it.
    fs::remove_file(&next).unwrap();
    assert_offers_to_accept(&mut cluster, SERVER, &next, "a missing segment");
    assert!(accept_loss(&cluster, &next).status.success());
    cluster.restart(SERVER);
    assert_holds(&connect(&cluster), &model);
}

#[test]
fn a_coordinator_that_accepts_a_loss_keeps_the_regions_and_ids_that_it_had_given_out() {
    let (mut cluster, client) = start();
    client.create_bucket("kept").unwrap().put("key", "value").unwrap();
    let (segment, _, kept_bytes) = newest_segment(&cluster, Role::Coordinator);
    client.create_bucket("lost").unwrap().put("key", "value").unwrap();
    assert!(client.objects().store("lost", "value").unwrap());
    // The server needs a new region for this, and its leaf gets the epoch of the snapshot.
    let large = Model::from([(key(0), bytes(0, 100_000))]);
    client.snapshot().map(|_open| store(&client, &large)).unwrap();
    cluster.kill_all();
    drop(client);

    fs::write(&segment, &fs::read(&segment).unwrap()[..kept_bytes + 24]).unwrap();
    assert_offers_to_accept(&mut cluster, Role::Coordinator, &segment, "a bucket and an object are cut off");
    assert!(accept_loss(&cluster, &segment).status.success());
    cluster.restart_all();
    let client = connect(&cluster);
    assert_eq!(client.bucket_names().unwrap(), ["kept"]);
    assert!(!client.objects().exists("lost").unwrap());
    assert_holds(&client, &large);
    assert_holds(&client.create_bucket("new").unwrap(), &Model::new());
    let snapshot = client.snapshot().unwrap();
    client.delete(key(0)).unwrap();
    assert!(snapshot.get(&client, key(0)).unwrap() == Some(bytes(0, 100_000)));
    assert_sound(&client);
    until("the empty regions to come back", || client.objects().store("new", "value").is_ok());
}

#[test]
fn a_coordinator_that_loses_its_whole_log_still_knows_which_server_is_which() {
    let mut cluster = sample_setup().servers(2).start();
    let (client, model) =
        (connect(&cluster), (0..KEYS).map(|index| (key(index), bytes(index, 100))).collect());
    store(&client, &model);
    cluster.kill_all();
    drop(client);

    let segment = cluster.folder(Role::Coordinator).join(last_segment(&cluster.folder(Role::Coordinator)));
    fs::remove_file(&segment).unwrap();
    assert!(accept_loss(&cluster, &segment).status.success());
    for role in [Role::Coordinator, Role::Memserver(1), Role::Memserver(0)] {
        cluster.restart(role);
    }
    let client = connect(&cluster);
    assert_holds(&client, &model);
    assert_sound(&client);
}
