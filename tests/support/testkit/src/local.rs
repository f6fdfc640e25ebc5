//! A whole cluster inside the test's own process, on real sockets, fabrics and files.

use std::net::{Ipv4Addr, TcpListener};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use farleaf_common::{Disk, Durability, FabricKind, Folder, Result, Settings};
use farleaf_compute::{Client, Options};
use farleaf_coordinator::Coordinator;
use farleaf_fabric::{HostOptions, VerbsOptions, block_on};
use farleaf_layout::Geometry;
use farleaf_memserver::Memserver;

use crate::Process;

/// What cluster to start.
#[derive(Clone, Debug)]
pub struct Setup {
    /// The cluster's settings. `founders` servers are started.
    pub settings: Settings,
    /// Each memory server's settings. The addresses are filled in.
    pub memserver: farleaf_memserver::Options,
}

impl Setup {
    /// `servers` memory servers of 256 MiB on `shm`, with a lease that a loaded machine can keep.
    pub fn new(servers: usize, durability: Durability) -> Self {
        let settings =
            Settings { founders: servers, durability, lease: Duration::from_secs(10), ..Settings::default() };
        Self {
            settings,
            memserver: farleaf_memserver::Options {
                memory_bytes: 256 << 20,
                ..farleaf_memserver::Options::new("", "")
            },
        }
    }

    /// On another fabric.
    #[must_use]
    pub fn on(mut self, fabric: FabricKind) -> Self {
        self.settings.fabric = fabric;
        self
    }

    /// With a handful of entries to a node.
    #[must_use]
    pub fn tiny(mut self) -> Self {
        self.settings.geometry = Geometry::TINY;
        self
    }

    /// With this much memory on each server.
    #[must_use]
    pub fn memory(mut self, bytes: u64) -> Self {
        self.memserver.memory_bytes = bytes;
        self
    }

    /// Starts the cluster in a new temporary folder.
    pub fn start(self) -> Local {
        let mut cluster = Local {
            setup: self,
            folder: tempfile::tempdir().unwrap(),
            coordinator: Slot::new(),
            memservers: Vec::new(),
        };
        cluster.start_coordinator().unwrap();
        for _ in 0..cluster.setup.settings.founders {
            cluster.add_memserver();
        }
        cluster
    }
}

/// One server's port and its current process. The port stays bound across restarts, so that no other test can take
/// it.
struct Slot {
    listener: TcpListener,
    process: Option<Arc<Process>>,
}

impl Slot {
    fn new() -> Self {
        Self { listener: TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap(), process: None }
    }

    fn address(&self) -> String {
        self.listener.local_addr().unwrap().to_string()
    }

    fn stop(&mut self) {
        self.process.take().inspect(|process| process.stop());
    }

    fn restart(&mut self) -> Arc<Process> {
        self.stop();
        self.process.insert(Process::new()).clone()
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.stop();
    }
}

/// A running cluster. Dropping it stops it and removes its files.
pub struct Local {
    /// The settings for servers that are started from now on.
    pub setup: Setup,
    memservers: Vec<Slot>,
    coordinator: Slot,
    folder: tempfile::TempDir,
}

impl Local {
    /// The coordinator's address.
    pub fn address(&self) -> String {
        self.coordinator.address()
    }

    /// Client options with a timeout that is long enough for a loaded machine.
    pub fn options(&self) -> Options {
        let mut options = Options::new(self.address());
        options.timeout = Duration::from_secs(60);
        options
    }

    /// A new client.
    pub fn connect(&self) -> Client {
        block_on(Client::connect(self.options())).unwrap()
    }

    /// The data folder of a memory server, or of the coordinator.
    pub fn folder(&self, memserver: Option<usize>) -> PathBuf {
        self.folder
            .path()
            .join(memserver.map_or("coordinator".to_owned(), |index| format!("memserver-{index}")))
    }

    fn disk(&self, memserver: Option<usize>) -> Result<Option<Arc<dyn Disk>>> {
        Ok(Some(Arc::new(Folder::open(&self.folder(memserver))?)))
    }

    /// Starts the coordinator, after stopping it if it runs.
    pub fn start_coordinator(&mut self) -> Result<()> {
        let process = self.coordinator.restart();
        let starting = Coordinator::start(
            process.clone(),
            self.setup.settings,
            self.disk(None)?,
            Coordinator::CHECKPOINT_BYTES,
        );
        let coordinator = block_on(starting)?;
        process.listen(&self.coordinator.listener, move |channel| coordinator.accept(channel));
        Ok(())
    }

    /// Stops the coordinator as a crash would.
    pub fn stop_coordinator(&mut self) {
        self.coordinator.stop();
    }

    /// Starts one more memory server, and returns its index.
    pub fn add_memserver(&mut self) -> usize {
        self.memservers.push(Slot::new());
        self.start_memserver(self.memservers.len() - 1).unwrap();
        self.memservers.len() - 1
    }

    /// Starts a memory server, after stopping it if it runs.
    pub fn start_memserver(&mut self, index: usize) -> Result<()> {
        self.stop_memserver(index);
        self.start_memserver_on(index, self.disk(Some(index))?)
    }

    /// Like [`Self::start_memserver`], on a disk of the caller's.
    pub fn start_memserver_on(&mut self, index: usize, disk: Option<Arc<dyn Disk>>) -> Result<()> {
        let process = self.memservers[index].restart();
        let (coordinator, advertise) = (self.address(), self.memservers[index].address());
        let options = farleaf_memserver::Options { coordinator, advertise, ..self.setup.memserver.clone() };
        let server = block_on(Memserver::start(process.clone(), options, disk, |kind, regions, name| {
            farleaf_fabric::host(&HostOptions {
                kind,
                regions,
                name,
                bind: (Ipv4Addr::LOCALHOST, 0).into(),
                verbs: VerbsOptions::default(),
            })
        }))?;
        process.listen(&self.memservers[index].listener, move |channel| server.accept(channel));
        Ok(())
    }

    /// Stops a memory server as a crash would: what it had not drained from its rings is lost.
    pub fn stop_memserver(&mut self, index: usize) {
        self.memservers[index].stop();
    }
}
