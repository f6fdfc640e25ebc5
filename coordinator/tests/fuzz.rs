//! Random requests. Each that can be decoded gets a reply, and what was accepted can be recovered.

use std::sync::Arc;
use std::time::Duration;

use farleaf_common::protocol::coordinator::{GetStatistics, Join, ListBuckets, Request};
use farleaf_common::rpc::Call;
use farleaf_common::{Channel, Disk, Durability, Folder, Result, Settings, System, Token};
use farleaf_coordinator::Coordinator;
use fastrand::Rng;
use tokio::sync::mpsc;

/// More than there are kinds of request.
const KINDS: u8 = 24;

/// The frame of call 7: a request of some kind, with numbers that are small or at an edge, or else noise.
fn random_frame(random: &mut Rng) -> Vec<u8> {
    const EDGES: [u64; 10] =
        [64, 8192, 2 << 20, 16 << 20, 32 << 20, 1 << 30, (1 << 32) - 1, 1 << 63, !63, !0];
    let mut frame = vec![7, random.u8(..KINDS)];
    for _ in 0..random.usize(..40) {
        let number = if random.u8(..4) == 0 { EDGES[random.usize(..EDGES.len())] } else { random.u64(..3) };
        frame.extend(postcard::to_stdvec(&number).unwrap());
    }
    if random.u8(..50) == 0 {
        random.fill(&mut frame[1..]);
    }
    frame
}

/// The calling end of a connection.
struct Peer {
    requests: mpsc::Sender<Vec<u8>>,
    replies: mpsc::UnboundedReceiver<Vec<u8>>,
}

impl Peer {
    fn connect(accept: impl FnOnce(Channel)) -> Self {
        let ((requests, incoming), (outgoing, replies)) = (mpsc::channel(1), mpsc::unbounded_channel());
        accept(Channel { outgoing, incoming });
        Self { requests, replies }
    }

    /// The reply, unless the server hangs up.
    async fn exchange(&mut self, frame: Vec<u8>) -> Option<Vec<u8>> {
        self.requests.send(frame.clone()).await.ok()?;
        let reply = tokio::time::timeout(Duration::from_secs(60), self.replies.recv()).await;
        reply.unwrap_or_else(|_| panic!("no reply to {frame:?}"))
    }

    async fn call<C: Call>(&mut self, call: C) -> Result<C::Reply> {
        let reply = self.exchange(postcard::to_stdvec(&(0u64, call.into())).unwrap()).await.unwrap();
        postcard::from_bytes::<(u64, _)>(&reply).unwrap().1
    }
}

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
            let frame = random_frame(&mut random);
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
