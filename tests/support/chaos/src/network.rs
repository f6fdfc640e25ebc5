//! A private network in which links can be cut: a network namespace for each process, all joined by a bridge in a
//! namespace of its own.
//!
//! No namespace has a name or a route to the outside. Each is kept alive by a `cat` process that reads a pipe from
//! this process, so nothing is left behind however this process ends.

use std::ffi::OsStr;
use std::path::Path;
use std::process::Command;

use farleaf_testkit::{Child, Spawned};

use crate::Outcome;

/// A MAC address that no host has, so frames that are sent to it are dropped silently.
const UNUSED_MAC: &str = "02:00:00:00:00:ff";

struct Namespace(Child);

impl Namespace {
    fn new(log: &Path) -> Outcome<Self> {
        let mut holder =
            Child::spawn(Command::new("unshare").args(["--net", "sh", "-c", "echo made; exec cat"]), log);
        holder.await_output("made").map_err(|_| holder.log().trim().to_owned())?;
        Ok(Self(holder))
    }

    fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Spawned::bare_command("nsenter");
        command.args(["--net", "--target", &self.0.pid().to_string()]).arg(program);
        command
    }

    fn ip(&self, arguments: &str) -> Outcome {
        let output = self.command("ip").args(arguments.split(' ')).output()?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        if output.status.success() {
            Ok(())
        } else {
            Err(format!("ip {arguments}: {}", complaint.trim()).into())
        }
    }
}

pub struct Network {
    _hub: Namespace,
    hosts: Vec<Namespace>,
}

impl Network {
    pub fn new(hosts: usize, log: &Path) -> Outcome<Self> {
        Command::new("unshare").arg("--version").output().map_err(|error| format!("unshare: {error}"))?;
        let hub = Namespace::new(log)?;
        hub.ip("link add name hub up type bridge")?;
        let join = |index| {
            let host = Namespace::new(log)?;
            hub.ip(&format!("link add name to{index} type veth peer name wire netns {}", host.0.pid()))?;
            hub.ip(&format!("link set to{index} master hub up"))?;
            host.ip(&format!("address add {}/24 dev wire", Self::address(index)))?;
            host.ip("link set wire up")?;
            host.ip("link set lo up").map(|()| host)
        };
        Ok(Self { hosts: (0..hosts).map(join).collect::<Outcome<_>>()?, _hub: hub })
    }

    pub fn address(host: usize) -> String {
        format!("192.0.2.{}", host + 1)
    }

    /// A command that runs in the namespace of `host`. `nsenter` execs the program, so signals to the child reach
    /// the program itself.
    pub fn command(&self, host: usize, program: impl AsRef<OsStr>) -> Command {
        self.hosts[host].command(program)
    }

    /// Drops every packet that `from` sends to `to`.
    pub fn cut(&self, from: usize, to: usize) -> Outcome {
        self.hosts[from].ip(&format!("neighbour replace {} lladdr {UNUSED_MAC} dev wire", Self::address(to)))
    }

    pub fn restore(&self, from: usize, to: usize) -> Outcome {
        self.hosts[from].ip(&format!("neighbour delete {} dev wire", Self::address(to)))
    }
}
