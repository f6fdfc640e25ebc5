//! A write is never acknowledged as durable when the disk has failed it, and the failure is reported.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;
use std::{fs, io};

use farleaf::{Client, Durability, Error, ErrorKind};
use farleaf_common::{Disk, File, Folder};
use farleaf_testkit::{Local, Role, Setup, Spawned, eventually};
use rustix::io::Errno;
use rustix::process::{Pid, Resource, Rlimit, prlimit};

use crate::support::*;

const SERVER: Role = Role::Memserver(0);
const KEYS_PER_LEAF_MAX: usize = 28;

fn is_ready(cluster: &Spawned) -> bool {
    http_get(cluster, SERVER, "/ready").starts_with("HTTP/1.1 200")
}

fn records() -> Model {
    (0..100).map(|index| (key(index), bytes(index, [500, 3000][index % 2]))).collect()
}

/// `break_disk` makes the next write to the log fail. Returns the error that writes then get.
fn assert_nothing_is_acknowledged(
    connect: impl Fn() -> Client,
    durability: Durability,
    break_disk: impl FnOnce(),
) -> Error {
    let (client, lost_key) = (connect(), [&key(50)[..], b"+"].concat());
    store(&client, &records());
    client.flush().unwrap();
    break_disk();
    let put = client.put(&lost_key, "never durable");
    assert!(put.is_err() || durability == Durability::Buffered);
    assert!(client.flush().is_err());

    let refusal =
        || client.put(&lost_key, "never durable").err().filter(|error| error.kind() == ErrorKind::Storage);
    let error = eventually("a clear refusal", refusal);
    for reader in [client.clone(), connect()] {
        assert_eq!(reader.delete(key(1)).unwrap_err().kind(), ErrorKind::Storage);
        for (index, (key, value)) in records().iter().enumerate() {
            // The failed put may have rewritten its whole leaf, and in `sync` mode nothing is read that is
            // not durable.
            let may_fail = durability == Durability::Sync && index.abs_diff(50) < KEYS_PER_LEAF_MAX;
            match reader.get(key) {
                Ok(found) => assert!(found.as_ref() == Some(value)),
                Err(error) => assert!(may_fail && error.kind() == ErrorKind::Storage, "{index}: {error:?}"),
            }
        }
        let shows_it = matches!(reader.get(&lost_key), Ok(Some(_)));
        assert!(!shows_it || durability == Durability::Buffered, "a read returned what a crash will undo");
    }
    error
}

fn assert_recovered(client: &Client) {
    client.delete([&key(50)[..], b"+"].concat()).unwrap();
    assert_holds(client, &records());
    assert_sound(client);
}

/// With this limit on the size of its files, the server can write neither its log nor a checkpoint.
#[test]
fn a_real_server_whose_files_cannot_grow_takes_no_writes_until_they_can() {
    for durability in [Durability::Sync, Durability::Buffered] {
        let mut cluster = setup().servers(1).durability(durability).start();
        let (pid, folder) = (Pid::from_raw(cluster.process(SERVER).pid() as i32), cluster.folder(SERVER));
        let limit = |current| _ = prlimit(pid, Resource::Fsize, Rlimit { current, maximum: None }).unwrap();
        let error = assert_nothing_is_acknowledged(|| connect(&cluster), durability, || limit(Some(20)));
        assert!(error.to_string().contains(folder.join("wal-").to_str().unwrap()), "{error}");
        assert!(!is_ready(&cluster));
        limit(None);
        until("readiness", || is_ready(&cluster));
        assert_recovered(&connect(&cluster));
        cluster.restart(SERVER);
        assert_recovered(&connect(&cluster));
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Call {
    Write,
    Sync,
}

/// Fails one call on a log segment. The calls after that succeed.
#[derive(Clone)]
struct Fault {
    call: Call,
    errno: Errno,
    is_due: Arc<AtomicBool>,
}

impl Fault {
    /// A cluster whose one memory server will meet this fault once it is due.
    fn start(durability: Durability, call: Call, errno: Errno) -> (Local, Self) {
        let mut cluster = Setup::new(1, durability).start();
        let fault = Self { call, errno, is_due: Arc::default() };
        cluster.stop_memserver(0);
        let disk = Faulty(fault.clone(), Folder::open(&cluster.folder(Some(0))).unwrap());
        cluster.start_memserver_on(0, Some(Arc::new(disk))).unwrap();
        (cluster, fault)
    }

    fn strike(&self, call: Call) -> io::Result<()> {
        if call == self.call && self.is_due.swap(false, SeqCst) { Err(self.errno.into()) } else { Ok(()) }
    }
}

struct Faulty<T>(Fault, T);

impl Faulty<Folder> {
    fn wrap(&self, name: &str, file: Box<dyn File>) -> Box<dyn File> {
        if name.starts_with("wal-") { Box::new(Faulty(self.0.clone(), file)) } else { file }
    }
}

impl Disk for Faulty<Folder> {
    fn path(&self, name: &str) -> String {
        self.1.path(name)
    }

    fn list(&self) -> io::Result<Vec<String>> {
        self.1.list()
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn File>> {
        self.1.open(name).map(|file| self.wrap(name, file))
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn File>> {
        self.1.create(name).map(|file| self.wrap(name, file))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.1.rename(from, to)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.1.remove(name)
    }

    fn allocate(&self, name: &str, bytes: u64) -> io::Result<()> {
        self.1.allocate(name, bytes)
    }

    fn sync(&self) -> io::Result<()> {
        self.1.sync()
    }
}

impl File for Faulty<Box<dyn File>> {
    fn bytes(&self) -> io::Result<u64> {
        self.1.bytes()
    }

    fn read_at(&self, offset: u64, into: &mut [u8]) -> io::Result<()> {
        self.1.read_at(offset, into)
    }

    fn write_at(&self, offset: u64, from: &[u8]) -> io::Result<()> {
        self.0.strike(Call::Write).and_then(|()| self.1.write_at(offset, from))
    }

    fn truncate(&self, bytes: u64) -> io::Result<()> {
        self.1.truncate(bytes)
    }

    fn sync(&self) -> io::Result<()> {
        self.0.strike(Call::Sync).and_then(|()| self.1.sync())
    }
}

#[test]
fn a_write_that_found_no_room_is_repeated() {
    for errno in [Errno::NOSPC, Errno::DQUOT] {
        let (mut cluster, fault) = Fault::start(Durability::Sync, Call::Write, errno);
        let client = Client::from(cluster.connect());
        client.put(key(0), "replaced").unwrap();
        fault.is_due.store(true, SeqCst);
        store(&client, &records());
        assert!(!fault.is_due.load(SeqCst));
        cluster.start_memserver(0).unwrap();
        assert_recovered(&cluster.connect().into());
    }
}

/// Some file systems report a lack of room only in the sync. It is a failed sync all the same.
#[test]
fn a_failed_sync_or_a_write_error_is_final() {
    for durability in [Durability::Sync, Durability::Buffered] {
        for (call, errno) in [(Call::Sync, Errno::NOSPC), (Call::Sync, Errno::IO), (Call::Write, Errno::IO)] {
            let (mut cluster, fault) = Fault::start(durability, call, errno);
            let break_disk = || fault.is_due.store(true, SeqCst);
            let error = assert_nothing_is_acknowledged(|| cluster.connect().into(), durability, break_disk);
            assert!(error.to_string().contains(&io::Error::from(errno).to_string()), "{error}");
            cluster.start_memserver(0).unwrap();
            assert_recovered(&cluster.connect().into());
        }
    }
}

#[test]
fn checkpoints_that_keep_failing_are_logged_counted_and_fail_readiness_before_the_disk_fills() {
    const BUDGET_BYTES: usize = 1 << 20;
    let setup =
        setup().servers(1).coordinator_flag("--lease", "3s").memserver_flag("--wal-budget", BUDGET_BYTES);
    let mut cluster = setup.start();
    let (folder, mut options, mut model) = (cluster.folder(SERVER), cluster.options(), Model::new());
    let client = connect(&cluster);
    until("a new server's first checkpoint", || figures(&client)[0].checkpoints > 0);
    // Checkpoints are made to fail by creating a folder under each name that their next file might get.
    let obstacles: Vec<_> =
        (4..1000).map(|number| folder.join(format!("region-00000-{number:08}"))).collect();
    obstacles.iter().for_each(|obstacle| fs::create_dir(obstacle).unwrap());
    assert!(is_ready(&cluster));

    while figures(&client)[0].wal_bytes < BUDGET_BYTES as u64 / 2 {
        let more: Model =
            (model.len()..model.len() + 20).map(|index| (key(index), bytes(index, 1000))).collect();
        store(&client, &more);
        model.extend(more);
    }
    until("failures", || figures(&client)[0].checkpoint_failures >= 2);
    assert!(cluster.process(SERVER).log().contains("a checkpoint failed"));
    assert!(http_get(&cluster, SERVER, "/ready").contains("checkpoints are failing") && !is_ready(&cluster));
    let metrics = http_get(&cluster, SERVER, "/metrics");
    let count =
        metrics.lines().find(|line| line.starts_with("farleaf") && line.contains("checkpoint_failures"));
    assert!(count.and_then(|line| line.rsplit(' ').next()?.parse::<u64>().ok()) >= Some(2), "{metrics}");

    // The warning came while writes still worked. They stop at the budget, and say why.
    client.put(key(0), &model[&key(0)]).unwrap();
    options.timeout = Duration::from_secs(2);
    let impatient = eventually("a connection", || Client::connect(options.clone()).ok());
    let says_why = |error: Error| error.to_string().contains("checkpoints are failing");
    assert!((0..BUDGET_BYTES / 1000).any(|_| impatient.put(key(0), &model[&key(0)]).is_err_and(says_why)));
    let on_disk: u64 = fs::read_dir(&folder)
        .unwrap()
        .map(Result::unwrap)
        .filter(|file| file.file_name() != "RESERVE")
        .map(|file| file.metadata().unwrap())
        .filter(|file| file.is_file())
        .map(|file| file.len())
        .sum();
    assert!(on_disk < BUDGET_BYTES as u64 * 5 / 4, "{on_disk} bytes");
    assert!(client.get(key(1)).unwrap() == Some(bytes(1, 1000)));

    obstacles.iter().for_each(|obstacle| fs::remove_dir(obstacle).unwrap());
    until("readiness", || is_ready(&cluster));
    until("the client's next heartbeat", || client.put(key(0), &model[&key(0)]).is_ok());
    cluster.restart(SERVER);
    assert_holds(&connect(&cluster), &model);
}

#[test]
fn an_idle_server_is_ready_again_once_a_checkpoint_can_remove_old_files() {
    let setup = setup().servers(1).coordinator_flag("--lease", "3s");
    let cluster = setup.memserver_flag("--checkpoint-age", "100ms").start();
    let (client, obstacle) = (connect(&cluster), cluster.folder(SERVER).join("region-00099-00000001"));
    // It looks like an orphan, and cannot be removed like one.
    fs::create_dir(&obstacle).unwrap();
    client.put("key", "value").unwrap();
    until("a checkpoint that fails after its commit", || {
        let server = &figures(&client)[0];
        server.checkpoint_failures > 0 && server.wal_bytes < 100
    });
    assert!(!is_ready(&cluster));
    fs::remove_dir(&obstacle).unwrap();
    until("readiness", || is_ready(&cluster));
}
