//! Sends random requests to a coordinator. Each one that can be decoded must get a reply, and the state that
//! results must survive a restart.

use std::sync::Arc;

use farleaf_common::protocol::coordinator::{GetStatistics, Join, ListBuckets, Request};
use farleaf_common::{Disk, Durability, Folder, Settings, System, Token};
use farleaf_coordinator::Coordinator;
use fastrand::Rng;

use crate::{Peer, random_frame};

/// More than there are kinds of request.
const KINDS: u8 = 24;

#[tokio::test]
async fn fuzz_requests_are_answered_and_recovered() {
    let (runtime, mut successes) = (System::start(Token::default()).unwrap(), 0);
    for seed in 0..20 {
        let (mut random, directory) = (Rng::with_seed(seed), tempfile::tempdir().unwrap());
        // Syncs take most of the time, so only some rounds have a disk.
        let disk = (seed < 2).then(|| Arc::new(Folder::open(directory.path()).unwrap()) as Arc<dyn Disk>);
        let settings = Settings { durability: Durability::None, ..Settings::default() };
        let start = async || Coordinator::start(runtime.clone(), settings, disk.clone(), 4096).await.unwrap();
        let coordinator = start().await;
        let connect = || Peer::connect(|channel| coordinator.accept(channel));
        let mut peer = connect();
        peer.call(Join { owner: 9, run: 1, address: "server".to_owned(), regions: 4 }).await.unwrap();
        for _ in 0..1000 {
            let frame = random_frame(&mut random, KINDS);
            let request = postcard::from_bytes::<(u64, Request)>(&frame);
            let reply = peer.exchange(frame).await;
            assert_eq!(reply.is_some(), request.is_ok(), "seed {seed}: {request:?}");
            match reply {
                Some(reply) => successes += usize::from(reply.starts_with(&[7, 0])),
                None => peer = connect(),
            }
        }
        let before = describe(peer).await;
        coordinator.shut_down().await.unwrap();
        if disk.is_some() {
            let recovered = start().await;
            assert_eq!(describe(Peer::connect(|channel| recovered.accept(channel))).await, before);
        }
    }
    assert!(successes > 4000, "{successes}");
}

async fn describe(mut peer: Peer) -> String {
    let statistics = peer.call(GetStatistics).await.unwrap();
    let regions =
        Vec::from_iter(statistics.servers.iter().map(|server| (server.free_regions, server.object_bytes)));
    format!("{:?} {} {regions:?}", peer.call(ListBuckets).await.unwrap(), statistics.objects)
}
