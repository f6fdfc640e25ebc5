//! Fuzz tests that send random requests to a real coordinator and a real memory server.

mod coordinator;
mod memserver;

use std::time::Duration;

use farleaf_common::rpc::Call;
use farleaf_common::{Channel, Result};
use fastrand::Rng;
use tokio::sync::mpsc;

/// A request frame with call number 7. Its fields are small numbers or boundary values, and one frame in 50 is
/// random bytes.
fn random_frame(random: &mut Rng, kinds: u8) -> Vec<u8> {
    const EDGES: [u64; 10] =
        [64, 8192, 2 << 20, 16 << 20, 32 << 20, 1 << 30, (1 << 32) - 1, 1 << 63, !63, !0];
    let mut frame = vec![7, random.u8(..kinds)];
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
