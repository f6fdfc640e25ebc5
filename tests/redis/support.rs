//! Servers to test: in this process, as child processes, and Redis itself.

use std::io::BufReader;
use std::os::unix::net::UnixStream;
use std::process::Command;

use farleaf::Durability;
use farleaf::nonblocking::{Client, block_on};
use farleaf_compute::engine::{self, Engine};
use farleaf_resp::{Config, Server};
use farleaf_testkit::{Child, Local, Role, Setup, Spawned, SpawnedSetup, eventually};
use tokio::sync::oneshot;

use crate::client::Redis;

/// A Redis server on a thread of its own. Dropping it stops it.
pub struct RedisServer {
    pub address: String,
    running: Option<(oneshot::Sender<()>, std::thread::JoinHandle<()>)>,
}

pub fn runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap()
}

impl RedisServer {
    pub fn start(client: Client, config: Config) -> Self {
        let (server, runtime) = (block_on(Server::open(client, config)).unwrap(), runtime());
        let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let (address, (stop, stopped)) = (listener.local_addr().unwrap().to_string(), oneshot::channel());
        let serve = move || runtime.block_on(server.serve(listener, Box::pin(async { drop(stopped.await) })));
        Self { address, running: Some((stop, std::thread::spawn(serve))) }
    }

    pub fn connect(&self) -> Redis {
        Redis::connect(&self.address)
    }
}

impl Drop for RedisServer {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

/// Two memory servers without a disk, and a Redis server.
pub fn serve(adjust: impl FnOnce(&mut Config)) -> (Local, RedisServer) {
    let (cluster, mut config) = (Setup::new(2, Durability::None).start(), Config::default());
    adjust(&mut config);
    let server = RedisServer::start(cluster.connect(), config);
    (cluster, server)
}

pub fn spawned(computes: usize) -> SpawnedSetup {
    Spawned::setup(env!("CARGO_BIN_EXE_farleaf")).computes(computes)
}

/// The bucket in which Redis servers keep the elements of large collections.
pub fn hidden_bucket(client: &Client) -> farleaf::Result<engine::Bucket> {
    block_on(Engine::from(client.clone()).hidden_bucket("redis"))
}

/// A figure that the kernel keeps of the first compute process's memory.
pub fn status_mib(cluster: &mut Spawned, field: &str) -> u64 {
    let pid = cluster.process(Role::Compute(0)).pid();
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
    line.trim_end_matches("kB").trim().parse::<u64>().unwrap() / 1024
}

/// The first compute process's own memory, without what it has mapped of the memory servers'.
pub fn heap_mib(cluster: &mut Spawned) -> u64 {
    status_mib(cluster, "RssAnon:")
}

pub fn used_bytes(client: &Client) -> u64 {
    let servers = block_on(client.status()).unwrap().memservers;
    servers.into_iter().map(|server| server.figures.unwrap().used_bytes()).sum()
}

/// A real `redis-server`, which listens only on a socket in a folder of its own.
pub struct Reference {
    _process: Child,
    folder: tempfile::TempDir,
}

impl Reference {
    pub fn start(flags: &[&str]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let mut command = Command::new("redis-server");
        command
            .args(["--port", "0", "--save", "", "--unixsocket", "socket"])
            .args(flags)
            .current_dir(&folder);
        Self { _process: Child::spawn(&mut command, &folder.path().join("log")), folder }
    }

    pub fn connect(&self) -> Redis<UnixStream> {
        let stream =
            eventually("redis-server", || UnixStream::connect(self.folder.path().join("socket")).ok());
        Redis(BufReader::new(stream))
    }
}
