//! A small cluster with some of everything, partly in checkpoints and partly in logs.
//!
//! The fixtures hold it, so what is here may never change. A new format version may add to it.

use farleaf::{Client, Item};
use farleaf_testkit::{Spawned, SpawnedSetup};

use crate::support::*;

/// The first moment of the year 3000.
const DEADLINE_MS: u64 = 32_503_680_000_000;
const STAGES: [&str; 2] = ["checkpointed", "logged"];

pub fn sample_setup() -> SpawnedSetup {
    setup().memserver_flag("--checkpoint-age", "3600s")
}

fn records(stage: usize) -> Model {
    let record = |index| (key(2 * index + stage), bytes(index + stage, [0, 30, 1024, 300][index % 4]));
    let odd =
        [(vec![stage as u8; stage * 1024], bytes(7, 5)), (vec![0xff, stage as u8], bytes(stage, 20_000))];
    (0..150).map(record).chain(odd).collect()
}

fn bucket_records(stage: usize) -> Model {
    (0..3).map(|index| (key(index), bytes(stage + index, 20))).collect()
}

fn write_stage(client: &Client, stage: usize) {
    let name = STAGES[stage];
    store(client, &records(stage));
    client.put("deleted", name).unwrap();
    client.delete("deleted").unwrap();
    client.create_bucket("dropped").unwrap().put("key", name).unwrap();
    client.drop_bucket("dropped").unwrap();
    let bucket = client.create_bucket(name).unwrap();
    client
        .transact(|all| {
            bucket_records(stage).iter().try_for_each(|(key, value)| all.put(&bucket, key, value))
        })
        .unwrap();
    for (key, expires_ms) in [("expired", 1000), ("expires", DEADLINE_MS)] {
        let mut item = Item::plain(name.as_bytes());
        item.attributes.expires_ms = Some(expires_ms);
        client.put_item(format!("{key}/{name}"), item).unwrap();
    }
    assert!(client.objects().store(name, bytes(stage, 10_000)).unwrap());
    assert!(client.objects().store("deleted", name).unwrap() && client.objects().delete("deleted").unwrap());
    client.close().unwrap();
}

/// The cluster, with all its processes killed.
pub fn write() -> Spawned {
    let mut cluster = sample_setup().start();
    write_stage(&connect(&cluster), 0);
    // A server that starts replaces its log with a checkpoint.
    cluster.restart_all();
    let client = connect(&cluster);
    until("checkpoints", || figures(&client).iter().all(|server| server.checkpoints > 0));
    write_stage(&client, 1);
    cluster.kill_all();
    cluster
}

pub fn assert_whole(client: &Client) {
    let mut model = Model::new();
    assert_eq!(client.bucket_names().unwrap(), STAGES);
    for (stage, name) in STAGES.into_iter().enumerate() {
        let expires = format!("expires/{name}").into_bytes();
        assert_eq!(client.observe(&expires).unwrap().item.unwrap().attributes.expires_ms, Some(DEADLINE_MS));
        model.extend(records(stage).into_iter().chain([(expires, name.into())]));
        assert_holds(&client.bucket(name).unwrap(), &bucket_records(stage));
        assert!(client.objects().retrieve(name).unwrap().unwrap()[..] == bytes(stage, 10_000));
    }
    assert!(!client.objects().exists("deleted").unwrap());
    assert_holds(client, &model);
    let report = assert_sound(client);
    assert!(report.levels > 1 && report.leaves.iter().all(|&leaves| leaves > 0), "{report:?}");
}
