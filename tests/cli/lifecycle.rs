//! Starting, stopping and restarting servers.

use farleaf::{Durability, FabricKind};
use farleaf_testkit::{Role, Spawned};

use crate::support::{FARLEAF, assert_filled, assert_refused, connect, fill, get, setup};

#[test]
fn servers_start_in_any_order_and_are_ready_only_then() {
    let mut cluster = setup().computes(1).prepare();
    for role in [Role::Compute(0), Role::Memserver(1), Role::Memserver(0)] {
        cluster.launch(role);
        cluster.process(role).await_output("waiting for the").unwrap();
        assert_eq!(get(&cluster.http(role), "/alive").0, 200);
        assert_eq!(get(&cluster.http(role), "/ready").0, 503);
    }
    cluster.launch(Role::Coordinator);
    for role in cluster.roles() {
        cluster.await_start(role).unwrap();
        assert_eq!(get(&cluster.http(role), "/ready"), (200, "ready\n".to_owned()));
    }
    fill(&connect(cluster.options()));
}

#[test]
fn sigterm_flushes_and_exits_cleanly() {
    let setup =
        setup().computes(1).durability(Durability::Buffered).coordinator_flag("--flush-interval", "60s");
    let mut cluster = setup.start();
    // The client stays open, so only the servers can have flushed.
    let writer = connect(cluster.options());
    fill(&writer);
    writer.put("last", "write").unwrap();
    for role in cluster.roles() {
        assert!(cluster.process(role).terminate().success(), "{role:?}");
    }
    let pages = cluster.process(Role::Memserver(0)).control_pages().to_vec();
    assert!(!pages.is_empty() && pages.iter().all(|page| !page.exists()), "{pages:?}");
    cluster.restart_all();
    let reader = connect(cluster.options());
    assert_filled(&reader);
    assert_eq!(reader.get("last").unwrap().unwrap(), b"write");
}

#[test]
fn sigterm_ends_a_server_that_is_still_waiting() {
    let mut cluster = setup().servers(1).computes(1).prepare();
    for role in [Role::Memserver(0), Role::Compute(0)] {
        cluster.launch(role);
        cluster.process(role).await_output("waiting for the").unwrap();
        assert!(cluster.process(role).terminate().success());
    }
}

#[test]
fn a_client_outlasts_kills_freezes_and_a_new_server() {
    let mut cluster = setup().on(FabricKind::Tcp).tiny().start();
    let client = connect(cluster.options());
    fill(&client);
    for role in cluster.roles() {
        cluster.restart(role);
        cluster.process(role).freeze();
        cluster.process(role).thaw();
        assert_filled(&client);
    }
    assert_eq!(cluster.add_memserver(), Role::Memserver(2));
    assert_eq!(client.status().unwrap().memservers.len(), 3);
}

#[test]
fn a_data_folder_serves_one_process() {
    let cluster = setup().servers(1).start();
    for (role, subcommand) in [(Role::Coordinator, "coordinator"), (Role::Memserver(0), "memserver")] {
        let (mut command, folder) = (cluster.command(), cluster.folder(role));
        command.args([subcommand, "--listen=127.0.0.1:0", "--http=127.0.0.1:0", "--dir"]).arg(&folder);
        assert_refused(&mut command, 3, &[folder.to_str().unwrap(), "in use by another process"]);
    }
    fill(&connect(cluster.options()));
}

#[test]
fn wrong_settings_are_refused_at_once_and_named() {
    let cluster = setup().servers(1).start();
    let taken = cluster.address(Role::Coordinator);
    for (arguments, status, words) in [
        ("coordinator --listen=127.0.0.1:0", 2, "--dir"),
        ("coordinator --listen=127.0.0.1:0 --lease=1ms", 2, "lease must be"),
        ("coordinator --listen=7470", 2, "--listen takes HOST:PORT"),
        (&format!("coordinator --listen={taken}"), 3, "choose another --listen"),
        ("memserver --listen=127.0.0.1:0", 2, "--dir"),
        ("memserver --listen=127.0.0.1:0 --memory=1MiB", 2, "--memory must be"),
        ("memserver --listen=127.0.0.1:0 --ring=3MiB", 2, "--ring must be"),
        ("memserver --listen=127.0.0.1:0 --coordinator=no-port", 2, "host:port"),
        ("compute --listen=127.0.0.1:0 --token-file=/dev/null", 2, "empty"),
    ] {
        let mut command = Spawned::bare_command(FARLEAF);
        command.env("FARLEAF_COORDINATOR", &taken).args(arguments.split(' ')).arg("--http=127.0.0.1:0");
        assert_refused(&mut command, status, &[words]);
    }
}
