//! The data folders of every format version open whole.

use std::path::{Path, PathBuf};

use farleaf_chaos::copy_folder;
use farleaf_common::journal::FORMAT_VERSION;
use farleaf_testkit::{Role, Spawned};

use crate::sample;
use crate::support::*;

fn fixture(version: u32) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/recovery/fixtures/v{version}"))
}

fn part_of(fixture: &Path, cluster: &Spawned, role: Role) -> PathBuf {
    fixture.join(cluster.folder(role).file_name().unwrap())
}

#[test]
fn a_cluster_of_each_version_opens_whole_and_takes_writes() {
    for version in 1..=FORMAT_VERSION {
        let (fixture, mut cluster) = (fixture(version), sample::sample_setup().prepare());
        assert!(fixture.exists(), "make it with `cargo test --test recovery -- --ignored write_the_fixture`");
        for role in cluster.roles() {
            copy_folder(&part_of(&fixture, &cluster, role), &cluster.folder(role)).unwrap();
            let files = files(&cluster.folder(role));
            assert!(files.values().all(|bytes| bytes[8..12] == version.to_le_bytes()));
            assert!(files[&last_segment(&cluster.folder(role))].len() > 100, "the log has frames");
            assert!(role == Role::Coordinator || files.keys().any(|name| name.starts_with("region-")));
        }
        cluster.restart_all();
        let client = connect(&cluster);
        sample::assert_whole(&client);

        let more: Model = (0..100).map(|index| (key(index), bytes(index, 2000))).collect();
        store(&client.create_bucket("more").unwrap(), &more);
        cluster.restart_all();
        let client = connect(&cluster);
        assert_holds(&client.bucket("more").unwrap(), &more);
        client.drop_bucket("more").unwrap();
        sample::assert_whole(&client);
    }
}

#[test]
#[ignore = "writes into the source tree, once for each new format version"]
fn write_the_fixture() {
    let fixture = fixture(FORMAT_VERSION);
    assert!(
        !fixture.exists(),
        "{} exists, and that of a released version must never change",
        fixture.display()
    );
    let cluster = sample::write();
    for role in cluster.roles() {
        for name in files(&cluster.folder(role)).into_keys().filter(|name| !is_needed(name)) {
            std::fs::remove_file(cluster.folder(role).join(name)).unwrap();
        }
        copy_folder(&cluster.folder(role), &part_of(&fixture, &cluster, role)).unwrap();
    }
}
