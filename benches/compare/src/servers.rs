//! The child processes that rows talk to. Each stops when it is dropped.

use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Signal, kill_process};

const START_TIMEOUT: Duration = Duration::from_secs(120);

/// A child process, which gets SIGTERM when this is dropped.
pub struct Process(Child);

impl Process {
    pub fn start(command: &mut Command) -> Result<Self> {
        let child = command.stdin(Stdio::null()).stdout(Stdio::null()).spawn();
        child.map(Self).with_context(|| format!("cannot start {}", command.get_program().display()))
    }

    fn await_ready<T>(&mut self, mut ready: impl FnMut() -> Option<T>) -> Result<T> {
        let start = Instant::now();
        while start.elapsed() < START_TIMEOUT && self.0.try_wait()?.is_none() {
            if let Some(outcome) = ready() {
                return Ok(outcome);
            }
            std::thread::sleep(Duration::from_millis(20));
        }
        bail!("a server ended, or did not become ready")
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if let Ok(None) = self.0.try_wait() {
            let _ = kill_process(Pid::from_child(&self.0), Signal::TERM);
            let _ = self.0.wait();
        }
    }
}

pub fn free_port() -> Result<u16> {
    Ok(TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?.port())
}

/// Waits, for at most 10 s, until the processes use almost no CPU, so that a checkpoint is not still running
/// when the next measurement starts.
fn await_idle(pids: &[u64]) -> Result<()> {
    let ticks = |pid: &u64| -> Option<u64> {
        let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
        stat.rsplit_once(") ")?.1.split(' ').skip(11).take(2).map(|field| field.parse::<u64>().ok()).sum()
    };
    let (start, mut before) = (Instant::now(), None);
    while start.elapsed() < Duration::from_secs(10) {
        let now = pids.iter().map(ticks).sum::<Option<u64>>().context("a server has gone")?;
        if before.replace(now).is_some_and(|before| now <= before + 1) {
            break;
        }
        std::thread::sleep(Duration::from_millis(100));
    }
    Ok(())
}

/// `farleaf dev`, with two memory servers.
pub struct Cluster {
    pub coordinator: String,
    pub resp: String,
    pids: Vec<u64>,
    _dev: Process,
    _folder: tempfile::TempDir,
}

impl Cluster {
    pub fn start(fabric: &str, durability: &str, memory: &str) -> Result<Self> {
        let folder = tempfile::tempdir()?;
        let mut command = Command::new(std::env::current_exe()?.with_file_name("farleaf"));
        command.args([
            "dev",
            "--memservers",
            "2",
            "--port",
            "0",
            "--memory",
            memory,
            "--fabric",
            fabric,
            "--durability",
            durability,
        ]);
        let mut dev = Process::start(command.arg("--dir").arg(folder.path()).env("FARLEAF_LOG", "warn"))?;
        let described: serde_json::Value = serde_json::from_slice(
            &dev.await_ready(|| std::fs::read(folder.path().join("cluster.json")).ok())?,
        )?;
        let text = |field: &str| {
            described[field].as_str().map(str::to_owned).context("cluster.json lacks an address")
        };
        let pids = described["processes"]
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(|process| process["pid"].as_u64())
            .collect();
        Ok(Self { coordinator: text("coordinator")?, resp: text("resp")?, pids, _dev: dev, _folder: folder })
    }

    pub fn await_idle(&self) -> Result<()> {
        await_idle(&self.pids)
    }
}

/// `redis-server`, with an append-only file and no snapshots.
pub struct RedisServer {
    pub address: String,
    _server: Process,
    _folder: tempfile::TempDir,
}

impl RedisServer {
    pub fn start(appendfsync: &str) -> Result<Self> {
        let (folder, port) = (tempfile::tempdir()?, free_port()?.to_string());
        let mut command = Command::new("redis-server");
        command.args([
            "--bind",
            "127.0.0.1",
            "--port",
            &port,
            "--save",
            "",
            "--appendonly",
            "yes",
            "--appendfsync",
            appendfsync,
        ]);
        let (mut server, address) =
            (Process::start(command.arg("--dir").arg(folder.path()))?, format!("127.0.0.1:{port}"));
        server.await_ready(|| TcpStream::connect(&address).ok())?;
        Ok(Self { address, _server: server, _folder: folder })
    }
}

/// The standard output of a program that must succeed.
pub fn output_of(command: &mut Command) -> Result<String> {
    let name = command.get_program().display().to_string();
    let output = command.stdin(Stdio::null()).output().with_context(|| format!("cannot run {name}"))?;
    let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    ensure!(output.status.success(), "{name} failed: {out}{err}");
    Ok(out)
}
