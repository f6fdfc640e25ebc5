//! Helpers for the tests of servers: clusters, sample data, expected failures and HTTP requests.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use farleaf::{Bucket, Client, Options};
use farleaf_testkit::{Spawned, SpawnedSetup};

pub const FARLEAF: &str = env!("CARGO_BIN_EXE_farleaf");

pub fn setup() -> SpawnedSetup {
    Spawned::setup(FARLEAF)
}

pub fn connect(mut options: Options) -> Client {
    options.timeout = Duration::from_secs(60);
    Client::connect(options).unwrap()
}

/// Stores enough keys to split leaves. [`assert_filled`] reads them back.
pub fn fill(client: &Bucket) {
    let pairs: Vec<_> = (0..500).map(|index| (format!("key-{index:03}"), [index as u8; 100])).collect();
    client.put_many(&pairs).unwrap();
}

#[track_caller]
pub fn assert_filled(client: &Client) {
    for index in 0..500 {
        assert_eq!(client.get(format!("key-{index:03}")).unwrap(), Some(vec![index as u8; 100]));
    }
}

/// Runs a command that must fail with `status`, and say each of `words`.
#[track_caller]
pub fn assert_refused(command: &mut Command, status: i32, words: &[&str]) {
    let folder = tempfile::tempdir().unwrap();
    let mut child = farleaf_testkit::Child::spawn(command, &folder.path().join("log"));
    assert_eq!(child.wait().code(), Some(status));
    for word in words {
        assert!(child.log().contains(word), "no {word:?} in the output");
    }
}

/// Sends an HTTP request, and returns the status and the body, or `None` if nothing listens.
pub fn request(address: &str, head: &str) -> Option<(u16, String)> {
    let (mut stream, mut response) = (TcpStream::connect(address).ok()?, String::new());
    stream.write_all(format!("{head}\r\n\r\n").as_bytes()).unwrap();
    stream.read_to_string(&mut response).unwrap();
    Some((response[9..12].parse().unwrap(), response.split_once("\r\n\r\n").unwrap().1.to_owned()))
}

pub fn get(address: &str, path: &str) -> (u16, String) {
    farleaf_testkit::eventually("the HTTP port", || request(address, &format!("GET {path} HTTP/1.1")))
}

/// Whether the process has exited. A zombie counts, since an orphan may wait a long time to be reaped.
pub fn is_dead(pid: u32) -> bool {
    let stat = std::fs::read_to_string(Path::new("/proc").join(pid.to_string()).join("stat"));
    stat.map_or(true, |stat| stat.rsplit_once(") ").is_some_and(|(_, rest)| rest.starts_with('Z')))
}
