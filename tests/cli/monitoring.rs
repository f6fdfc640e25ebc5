//! The HTTP port, the logs, and the library's counters.

use std::process::Command;
use std::time::Duration;

use farleaf::{Durability, ErrorKind, Meter, Operation};
use farleaf_testkit::{Role, Spawned, eventually};

use crate::support::{assert_filled, assert_refused, connect, fill, get, request, setup};

fn figure(page: &str, series: &str) -> u64 {
    let value = page.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
    value.unwrap_or_else(|| panic!("no {series} in {page}")).parse::<f64>().unwrap() as u64
}

fn promtool(command: &mut Command) {
    let output = command.output().expect("promtool is in Debian's package prometheus");
    assert!(output.status.success(), "{output:?}");
}

/// The server's page, once promtool has accepted it.
fn scrape(cluster: &Spawned, role: Role) -> String {
    let ((status, page), file) = (get(&cluster.http(role), "/metrics"), cluster.scratch().join("page"));
    assert_eq!(status, 200);
    std::fs::write(&file, &page).unwrap();
    promtool(Command::new("promtool").args(["check", "metrics"]).stdin(std::fs::File::open(file).unwrap()));
    page
}

fn series(page: &str) -> Vec<&str> {
    page.lines().filter(|line| !line.starts_with('#')).map(|line| line.rsplit_once(' ').unwrap().0).collect()
}

#[test]
fn every_server_gives_a_fixed_set_of_documented_metrics() {
    let cluster = setup().servers(1).computes(1).start();
    let scrape_all = || cluster.roles().into_iter().map(|role| scrape(&cluster, role)).collect::<Vec<_>>();
    let (before, client) = (scrape_all(), connect(cluster.options()));
    fill(&client.create_bucket("a \"bucket\"").unwrap());
    let after = scrape_all();
    for (before, after) in before.iter().zip(&after) {
        assert_eq!(series(before), series(after));
        assert_eq!(figure(after, "farleaf_ready"), 1);
    }
    let leaves = r#"farleaf_pool_bytes{pool="leaf"}"#;
    assert!(figure(&after[1], leaves) > figure(&before[1], leaves) + 500 * 100);
    assert_eq!(figure(&after[1], "farleaf_capacity_bytes"), 256 << 20);
    assert_eq!(figure(&after[1], "farleaf_clients"), 2);
    assert!(figure(&after[1], "farleaf_syncs_total") > figure(&before[1], "farleaf_syncs_total"));

    let (manual, alerts) =
        (include_str!("../../docs/operating.md"), include_str!("../../packaging/alerts.yml"));
    let pages = after.concat();
    let names: Vec<_> =
        pages.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()).collect();
    for name in &names {
        assert!(manual.contains(&format!("`{name}`")), "{name} is not in the manual");
    }
    for word in
        alerts.split(|c: char| !c.is_alphanumeric() && c != '_').filter(|word| word.starts_with("farleaf_"))
    {
        assert!(names.contains(&word), "an alert watches {word}, which no server has");
    }
    promtool(Command::new("promtool").args([
        "check",
        "rules",
        concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/alerts.yml"),
    ]));
}

#[test]
fn a_server_is_not_ready_until_it_has_recovered() {
    let (mut cluster, server) = (setup().servers(1).start(), Role::Memserver(0));
    fill(&connect(cluster.options()));
    // Recovery needs an answer from the coordinator.
    cluster.process(Role::Coordinator).freeze();
    cluster.launch(server);
    let (status, reason) = get(&cluster.http(server), "/ready");
    assert!(status == 503 && reason.contains("recovering"), "{reason}");
    assert_eq!(figure(&scrape(&cluster, server), "farleaf_ready"), 0);
    assert_refused(cluster.command().args(["drain", &cluster.http(server)]), 3, &["starting"]);
    cluster.process(Role::Coordinator).thaw();
    eventually("readiness", || (get(&cluster.http(server), "/ready").0 == 200).then_some(()));
    assert!(figure(&scrape(&cluster, server), "farleaf_used_bytes") > 500 * 100);
}

#[test]
fn a_server_is_not_ready_while_sigterm_drains_it() {
    let mut cluster = setup().servers(1).computes(1).coordinator_flag("--lease", "10m").start();
    let (server, http) = (Role::Memserver(0), cluster.http(Role::Memserver(0)));
    // The drain waits for a frozen client on shared memory.
    cluster.process(Role::Compute(0)).freeze();
    cluster.process(server).signal(rustix::process::Signal::TERM);
    cluster.process(server).await_output("draining").unwrap();
    assert_eq!(get(&http, "/ready"), (503, "draining\n".to_owned()));
    assert_eq!(get(&http, "/alive").0, 200);
    cluster.kill(Role::Compute(0));
    assert!(cluster.process(server).wait().success());
}

#[test]
fn a_drain_request_needs_the_token_and_leaves_nothing_to_lose() {
    let setup = setup().computes(1).token("secret").durability(Durability::Buffered);
    let mut cluster = setup.coordinator_flag("--flush-interval", "60s").start();
    let writer = connect(cluster.options());
    fill(&writer);
    for role in cluster.roles().into_iter().rev() {
        let http = cluster.http(role);
        for (head, status) in [
            ("GET /drain HTTP/1.1", 405),
            ("POST /drain HTTP/1.1", 401),
            ("POST /drain HTTP/1.1\r\nAuthorization: Farleaf ", 401),
            ("POST /drain HTTP/1.1\r\nAuthorization: Bearer secret", 401),
        ] {
            assert_eq!(request(&http, head).unwrap().0, status, "{head}");
        }
        assert_refused(
            cluster.command().args(["drain", &http]).env("FARLEAF_TOKEN", "guess"),
            3,
            &["token is wrong"],
        );
        assert_eq!(get(&http, "/ready").0, 200);
        for _ in 0..2 {
            assert!(cluster.command().args(["drain", &http]).status().unwrap().success());
        }
        assert_eq!(get(&http, "/ready"), (503, "drained\n".to_owned()));
    }
    assert!(cluster.process(Role::Compute(0)).terminate().success());
    cluster.restart_all();
    assert_filled(&connect(cluster.options()));
}

#[test]
fn without_a_token_anybody_but_a_web_page_may_drain() {
    let mut cluster = setup().prepare();
    cluster.restart(Role::Coordinator);
    let http = cluster.http(Role::Coordinator);
    assert_eq!(request(&http, "POST /drain HTTP/1.1\r\nOrigin: null").unwrap().0, 403);
    assert_eq!(get(&http, "/ready").0, 200);
    assert_eq!(request(&http, "POST /drain HTTP/1.1").unwrap().0, 200);
    assert_eq!(get(&http, "/ready").0, 503);
}

#[test]
fn logs_can_be_json() {
    let cluster = setup().prepare();
    let mut command = cluster.command();
    command.args(["coordinator", "--durability=none", "--listen=127.0.0.1:0", "--http=127.0.0.1:0"]);
    let mut server =
        farleaf_testkit::Child::spawn(command.env("FARLEAF_LOG_JSON", "1"), &cluster.scratch().join("log"));
    server.await_output("\"started\"").unwrap();
    assert!(server.terminate().success());
    let lines: Vec<serde_json::Value> =
        server.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(lines.iter().any(|line| line["level"] == "INFO" && line["message"] == "drained"), "{lines:?}");
}

#[test]
fn a_client_counts_the_operations_of_all_its_threads() {
    let cluster = setup().servers(1).durability(Durability::None).start();
    let meter = std::sync::Arc::new(Meter::default());
    let (client, other) = (connect(cluster.options()).metered(meter.clone()), connect(cluster.options()));
    fill(&client);
    std::thread::scope(|scope| (0..4).for_each(|_| _ = scope.spawn(|| assert_filled(&client))));
    assert_eq!(client.get_many(&["key-001", "key-002", "absent"]).unwrap().len(), 3);
    client.delete("key-000").unwrap();
    assert_eq!(client.put([0; 2000], "too long a key").unwrap_err().kind(), ErrorKind::InvalidInput);
    assert_eq!(client.prefix("key").count(), 499);
    client.transaction().commit().unwrap();

    let metrics = client.metrics();
    let counts = |operation| (metrics.of(operation).count, metrics.of(operation).errors);
    let operations = [Operation::Get, Operation::Put, Operation::Delete, Operation::Commit];
    assert_eq!(operations.map(counts), [(2003, 0), (501, 1), (1, 0), (1, 0)]);
    assert!(counts(Operation::Scan).0 > 1);
    let gets = metrics.of(Operation::Get);
    let samples: u64 = gets.latencies().map(|(_, count)| count).sum();
    assert!((30..=40).contains(&samples) && gets.sampled_time > Duration::ZERO, "{gets:?}");
    let metered = meter.cost();
    let cost = client.metrics().cost;
    assert!(
        metered.round_trips > 2000 && cost.round_trips >= metered.round_trips && cost.bytes >= metered.bytes
    );
    assert_eq!(other.metrics().of(Operation::Get).count, 0);
}
