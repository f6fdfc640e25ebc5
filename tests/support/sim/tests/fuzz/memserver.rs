//! Sends random requests, and corrupt log records with valid checksums, to a memory server. It must keep
//! answering, and leak no memory.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use farleaf_common::protocol::coordinator::{
    self, Cluster, Describe, Grant, Greet, Join, Joined, NextEpoch, Report,
};
use farleaf_common::protocol::memserver::{Flush, Hello, Lease, Request, Welcome};
use farleaf_common::rpc::next_request;
use farleaf_common::{Channel, Durability, FabricKind, Result, Settings, System, Token, net};
use farleaf_fabric::{Host, HostOptions, VerbsOptions};
use farleaf_layout::{
    Allocation, Band, NODE_BYTES, Pool, RECORD_HEADER_BYTES, REGION_BYTES, RecordWriter, ServerId, Stamp,
    TreeId,
};
use farleaf_memserver::{Memserver, Options};
use fastrand::Rng;
use tokio::sync::oneshot;

use crate::{Peer, random_frame};

/// More than there are kinds of request.
const KINDS: u8 = 16;

/// A stub coordinator that grants the server one region.
async fn coordinate(mut channel: Channel) {
    let (fabric, durability, lease) = (FabricKind::Tcp, Durability::None, Duration::from_secs(600));
    let settings = Settings { fabric, durability, lease, ..Settings::default() };
    let joined = Joined { server: ServerId(0), incarnation: 1, regions: vec![0], lost: false };
    while let Some((request, to)) = next_request(&mut channel).await {
        match request {
            coordinator::Request::Greet(_) => to.send::<Greet>(Ok(1)),
            coordinator::Request::Describe(_) => {
                to.send::<Describe>(Ok(Cluster { id: 1, settings, members: vec![] }))
            }
            coordinator::Request::NextEpoch(_) => to.send::<NextEpoch>(Ok(0)),
            coordinator::Request::Join(_) => to.send::<Join>(Ok(joined.clone())),
            _ => to.send::<Report>(Ok(Grant { regions: vec![], vacated: vec![], object_bytes: 0 })),
        }
    }
}

async fn start() -> (Memserver, Arc<dyn Host>) {
    let listener = tokio::net::TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
    let mut options = Options::new(listener.local_addr().unwrap().to_string(), "server");
    (options.memory_bytes, options.ring_bytes) = (REGION_BYTES, 64 << 10);
    tokio::spawn(net::accept(listener, Token::default(), |channel| drop(tokio::spawn(coordinate(channel)))));
    let (opened, host) = oneshot::channel();
    let open = |kind, regions, name| {
        let (bind, verbs) = ((Ipv4Addr::LOCALHOST, 0).into(), VerbsOptions::default());
        farleaf_fabric::host(&HostOptions { kind, regions, name, bind, verbs })
            .inspect(|host| drop(opened.send(host.clone())))
    };
    let server =
        Memserver::start(System::start(Token::default()).unwrap(), options, None, open).await.unwrap();
    (server, host.await.unwrap())
}

async fn open_session(server: &Memserver) -> (Peer, Welcome) {
    let mut peer = Peer::connect(|channel| server.accept(channel));
    let offer =
        farleaf_fabric::open(FabricKind::Tcp, &VerbsOptions::default()).unwrap().dial().unwrap().offer();
    let welcome =
        peer.call(Hello { cluster: 1, server: ServerId(0), pid: 1, offer, previous: None }).await.unwrap();
    (peer, welcome)
}

/// Checks that once all sessions have ended, all space for leaves is either allocated or can be leased again.
async fn expect_no_leak(server: &Memserver) {
    let has_emptied = async {
        while server.status().clients > 0 {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), has_emptied).await.expect("a session has not ended");
    let (pool, (mut peer, _)) = (Pool::Nodes(Band::Leaf), open_session(server).await);
    let mut bytes = server.status().pool_bytes[pool.index()];
    let lease = Lease { pool, min_bytes: NODE_BYTES as u64, want_bytes: REGION_BYTES, is_last_resort: false };
    while let ranges @ [_, ..] = &peer.call(lease.clone()).await.unwrap().ranges[..] {
        bytes += ranges.iter().map(|range| range.end - range.start).sum::<u64>();
    }
    assert_eq!(bytes, Band::Leaf.range().end - Band::Leaf.range().start);
}

#[tokio::test]
async fn fuzz_requests_are_answered() {
    let ((server, _), mut random, mut successes) = (start().await, Rng::with_seed(1), 0);
    for round in 0..300 {
        let mut peer = match round % 4 {
            0 => Peer::connect(|channel| server.accept(channel)),
            _ => open_session(&server).await.0,
        };
        loop {
            let frame = random_frame(&mut random, KINDS);
            let request = postcard::from_bytes::<(u64, Request)>(&frame).map(|(_, request)| request);
            // A frame that cannot be decoded ends the session. Most of them are skipped, so that sessions build up
            // some state.
            if request.is_err() && random.u8(..8) > 0 {
                continue;
            }
            let reply = peer.exchange(frame).await;
            assert_eq!(reply.is_some(), request.is_ok(), "{request:?}");
            successes += usize::from(reply.is_some_and(|reply| reply.starts_with(&[7, 0])));
            if matches!(request, Err(_) | Ok(Request::Hello(_) | Request::Goodbye(_))) {
                break;
            }
        }
    }
    assert!(successes > 500, "{successes}");
    expect_no_leak(&server).await;
}

#[tokio::test]
async fn fuzz_hostile_records_are_drained() {
    let ((server, host), mut random) = (start().await, Rng::with_seed(2));
    let (mut accepted, mut rejected) = (0, 0);
    for _ in 0..300 {
        let (mut peer, Welcome { client_slot, nonce, position, map, .. }) = open_session(&server).await;
        let lease = Lease {
            pool: Pool::Nodes(Band::Leaf),
            min_bytes: 8192,
            want_bytes: 2 * 8192,
            is_last_resort: false,
        };
        let offset = peer.call(lease).await.unwrap().ranges[0].start;
        let mut buffer = [0; 128];
        let mut record = RecordWriter::new(&mut buffer, Stamp::new(client_slot, position));
        record.claim(&Allocation { offset, bytes: 8192, generation: 1, tree: TreeId(0), is_node: true });
        record.retain(offset + 8192, 1);
        record.free(offset - 8192, 1);
        record.zero(offset, 64);
        let ops = RECORD_HEADER_BYTES..RECORD_HEADER_BYTES + record.ops().len();
        record.bytes_mut(ops.clone())[random.usize(..ops.len())] ^= 1 << random.u8(..8);
        let len = record.finish(nonce);
        for (remote, part) in map.ring_parts(client_slot, position, len) {
            host.memory().write(remote, &buffer[part]);
        }
        // The session of a client whose record is rejected may end before the reply.
        let reply = peer.exchange(postcard::to_stdvec(&(0u64, Request::Flush(Flush))).unwrap()).await;
        match reply.map(|reply| postcard::from_bytes::<(u64, Result<u64>)>(&reply).unwrap().1) {
            Some(Ok(frontier)) => {
                assert_eq!(frontier, position + len as u64);
                accepted += 1;
            }
            Some(Err(_)) | None => rejected += 1,
        }
    }
    assert!(accepted > 50 && rejected > 50, "{accepted} were accepted, and {rejected} rejected");
    expect_no_leak(&server).await;
}
