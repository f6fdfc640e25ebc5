//! One real process of a test. Its output goes to a file, which is printed if the test fails.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

/// The limit on any wait. It is long enough for a loaded machine, or an emulated one.
const WAIT_MAX: Duration = Duration::from_secs(120);
const LOG_LINES_SHOWN: usize = 60;

/// Polls until `probe` gives something, and panics with `what` if it never does.
#[track_caller]
pub fn eventually<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let end = Instant::now() + WAIT_MAX;
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(Instant::now() < end, "timed out waiting for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// A child process. Dropping it kills it.
pub struct Child {
    process: std::process::Child,
    /// The child's stdin. A supervised server exits when that closes, and `wait` would close it if it stayed in
    /// `process`.
    _input: Option<std::process::ChildStdin>,
    log: PathBuf,
    /// Where this process's part of the log begins.
    log_start: usize,
    control_pages: Vec<PathBuf>,
}

impl Child {
    /// Runs `command`, appending both its outputs to `log`.
    pub fn spawn(command: &mut Command, log: &Path) -> Self {
        let file = fs::OpenOptions::new().create(true).append(true).open(log).unwrap();
        let log_start = file.metadata().unwrap().len() as usize;
        let spawned = command.stdin(Stdio::piped()).stdout(file.try_clone().unwrap()).stderr(file).spawn();
        let mut process = spawned.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        Self {
            _input: process.stdin.take(),
            process,
            log: log.to_owned(),
            log_start,
            control_pages: Vec::new(),
        }
    }

    /// Its process id.
    pub fn pid(&self) -> u32 {
        self.process.id()
    }

    /// What it has printed.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap()[self.log_start..]).into_owned()
    }

    /// Waits until it has printed `text`. The error is its status if it exits without that.
    pub fn await_output(&mut self, text: &str) -> Result<(), ExitStatus> {
        let outcome = eventually(&format!("{text:?} in {}", self.log.display()), || {
            let status = self.status();
            if self.log().contains(text) { Some(Ok(())) } else { status.map(Err) }
        });
        self.note_control_pages();
        outcome
    }

    /// Its exit status, if it has exited.
    pub fn status(&mut self) -> Option<ExitStatus> {
        self.process.try_wait().unwrap()
    }

    /// Waits until it exits by itself.
    pub fn wait(&mut self) -> ExitStatus {
        eventually(&format!("the exit of the process behind {}", self.log.display()), || self.status())
    }

    /// Sends a signal, unless it has exited.
    pub fn signal(&mut self, signal: Signal) {
        self.note_control_pages();
        // The pid cannot be reused until the child is reaped, and only a look at its status reaps it. So it is
        // safe to signal after this check.
        if self.status().is_none() {
            kill_process(Pid::from_child(&self.process), signal).unwrap();
        }
    }

    /// `kill -9`, and waits until it is gone.
    pub fn kill(&mut self) {
        self.signal(Signal::KILL);
        self.process.wait().unwrap();
    }

    /// SIGTERM, and waits for its exit.
    pub fn terminate(&mut self) -> ExitStatus {
        self.signal(Signal::TERM);
        self.wait()
    }

    /// Sends SIGSTOP, and waits until all its threads have stopped.
    pub fn freeze(&mut self) {
        self.signal(Signal::STOP);
        let is_stopped = |thread: fs::DirEntry| {
            let stat = fs::read_to_string(thread.path().join("stat")).unwrap_or_default();
            stat.rsplit_once(") ").is_none_or(|(_, rest)| rest.starts_with(['T', 'Z']))
        };
        let threads = || fs::read_dir(format!("/proc/{}/task", self.pid())).into_iter().flatten().flatten();
        eventually("a process to freeze", || threads().all(is_stopped).then_some(()));
    }

    /// SIGCONT.
    pub fn thaw(&mut self) {
        self.signal(Signal::CONT);
    }

    /// The files in `/dev/shm` that it has had open as a memory server.
    pub fn control_pages(&self) -> &[PathBuf] {
        &self.control_pages
    }

    fn note_control_pages(&mut self) {
        if self.status().is_some() {
            return;
        }
        let descriptors = fs::read_dir(format!("/proc/{}/fd", self.pid())).into_iter().flatten().flatten();
        for path in descriptors.filter_map(|descriptor| fs::read_link(descriptor.path()).ok()) {
            if path.to_string_lossy().starts_with("/dev/shm/farleaf-control-")
                && !self.control_pages.contains(&path)
            {
                self.control_pages.push(path);
            }
        }
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = fs::read(&self.log).unwrap_or_default();
            let log = String::from_utf8_lossy(&log);
            let lines: Vec<_> = log.lines().collect();
            eprintln!(
                "--- {}\n{}",
                self.log.display(),
                lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..].join("\n")
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_process_may_exit_while_it_is_signalled() {
        let folder = tempfile::tempdir().unwrap();
        for _ in 0..300 {
            let mut child = Child::spawn(&mut Command::new("true"), &folder.path().join("log"));
            while child.status().is_none() {
                child.signal(Signal::CONT);
            }
            assert!(child.wait().success());
        }
    }
}
