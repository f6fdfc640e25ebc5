//! Servers on a real file system that fills up. They free their logs, refuse what does not fit, and resume.

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use farleaf::{Client, Durability, ErrorKind};
use farleaf_testkit::{Child, Role, Spawned, SpawnedSetup, eventually};

use crate::support::*;

const DISK_BYTES: usize = 4 << 20;

/// A tmpfs in a mount namespace of its own, which needs no privilege. Others reach it through its holder's root.
struct SmallDisk {
    root: PathBuf,
    _holder: Child,
}

impl SmallDisk {
    /// Starts a cluster in which `role` has its folder on the small disk.
    fn start(setup: SpawnedSetup, role: Role) -> (Spawned, Self) {
        let mut cluster = setup.servers(1).prepare();
        let mount_point = cluster.scratch().join("disk");
        fs::create_dir(&mount_point).unwrap();
        let script = format!("mount -t tmpfs -o size={DISK_BYTES} tmpfs \"$0\" && echo mounted && exec cat");
        let mut command = Spawned::bare_command("unshare");
        command.args(["--map-root-user", "--mount", "sh", "-c", &script]).arg(&mount_point);
        let mut holder = Child::spawn(&mut command, &cluster.scratch().join("disk.log"));
        holder.await_output("mounted\n").unwrap();
        let root = PathBuf::from(format!("/proc/{}/root{}", holder.pid(), mount_point.display()));
        fs::create_dir(root.join("data")).unwrap();
        std::os::unix::fs::symlink(root.join("data"), cluster.folder(role)).unwrap();
        cluster.restart_all();
        (cluster, Self { root, _holder: holder })
    }

    /// Another program takes all the space that is free now.
    fn fill(&self) {
        let mut file = fs::File::options().create(true).append(true).open(self.root.join("filler")).unwrap();
        let error = std::io::Write::write_all(&mut file, &vec![1; DISK_BYTES]).unwrap_err();
        assert_eq!(error.kind(), std::io::ErrorKind::StorageFull);
    }

    fn give_room(&self) {
        fs::remove_file(self.root.join("filler")).unwrap();
    }
}

fn records(keys: std::ops::Range<usize>, version: usize) -> Model {
    keys.map(|index| (key(index), bytes(version + index, 1000))).collect()
}

fn readiness(cluster: &Spawned, role: Role) -> String {
    http_get(cluster, role, "/ready")
}

#[test]
fn a_memory_server_frees_its_log_on_a_full_disk_and_resumes_once_there_is_room() {
    const SERVER: Role = Role::Memserver(0);
    for durability in [Durability::Sync, Durability::Buffered] {
        let (mut cluster, disk) = SmallDisk::start(setup().durability(durability), SERVER);
        let (client, mut model) = (connect(&cluster), records(0..100, 0));
        (0..10).for_each(|_| store(&client, &model));
        client.flush().unwrap();
        disk.fill();

        // Overwrites need no more room than the log has, so they go on, however much they write.
        for version in 0..DISK_BYTES / 100_000 {
            model = records(0..100, version);
            store(&client, &model);
        }
        client.flush().unwrap();
        assert!(cluster.process(SERVER).log().contains("has used the reserve"));

        // New keys do need more. The writes that fail may or may not have happened.
        let mut end = model.len();
        let error = loop {
            let more = records(end..end + 20, 0);
            end += more.len();
            assert!(end * 1000 < DISK_BYTES, "more was acknowledged than the disk can hold");
            if let Err(error) = client.put_many(&Vec::from_iter(&more)).and_then(|()| client.flush()) {
                break error;
            }
            model.extend(more);
        };
        assert!(error.to_string().contains("the disk has no room"), "{error}");
        assert!(readiness(&cluster, SERVER).contains("the disk has no room"));
        let newcomer = connect(&cluster);
        assert_eq!(newcomer.put("refused", "").unwrap_err().kind(), ErrorKind::Storage);
        assert!(newcomer.get(key(0)).unwrap().as_ref() == model.get(&key(0)));

        disk.give_room();
        until("readiness", || readiness(&cluster, SERVER).starts_with("HTTP/1.1 200"));
        for (key, value) in records(model.len()..end + 20, 0) {
            until("the client's next heartbeat", || client.put(&key, &value).is_ok());
            model.insert(key, value);
        }
        client.flush().unwrap();

        // The reserve is also what lets a killed server start on a full disk.
        cluster.kill(SERVER);
        disk.fill();
        cluster.restart(SERVER);
        let client = connect(&cluster);
        assert_holds(&client, &model);
        assert_sound(&client);
    }
}

#[test]
fn the_coordinator_frees_its_log_on_a_full_disk_and_resumes_once_there_is_room() {
    let (mut cluster, disk) = SmallDisk::start(setup(), Role::Coordinator);
    let (client, name) = (connect(&cluster), |index: usize| format!("{index:01000}"));
    let churn = |rounds| {
        for _ in 0..rounds {
            assert!(
                client.objects().store(name(0), "").unwrap() && client.objects().delete(name(0)).unwrap()
            );
        }
    };
    churn(50);
    disk.fill();
    // This logs more than the log and the reserve together had room for.
    churn(300);

    let mut options = cluster.options();
    options.timeout = Duration::from_secs(1);
    let impatient = eventually("a connection", || Client::connect(options.clone()).ok());
    let is_paused = || readiness(&cluster, Role::Coordinator).contains("the disk has no room");
    let (mut stored, mut next) = (Vec::new(), 0);
    until("a full disk", || {
        while impatient.objects().store(name(next), "").is_ok() {
            stored.push(name(next));
            next += 1;
            assert!(next * 1000 < DISK_BYTES, "more was acknowledged than the disk can hold");
        }
        is_paused()
    });
    until("an error that names the cause", || {
        impatient.bucket_names().unwrap_err().to_string().contains("the disk has no room")
    });
    client.put("key", "value").unwrap();

    disk.give_room();
    client.create_bucket("after").unwrap();
    assert!(!is_paused());
    cluster.restart(Role::Coordinator);
    let client = connect(&cluster);
    assert_eq!(client.bucket_names().unwrap(), ["after"]);
    assert!(!stored.is_empty() && stored.iter().all(|name| client.objects().exists(name).unwrap()));
}
