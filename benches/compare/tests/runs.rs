//! Checks that the benchmark runs to its end, and not how fast anything is. It needs the `farleaf` program,
//! so run it with `--workspace`.

use std::process::Command;

fn compare(arguments: &[&str]) -> String {
    let output = Command::new(env!("CARGO_BIN_EXE_farleaf-compare")).args(arguments).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn every_row_of_this_host_is_measured_and_drawn() {
    let json = compare(&[
        "--json",
        "--records",
        "2000",
        "--rounds",
        "1",
        "--only",
        "embedded,durable,tcp,redis,scale",
    ]);
    let report: serde_json::Value = serde_json::from_str(&json).unwrap();
    let rows = report["rows"].as_array().unwrap();
    assert_eq!(rows.len(), 16);
    for row in rows {
        assert!(
            ["ours", "peer", "ratio"]
                .iter()
                .all(|field| row[field].as_f64().is_some_and(|figure| figure > 0.0)),
            "{row}"
        );
    }

    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, json).unwrap();
    let chart = compare(&["--chart", file.path().to_str().unwrap()]);
    assert!(rows.iter().all(|row| chart.contains(row["name"].as_str().unwrap())));
}
