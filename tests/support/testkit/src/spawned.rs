//! A cluster of real child processes, which a test can kill, freeze and restart.
//!
//! Every port is reserved for the life of the cluster, so a server comes back at its address and no other test
//! can take that meanwhile. The children stop by themselves if the test's process dies.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};
use std::time::Duration;

use farleaf_common::net::Reservation;
use farleaf_common::{Durability, FabricKind, Token};
use farleaf_compute::{Client, Options};
use farleaf_fabric::block_on;

use crate::Child;

/// One process of a cluster. A memory server's index is its id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    /// The coordinator.
    Coordinator,
    /// A memory server.
    Memserver(usize),
    /// A Redis front end.
    Compute(usize),
}

impl Role {
    fn subcommand(self) -> &'static str {
        match self {
            Self::Coordinator => "coordinator",
            Self::Memserver(_) => "memserver",
            Self::Compute(_) => "compute",
        }
    }

    fn name(self) -> String {
        match self {
            Self::Coordinator => self.subcommand().to_owned(),
            Self::Memserver(index) | Self::Compute(index) => format!("{}-{index}", self.subcommand()),
        }
    }
}

/// What cluster to spawn.
#[derive(Clone, Debug)]
pub struct SpawnedSetup {
    binary: PathBuf,
    memservers: usize,
    computes: usize,
    token: Option<String>,
    /// The flags of each process, by subcommand and flag name. A switch has no value.
    flags: BTreeMap<(&'static str, String), Option<String>>,
}

impl SpawnedSetup {
    /// With this many memory servers.
    #[must_use]
    pub fn servers(self, memservers: usize) -> Self {
        Self { memservers, ..self }.coordinator_flag("--memservers", memservers)
    }

    /// With this many compute processes.
    #[must_use]
    pub fn computes(self, computes: usize) -> Self {
        Self { computes, ..self }
    }

    /// On another fabric.
    #[must_use]
    pub fn on(self, fabric: FabricKind) -> Self {
        self.coordinator_flag("--fabric", fabric)
    }

    /// With another durability.
    #[must_use]
    pub fn durability(self, durability: Durability) -> Self {
        self.coordinator_flag("--durability", durability)
    }

    /// With a handful of entries to a node.
    #[must_use]
    pub fn tiny(mut self) -> Self {
        self.flags.insert(("coordinator", "--tiny-nodes".to_owned()), None);
        self
    }

    /// With durability `none` and a coordinator that does not sync its folder, as `farleaf dev` has.
    #[must_use]
    pub fn scratch(mut self) -> Self {
        self.flags.insert(("coordinator", "--scratch".to_owned()), None);
        self.durability(Durability::None)
    }

    /// With a cluster token.
    #[must_use]
    pub fn token(self, token: &str) -> Self {
        Self { token: Some(token.to_owned()), ..self }
    }

    /// Sets a flag of the coordinator, such as `--lease`.
    #[must_use]
    pub fn coordinator_flag(self, flag: &str, value: impl ToString) -> Self {
        self.flag("coordinator", flag, value)
    }

    /// Sets a flag of every memory server, such as `--memory`.
    #[must_use]
    pub fn memserver_flag(self, flag: &str, value: impl ToString) -> Self {
        self.flag("memserver", flag, value)
    }

    /// Sets a flag of every compute process.
    #[must_use]
    pub fn compute_flag(self, flag: &str, value: impl ToString) -> Self {
        self.flag("compute", flag, value)
    }

    fn flag(mut self, subcommand: &'static str, flag: &str, value: impl ToString) -> Self {
        self.flags.insert((subcommand, flag.to_owned()), Some(value.to_string()));
        self
    }

    /// Gives each process its ports in a new temporary folder, and starts none.
    pub fn prepare(self) -> Spawned {
        let roles = [Role::Coordinator].into_iter().chain((0..self.memservers).map(Role::Memserver));
        let slots =
            roles.chain((0..self.computes).map(Role::Compute)).map(|role| (role, Slot::new())).collect();
        Spawned { setup: self, slots, control_pages: Vec::new(), folder: tempfile::tempdir().unwrap() }
    }

    /// Starts the cluster, and waits until it serves.
    pub fn start(self) -> Spawned {
        let mut cluster = self.prepare();
        cluster.roles().into_iter().for_each(|role| cluster.restart(role));
        cluster
    }
}

struct Slot {
    child: Option<Child>,
    port: Reservation,
    http: Reservation,
}

impl Slot {
    fn new() -> Self {
        Self { child: None, port: Reservation::new(0).unwrap(), http: Reservation::new(0).unwrap() }
    }
}

/// A running cluster. Dropping it kills it and removes its files; in a panic it prints the logs first.
pub struct Spawned {
    /// The settings for processes that are started from now on.
    pub setup: SpawnedSetup,
    slots: BTreeMap<Role, Slot>,
    /// Those of earlier processes. They must stay until a successor has shut out their clients.
    control_pages: Vec<PathBuf>,
    folder: tempfile::TempDir,
}

impl Spawned {
    /// Two memory servers of 256 MiB on `shm` in `sync` mode, with a lease that a loaded machine can keep.
    /// `binary` is `env!("CARGO_BIN_EXE_farleaf")`.
    pub fn setup(binary: impl Into<PathBuf>) -> SpawnedSetup {
        SpawnedSetup {
            binary: binary.into(),
            memservers: 0,
            computes: 0,
            token: None,
            flags: BTreeMap::new(),
        }
        .servers(2)
        .coordinator_flag("--lease", "10s")
        .memserver_flag("--memory", "256MiB")
        .memserver_flag("--max-clients", 32)
        .compute_flag("--timeout", "60s")
    }

    /// A command that inherits none of the `FARLEAF_*` variables of whoever runs the tests.
    pub fn bare_command(program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        for (name, _) in
            std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"FARLEAF_"))
        {
            command.env_remove(name);
        }
        command
    }

    /// A command that runs the binary as a client of this cluster, with a long timeout.
    pub fn command(&self) -> Command {
        let mut command = Self::bare_command(&self.setup.binary);
        command.env("FARLEAF_COORDINATOR", self.address(Role::Coordinator)).env("FARLEAF_TIMEOUT", "60s");
        command.envs(self.setup.token.as_ref().map(|token| ("FARLEAF_TOKEN", token)));
        command
    }

    /// Client options with a timeout that is long enough for a loaded machine.
    pub fn options(&self) -> Options {
        let mut options = Options::new(self.address(Role::Coordinator));
        options.token = Token::new(self.setup.token.clone().unwrap_or_default());
        options.timeout = Duration::from_secs(60);
        options
    }

    /// A new client.
    pub fn connect(&self) -> Client {
        block_on(Client::connect(self.options())).unwrap()
    }

    /// Every process, the coordinator first.
    pub fn roles(&self) -> Vec<Role> {
        self.slots.keys().copied().collect()
    }

    /// Its control address, or for a compute process its Redis address.
    pub fn address(&self, role: Role) -> String {
        self.slots[&role].port.address().to_string()
    }

    /// Its HTTP address.
    pub fn http(&self, role: Role) -> String {
        self.slots[&role].http.address().to_string()
    }

    /// Its data folder.
    pub fn folder(&self, role: Role) -> PathBuf {
        self.scratch().join(role.name())
    }

    /// A folder in which the test may keep files too.
    pub fn scratch(&self) -> &Path {
        self.folder.path()
    }

    /// Its latest process: to kill, freeze, thaw or terminate, or for its pid and its log.
    pub fn process(&mut self, role: Role) -> &mut Child {
        self.slots.get_mut(&role).and_then(|slot| slot.child.as_mut()).expect("the process has been launched")
    }

    /// `kill -9`, and waits until it is gone.
    pub fn kill(&mut self, role: Role) {
        self.process(role).kill();
    }

    /// `kill -9` of every process at once.
    pub fn kill_all(&mut self) {
        self.children().for_each(|child| child.signal(rustix::process::Signal::KILL));
        self.children().for_each(Child::kill);
    }

    /// Starts it, after killing it if it runs, and does not wait.
    pub fn launch(&mut self, role: Role) {
        let mut command = self.command();
        command.args([
            role.subcommand(),
            "--supervised",
            "--listen",
            &self.address(role),
            "--http",
            &self.http(role),
        ]);
        if !matches!(role, Role::Compute(_)) {
            command.arg("--dir").arg(self.folder(role));
        }
        for ((_, flag), value) in
            self.setup.flags.iter().filter(|((owner, _), _)| *owner == role.subcommand())
        {
            command.arg(flag).args(value);
        }
        let log = self.folder(role).with_extension("log");
        let child = &mut self.slots.get_mut(&role).expect("the cluster has that process").child;
        if let Some(mut old) = child.take() {
            old.kill();
            self.control_pages.extend_from_slice(old.control_pages());
        }
        *child = Some(Child::spawn(&mut command, &log));
    }

    /// Waits until it has recovered and serves. The error is its exit status and its output.
    pub fn await_start(&mut self, role: Role) -> Result<(), (ExitStatus, String)> {
        let child = self.process(role);
        child.await_output(r#"{"started":"#).map_err(|status| (status, child.log()))
    }

    /// Starts it, after killing it if it runs, and waits until it serves. The coordinator must be up.
    pub fn restart(&mut self, role: Role) {
        self.launch(role);
        self.await_start(role).unwrap_or_else(|(status, _)| panic!("{role:?} did not start: {status}"));
    }

    /// Starts every process at once, after killing those that run, and waits until all serve.
    pub fn restart_all(&mut self) {
        self.kill_all();
        self.roles().into_iter().for_each(|role| self.launch(role));
        for role in self.roles() {
            self.await_start(role).unwrap_or_else(|(status, _)| panic!("{role:?} did not start: {status}"));
        }
    }

    /// Starts one more memory server.
    pub fn add_memserver(&mut self) -> Role {
        self.add(Role::Memserver)
    }

    fn add(&mut self, role: fn(usize) -> Role) -> Role {
        let role = (0..).map(role).find(|role| !self.slots.contains_key(role)).unwrap();
        self.slots.insert(role, Slot::new());
        self.restart(role);
        role
    }

    fn children(&mut self) -> impl Iterator<Item = &mut Child> {
        self.slots.values_mut().filter_map(|slot| slot.child.as_mut())
    }
}

impl Drop for Spawned {
    fn drop(&mut self) {
        self.kill_all();
        let mut pages = std::mem::take(&mut self.control_pages);
        self.children().for_each(|child| pages.extend_from_slice(child.control_pages()));
        pages.iter().for_each(|page| drop(std::fs::remove_file(page)));
    }
}
