//! What the tests share.

use std::collections::BTreeMap;
use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;

use farleaf::{Bucket, CheckReport, Client, ServerFigures};
use farleaf_testkit::{Role, Spawned, SpawnedSetup, eventually};

pub const FARLEAF: &str = env!("CARGO_BIN_EXE_farleaf");

pub type Model = BTreeMap<Vec<u8>, Vec<u8>>;

/// Small, since `verbs` pins all of it.
pub fn setup() -> SpawnedSetup {
    Spawned::setup(FARLEAF).memserver_flag("--memory", "64MiB").memserver_flag("--ring", "512KiB")
}

pub fn connect(cluster: &Spawned) -> Client {
    cluster.connect().into()
}

pub fn key(index: usize) -> Vec<u8> {
    format!("{index:08}").into_bytes()
}

/// Bytes that follow from `seed`, in a way that no release of a dependency can change.
pub fn bytes(seed: usize, len: usize) -> Vec<u8> {
    farleaf_testkit::numbered_words((seed as u64) << 32, len)
}

pub fn store(bucket: &Bucket, model: &Model) {
    bucket.put_many(&model.iter().collect::<Vec<_>>()).unwrap();
}

#[track_caller]
pub fn assert_holds(bucket: &Bucket, model: &Model) {
    let found: Model = bucket.range(..).collect::<Result<_, _>>().unwrap();
    let differs = found.keys().chain(model.keys()).find(|&key| found.get(key) != model.get(key));
    assert_eq!(differs.map(|key| key.escape_ascii().to_string()), None, "this key is not as in the model");
}

#[track_caller]
pub fn assert_sound(client: &Client) -> CheckReport {
    let report = client.check().unwrap();
    assert_eq!(report.problems, [""; 0]);
    report
}

pub fn figures(client: &Client) -> Vec<ServerFigures> {
    let ask = || client.status().ok()?.memservers.into_iter().map(|server| server.figures.ok()).collect();
    eventually("every server's figures", ask)
}

pub fn used_bytes(client: &Client) -> u64 {
    figures(client).iter().map(ServerFigures::used_bytes).sum()
}

#[track_caller]
pub fn until(what: &str, mut holds: impl FnMut() -> bool) {
    eventually(what, || holds().then_some(()));
}

/// The whole response.
pub fn http_get(cluster: &Spawned, role: Role, path: &str) -> String {
    let (mut stream, mut response) = (TcpStream::connect(cluster.http(role)).unwrap(), String::new());
    stream.write_all(format!("GET {path} HTTP/1.1\r\n\r\n").as_bytes()).unwrap();
    stream.read_to_string(&mut response).unwrap();
    response
}

/// Every file of a data folder, by name.
pub fn files(folder: &Path) -> BTreeMap<String, Vec<u8>> {
    let read = |file: fs::DirEntry| (file.file_name().into_string().unwrap(), fs::read(file.path()).unwrap());
    fs::read_dir(folder).unwrap().map(Result::unwrap).map(read).collect()
}

/// Whether a server needs this file of its folder.
pub fn is_needed(name: &str) -> bool {
    !["wal-spare", "RESERVE", "SYNCED"].contains(&name)
}

/// The name of the segment that the server was writing.
pub fn last_segment(folder: &Path) -> String {
    let names = fs::read_dir(folder).unwrap().map(|file| file.unwrap().file_name().into_string().unwrap());
    names.filter(|name| name.starts_with("wal-0")).max().unwrap()
}
