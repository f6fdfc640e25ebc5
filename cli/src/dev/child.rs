//! One child process of the supervisor, across all its restarts.
//!
//! The child's standard output and standard error share one pipe, which one thread reads. So the supervisor
//! always learns of a child's start before its end, and has its last error message by the time that it learns
//! of the end.

use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, ExitStatus, Stdio};
use std::sync::mpsc::Sender;
use std::time::Instant;

use farleaf_common::net::Reservation;
use rustix::process::{Pid, Signal, kill_process};

use crate::server::READY_LINE_START;

/// Variables that mean something else to a child than to its supervisor, or that must differ among children.
const NOT_INHERITED: [&str; 4] = ["FARLEAF_DIR", "FARLEAF_FABRIC", "FARLEAF_ADVERTISE", "FARLEAF_DATA_PORT"];

/// What the monitor thread waits for. A child is identified by its index in the process table.
pub enum Event {
    Started(usize),
    /// The child has closed its output, which means that it has exited. The string is the error that it
    /// printed, if any.
    Ended(usize, Option<String>),
    Stop,
}

/// What stays the same over restarts.
pub struct Spec {
    pub role: &'static str,
    pub name: String,
    /// Whether its folder was in use before this run.
    pub has_data: bool,
    pub port: Reservation,
    pub http: Reservation,
    pub arguments: Vec<OsString>,
}

pub struct Child {
    pub spec: Spec,
    /// The running process. This holds the pipe to its standard input, and a supervised server stops when
    /// that pipe closes. So no child outlives the supervisor, even if that is killed.
    process: Option<std::process::Child>,
    /// The id of the latest process that got as far as serving.
    pub pid: Option<u32>,
    pub is_serving: bool,
    pub spawned: Instant,
    /// When to start it next, if it is to be started.
    pub due: Option<Instant>,
    /// How often in a row it has failed soon after its start.
    pub failures: u32,
}

impl Child {
    pub fn new(spec: Spec) -> Self {
        Self {
            spec,
            process: None,
            pid: None,
            is_serving: false,
            spawned: Instant::now(),
            due: None,
            failures: 0,
        }
    }

    pub fn spawn(&mut self, program: &Path, index: usize, events: Sender<Event>) -> io::Result<()> {
        let (output, input) = io::pipe()?;
        let mut command = Command::new(program);
        command.args(&self.spec.arguments).arg("--supervised");
        command.stdin(Stdio::piped()).stdout(input.try_clone()?).stderr(input);
        // A terminal's Ctrl-C then reaches only the supervisor, which stops the children in order.
        command.process_group(0);
        NOT_INHERITED.iter().for_each(|variable| _ = command.env_remove(variable));
        let (process, name) = (command.spawn()?, self.spec.name.clone());
        std::thread::Builder::new().spawn(move || forward_output(output, &name, index, &events))?;
        (self.process, self.spawned, self.due) = (Some(process), Instant::now(), None);
        Ok(())
    }

    pub fn is_running(&self) -> bool {
        self.process.is_some()
    }

    pub fn note_start(&mut self) {
        (self.is_serving, self.pid) = (true, self.process.as_ref().map(std::process::Child::id));
    }

    pub fn signal(&self, signal: Signal) {
        // The kernel does not reuse the pid until the child is reaped, so this cannot signal another process.
        self.process.as_ref().inspect(|process| _ = kill_process(Pid::from_child(process), signal));
    }

    /// Collects the exit status. Call it after [`Event::Ended`].
    pub fn reap(&mut self) -> Option<ExitStatus> {
        self.is_serving = false;
        self.process.take()?.wait().ok()
    }
}

/// Reads a child's output until it exits. The ready line and the final error become events, and log lines go
/// to standard error, labelled with the child's name.
fn forward_output(output: io::PipeReader, name: &str, index: usize, events: &Sender<Event>) {
    let mut error = None;
    for line in BufReader::new(output).split(b'\n').map_while(Result::ok) {
        let line = String::from_utf8_lossy(&line);
        if line.starts_with(READY_LINE_START) {
            let _ = events.send(Event::Started(index));
        } else if let Some(message) = line.strip_prefix("error: ") {
            error = Some(message.to_owned());
        } else {
            let labelled = match line.strip_prefix('{') {
                Some(fields) => format!("{{\"process\":\"{name}\",{fields}\n"),
                None => format!("{name:<12} {line}\n"),
            };
            let _ = io::stderr().write_all(labelled.as_bytes());
        }
    }
    let _ = events.send(Event::Ended(index, error));
}
