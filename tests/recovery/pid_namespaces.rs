//! A `shm` client in a container, where it is process 1, stalls while it holds a lock.

use std::time::Duration;

use farleaf::{Client, FabricKind};
use farleaf_testkit::eventually;

use crate::breakpoint::STOPPED;
use crate::child::{self, Work};
use crate::support::{setup, until};

#[test]
fn a_timeout_names_a_contained_client_as_the_memory_server_sees_it() {
    let cluster = setup().servers(1).on(FabricKind::Shm).start();
    Client::connect(cluster.options()).unwrap().put("key", "value").unwrap();
    // The shell prints its id on the host, which it reads from the host's /proc, and then becomes the client.
    let report = r#"read -r pid _ </proc/self/stat; echo "outside: $pid."; exec "$0" "$@""#;
    let container = ["unshare", "--map-root-user", "--pid", "--kill-child", "sh", "-c", report];
    let work = Work::Put { key: b"key".to_vec(), value_bytes: 5 };
    let mut victim = child::spawn_under(&container, &cluster, work, Some(1));
    victim.await_output(STOPPED).unwrap();
    let log = victim.log();
    let pid = log.split_once("outside: ").unwrap().1.split_once('.').unwrap().0;
    assert_ne!(pid, "1");

    let mut options = cluster.options();
    options.timeout = Duration::from_millis(500);
    let hasty = eventually("a connection", || Client::connect(options.clone()).ok());
    until("a timeout that names the process", || {
        let error = hasty.put("key", "too early").unwrap_err().to_string();
        error.contains(&format!("process {pid},")) && error.contains("the memory server's pid namespace")
    });
}
