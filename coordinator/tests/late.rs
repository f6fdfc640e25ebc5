//! A request that the network holds back until its sender has given up on it.

use std::net::Ipv4Addr;
use std::time::Duration;

use farleaf_common::protocol::CoordinatorClient;
use farleaf_common::protocol::coordinator::Request;
use farleaf_common::protocol::objects::{Delete, Exists, Register, Registration};
use farleaf_common::{Channel, Durability, ErrorKind, Settings, System, Token, net};
use farleaf_coordinator::Coordinator;
use tokio::sync::mpsc;

const LIMIT: Duration = Duration::from_secs(60);

/// The coordinator's end of a connection, and a request that has yet to reach it.
struct Held {
    frame: Vec<u8>,
    requests: mpsc::Sender<Vec<u8>>,
    replies: mpsc::UnboundedReceiver<Vec<u8>>,
}

/// Passes calls on until the first delete, at which only the client's end is closed.
async fn relay(mut client: Channel, coordinator: Coordinator, held: mpsc::UnboundedSender<Held>) {
    let ((requests, incoming), (outgoing, mut replies)) = (mpsc::channel(1), mpsc::unbounded_channel());
    coordinator.accept(Channel { outgoing, incoming });
    while let Some(frame) = client.incoming.recv().await {
        if let (_, Request::Delete(_)) = postcard::from_bytes::<(u64, Request)>(&frame).unwrap() {
            return held.send(Held { frame, requests, replies }).unwrap();
        }
        requests.send(frame).await.unwrap();
        client.outgoing.send(replies.recv().await.unwrap()).unwrap();
    }
}

#[tokio::test]
async fn a_delete_that_a_read_has_shown_not_to_have_happened_never_does() {
    let runtime = System::start(Token::default()).unwrap();
    let settings = Settings { durability: Durability::None, ..Settings::default() };
    let coordinator = Coordinator::start(runtime.clone(), settings, None, 4096).await.unwrap();
    let listener = tokio::net::TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
    let client = CoordinatorClient::new(runtime, listener.local_addr().unwrap().to_string());
    let (hold, mut held) = mpsc::unbounded_channel();
    tokio::spawn(net::accept(listener, Token::default(), move |channel| {
        tokio::spawn(relay(channel, coordinator.clone(), hold.clone()));
    }));
    let key = || b"key".to_vec();
    let exists = async || client.call(Exists(vec![key()]), LIMIT).await.unwrap()[0];

    let objects = vec![Registration { key: key(), written: None }];
    client.call_once(Register { round: 1, objects }, LIMIT).await.unwrap();
    for _ in 0..2 {
        let error = client.call_once(Delete(vec![key()]), LIMIT).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::OutcomeUnknown);
    }
    assert!(exists().await);

    for _ in 0..2 {
        let Held { frame, requests, mut replies } = held.recv().await.unwrap();
        // The coordinator may have hung up already.
        let _ = requests.send(frame).await;
        assert_eq!(replies.recv().await, None);
        assert!(exists().await);
    }
}
