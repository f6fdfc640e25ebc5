//! Helpers that run `farleaf` against a cluster, and assert on its exit status and output.

use std::io::{Seek, Write};
use std::process::{Command, Output};

use farleaf::Durability;
use farleaf_testkit::Spawned;

use crate::support::FARLEAF;

pub fn cluster() -> Spawned {
    Spawned::setup(FARLEAF).durability(Durability::Buffered).start()
}

/// A client command, whose first arguments are the words of `line`.
pub fn farleaf(cluster: &Spawned, line: &str) -> Command {
    let mut command = cluster.command();
    command.args(line.split_whitespace());
    command
}

pub trait Run {
    /// Gives it this standard input.
    fn with_input(&mut self, input: impl AsRef<[u8]>) -> &mut Self;

    /// Runs it, and asserts that it exits with `status`.
    fn ends_with(&mut self, status: i32) -> Output;

    /// Runs it, asserts that it succeeds, and returns its standard output.
    #[track_caller]
    fn bytes(&mut self) -> Vec<u8> {
        self.ends_with(0).stdout
    }

    #[track_caller]
    fn text(&mut self) -> String {
        String::from_utf8(self.bytes()).unwrap()
    }

    #[track_caller]
    fn json(&mut self) -> serde_json::Value {
        serde_json::from_slice(&self.bytes()).unwrap()
    }

    /// Expects a failure whose message has all these parts.
    #[track_caller]
    fn fails(&mut self, status: i32, parts: &[&str]) -> Output {
        let output = self.ends_with(status);
        assert_has(&String::from_utf8_lossy(&output.stderr), parts);
        output
    }
}

impl Run for Command {
    fn with_input(&mut self, input: impl AsRef<[u8]>) -> &mut Self {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(input.as_ref()).and_then(|()| file.rewind()).unwrap();
        self.stdin(file)
    }

    #[track_caller]
    fn ends_with(&mut self, status: i32) -> Output {
        let output = self.output().unwrap();
        let [out, err] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
        assert_eq!(output.status.code(), Some(status), "{self:?}\n{out:.2000}\n{err}");
        output
    }
}

#[track_caller]
pub fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in:\n{text}");
    }
}
