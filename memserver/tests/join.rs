//! How a memory server reacts when the coordinator refuses it.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use farleaf_common::protocol::coordinator::{Cluster, Describe, Greet, Join, Joined, NextEpoch, Request};
use farleaf_common::rpc::next_request;
use farleaf_common::{Channel, Durability, ErrorKind, FabricKind, Result, Settings, System, Token, net};
use farleaf_fabric::{HostOptions, VerbsOptions};
use farleaf_layout::{REGION_BYTES, ServerId};
use farleaf_memserver::{Memserver, Options};
use parking_lot::Mutex;

/// A fake coordinator. It answers the first joins with `refusals`, and accepts the next. It then answers
/// reports as if another process had joined in the server's place.
#[derive(Default)]
struct Script {
    refusals: Vec<ErrorKind>,
    epoch: u64,
    runs: Vec<u64>,
}

async fn coordinate(script: Arc<Mutex<Script>>, mut channel: Channel) {
    let settings = Settings { fabric: FabricKind::Tcp, durability: Durability::None, ..Settings::default() };
    while let Some((request, to)) = next_request(&mut channel).await {
        let mut script = script.lock();
        match request {
            Request::Greet(_) => to.send::<Greet>(Ok(1)),
            Request::Describe(_) => to.send::<Describe>(Ok(Cluster { id: 1, settings, members: vec![] })),
            Request::NextEpoch(_) => {
                script.epoch += 1;
                to.send::<NextEpoch>(Ok(script.epoch));
            }
            Request::Join(Join { run, .. }) => {
                let refusal = script.refusals.get(script.runs.len()).map(|kind| kind.because("not now"));
                script.runs.push(run);
                let joined = Joined { server: ServerId(0), incarnation: run, regions: vec![0], lost: false };
                to.send::<Join>(refusal.map_or(Ok(joined), Err));
            }
            _ => to.fail(ErrorKind::Conflict.because("it has joined again")),
        }
    }
}

/// How the start ended, and the run that each of its joins named.
async fn start(refusals: &[ErrorKind]) -> (Result<Memserver>, Vec<u64>) {
    let listener = tokio::net::TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
    let mut options = Options::new(listener.local_addr().unwrap().to_string(), "server");
    (options.memory_bytes, options.ring_bytes) = (REGION_BYTES, 64 << 10);
    let script = Arc::new(Mutex::new(Script { refusals: refusals.to_vec(), ..Script::default() }));
    let shared = script.clone();
    tokio::spawn(net::accept(listener, Token::default(), move |channel| {
        tokio::spawn(coordinate(shared.clone(), channel));
    }));
    let open = |kind, regions, name| {
        let (bind, verbs) = ((Ipv4Addr::LOCALHOST, 0).into(), VerbsOptions::default());
        farleaf_fabric::host(&HostOptions { kind, regions, name, bind, verbs })
    };
    let started = Memserver::start(System::start(Token::default()).unwrap(), options, None, open).await;
    (started, script.lock().runs.clone())
}

#[tokio::test]
async fn a_server_that_dead_runs_have_overtaken_joins_with_a_new_epoch_each_time() {
    let (started, runs) = start(&[ErrorKind::Conflict; 2]).await;
    assert_eq!((started.err(), runs), (None, vec![1, 2, 3]));
}

#[tokio::test]
async fn a_refusal_that_will_not_change_ends_the_start() {
    let (started, runs) = start(&[ErrorKind::DataLost]).await;
    assert_eq!((started.err().map(|error| error.kind()), runs), (Some(ErrorKind::DataLost), vec![1]));
}

#[tokio::test]
async fn a_server_that_another_process_has_replaced_stops_serving() {
    let server = start(&[]).await.0.unwrap();
    let has_trouble = async {
        while server.status().trouble.is_none() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), has_trouble).await.expect("it still serves");
    let trouble = server.status().trouble.unwrap();
    assert_eq!(trouble.kind(), ErrorKind::Unavailable);
    assert!(trouble.to_string().contains("another process has joined"), "{trouble}");
}
