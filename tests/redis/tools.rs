//! Real clients, with their default settings, against real processes.

use std::path::Path;
use std::process::Command;

use farleaf_testkit::{Role, Spawned};

use crate::client::Redis;
use crate::support::spawned;

const COMPUTE: Role = Role::Compute(0);

fn port(cluster: &Spawned) -> String {
    cluster.address(COMPUTE).rsplit_once(':').unwrap().1.to_owned()
}

/// What a command prints, which must succeed without a warning.
#[track_caller]
fn output(command: &mut Command) -> String {
    let output =
        command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}; run scripts/test"));
    assert!(
        output.status.success() && output.stderr.is_empty(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn redis_cli_and_redis_benchmark() {
    let cluster = spawned(1).start();
    let tool = |program: &str, words: &str| {
        output(Command::new(program).args(["-p", &port(&cluster)]).args(words.split(' ')))
    };
    assert_eq!(tool("redis-cli", "SET greeting hello"), "OK\n");
    assert_eq!(tool("redis-cli", "-3 GET greeting"), "hello\n");
    assert_eq!(tool("redis-cli", "-n 2 GET greeting"), "\n");
    assert!(tool("redis-cli", "INFO keyspace").contains("db0:keys=1,expires=0"));

    let report = tool("redis-benchmark", "-n 500 -r 100 --csv -t ping,set,get,incr,hset,zadd,zpopmin,mset");
    assert_eq!(report.lines().count(), 10, "{report}");
    let counters = tool("redis-cli", "--scan --pattern counter:*").replace('\n', " ");
    let counts = tool("redis-cli", format!("MGET {counters}").trim_end());
    assert_eq!(counts.lines().map(|count| count.parse::<u32>().unwrap()).sum::<u32>(), 500);
}

#[test]
fn redis_py() {
    let (cluster, root) = (spawned(1).start(), Path::new(env!("CARGO_MANIFEST_DIR")));
    let mut python = Command::new(root.join("target/venv/bin/python"));
    assert_eq!(output(python.arg(root.join("tests/redis/redis_py.py")).arg(port(&cluster))), "passed\n");
}

#[test]
fn a_password_comes_from_a_file_and_sigterm_closes_connections() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "sesame\r\n").unwrap();
    let mut cluster = spawned(1)
        .compute_flag("--password-file", file.path().display())
        .compute_flag("--threads", 2)
        .start();
    let mut client = Redis::connect(&cluster.address(COMPUTE));
    client.expect("GET a", "-NOAUTH");
    client.expect("AUTH sesame", "+OK");
    client.expect("SET a 1", "+OK");
    assert!(cluster.process(COMPUTE).terminate().success());
    assert!(client.is_closed());
    assert!(!cluster.process(COMPUTE).log().contains("sesame"));
}

#[test]
fn the_command_line_shares_strings_and_does_not_misread_collections() {
    let cluster = spawned(1).start();
    let mut client = Redis::connect(&cluster.address(COMPUTE));
    client.run(["SET a 1", "HSET hash field value"]);
    output(cluster.command().args(["put", "z", "2"]));
    client.expect("INCR z", ":3");
    assert_eq!(output(cluster.command().arg("scan")), "a\t1\nz\t3\n");
    for (words, printed, complaint) in
        [("get hash", "", "holds a Redis hash"), ("export", "a\t1\nz\t3\n", "lacks 1 of them")]
    {
        let output = cluster.command().args(words.split(' ')).output().unwrap();
        assert!(!output.status.success() && output.stdout == printed.as_bytes(), "{output:?}");
        assert!(String::from_utf8_lossy(&output.stderr).contains(complaint), "{output:?}");
    }
}
