//! `farleaf bench`: its report, its buckets, its workload files, and its verification of values.

use std::fs;

use serde_json::json;

use crate::run::{Run, assert_has, cluster, farleaf};

#[test]
fn each_workload_reports_its_operations() {
    let cluster = cluster();
    for (workload, names) in [
        ("a", "read update"),
        ("b", "read update"),
        ("c", "read"),
        ("d", "insert read"),
        ("e", "insert scan"),
        ("f", "read read_modify_write"),
    ] {
        let report = farleaf(&cluster, "bench --json --threads 2 --depth 4 --workload").arg(workload).json();
        assert_eq!(report["load"]["operations"]["insert"]["count"], 1000);
        assert!(
            report["run"]["errors"] == 0 && report["run"]["ops_per_sec"].as_f64() > Some(0.0),
            "{report}"
        );
        let operations = report["run"]["operations"].as_object().unwrap();
        assert!(operations.keys().eq(names.split(' ')), "{report}");
        assert_eq!(operations.values().map(|figures| figures["count"].as_u64().unwrap()).sum::<u64>(), 1000);
        for name in ["p50_us", "p99_us", "p999_us", "round_trips", "verbs", "bytes"] {
            assert!(operations.values().all(|figures| figures[name].as_f64() > Some(0.0)), "{report}");
        }
    }
}

#[test]
fn a_run_in_a_fresh_process_starts_warm_unless_told_not_to() {
    let cluster = cluster();
    let bench = |flags: &str| {
        let shape = "-p recordcount=20000 -p fieldcount=1 -p requestdistribution=uniform";
        farleaf(&cluster, &format!("bench --json --workload c {shape} {flags}"))
    };
    bench("--phase run").fails(1, &["ycsb-100", "--phase load"]);
    assert_eq!(bench("--phase load").json()["run"], json!({}));
    let [warm, cold] = ["--phase run", "--phase run --cold"].map(|flags| bench(flags).json());
    assert!(warm["load"] == json!({}) && warm["cache_bytes"].as_u64() > Some(20_000), "{warm}");
    let [warm, cold] = [&warm, &cold].map(|report| &report["run"]["operations"]["read"]);
    assert!(warm["round_trips"].as_f64() <= Some(1.05) && warm["bytes"].as_f64() <= Some(256.0), "{warm}");
    assert!(cold["round_trips"].as_f64() > Some(1.2), "{cold}");
}

#[test]
fn it_keeps_to_its_own_buckets_unless_given_one() {
    let cluster = cluster();
    farleaf(&cluster, "put user5 mine").text();
    // Scans would count the records of another size as errors.
    farleaf(&cluster, "bench --workload e -p insertorder=ordered").text();
    let text = farleaf(&cluster, "bench --workload e -p recordcount=100 -p fieldcount=1").text();
    assert_has(&text, &["load: 100 operations", "run: 1,000 operations", "bucket ycsb-100,"]);
    assert_eq!(farleaf(&cluster, "scan").text(), "user5\tmine\n");

    for (place, scan, keys) in
        [("--bucket given", "scan --bucket given", 10), ("--default-bucket", "scan", 11)]
    {
        farleaf(&cluster, &format!("bench --phase load -p recordcount=10 {place}")).text();
        assert_eq!(farleaf(&cluster, scan).text().lines().count(), keys);
    }
    assert_eq!(farleaf(&cluster, "bucket list").text(), "given\nycsb-100\nycsb-1000\n");
}

#[test]
fn it_names_the_fabric_that_it_used() {
    let cluster = cluster();
    let bench = || farleaf(&cluster, "bench -p recordcount=10 -p operationcount=10");
    assert_has(&bench().text(), &["fabric shm,"]);
    assert_has(&bench().args(["--fabric", "tcp"]).text(), &["fabric tcp,"]);
    assert_has(&bench().env("FARLEAF_FABRIC", "tcp").text(), &["fabric tcp,"]);
}

#[test]
fn a_wrong_value_fails_the_run_and_is_left_as_it_is() {
    let cluster = cluster();
    let bench = "bench --json --workload f --bucket b -p recordcount=1 -p insertorder=ordered --phase";
    farleaf(&cluster, bench).arg("load").text();
    farleaf(&cluster, "put user0 spoiled --bucket b").text();
    let output = farleaf(&cluster, bench).arg("run").fails(1, &["the value of user0 has 7 bytes"]);
    assert_eq!(serde_json::from_slice::<serde_json::Value>(&output.stdout).unwrap()["run"]["errors"], 1000);
    assert_eq!(farleaf(&cluster, "get user0 --bucket b").text(), "spoiled");
}

#[test]
fn a_workload_file_is_read_as_it_was_saved() {
    let cluster = cluster();
    let path = cluster.scratch().join("mine");
    fs::write(&path, "\u{feff}recordcount = 50\r\n\r\n# all reads\r\nupdateproportion=0\r\ntable=users")
        .unwrap();
    let output = farleaf(&cluster, "bench -p operationcount=70 --workload").arg(&path).ends_with(0);
    assert_has(&String::from_utf8_lossy(&output.stdout), &["load: 50 operations", "run: 70 operations"]);
    assert_has(&String::from_utf8_lossy(&output.stderr), &["warning", "line 5", "table=users"]);

    farleaf(&cluster, "bench --workload g").fails(2, &["not one of a to f"]);
    farleaf(&cluster, "bench -p recordcount=many").fails(2, &["recordcount must be a whole number"]);
    farleaf(&cluster, "bench --depth 0").fails(2, &["depth must be from 1"]);
}
