//! Peers that do not follow the `tcp` protocol.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use farleaf_fabric::FabricKind::{self, Tcp};
use farleaf_fabric::{Attachment, Host, InFlight, REGION_BYTES, Role, Verb, VerbsOptions, block_on};

use crate::support::{Client, eventually, options, pair, start};

/// The version, the fabric, the data port, the one-time token and the exposed regions.
type Answer = (u8, FabricKind, u16, [u8; 16], Vec<bool>);

fn admit(host: &dyn Host) -> (Box<dyn Attachment>, Answer) {
    let offer = farleaf_fabric::open(Tcp, &VerbsOptions::default()).unwrap().dial().unwrap().offer();
    let (attachment, answer) = host.admit(&offer).unwrap();
    (attachment, postcard::from_bytes(&answer).unwrap())
}

/// A socket that has presented its token.
fn authenticate(host: &dyn Host) -> (Box<dyn Attachment>, TcpStream) {
    let (attachment, (_, _, port, token, _)) = admit(host);
    let mut socket = TcpStream::connect(("127.0.0.1", port)).unwrap();
    socket.write_all(&token).unwrap();
    socket.read_exact(&mut [0; 8]).unwrap();
    (attachment, socket)
}

fn is_dropped_without_a_byte(mut socket: &TcpStream) -> bool {
    !matches!(socket.read(&mut [0]), Ok(1))
}

fn frame(code: u64, len: u64, rest: &[u64]) -> Vec<u8> {
    [code | len << 32].iter().chain(rest).flat_map(|word| word.to_le_bytes()).collect()
}

#[test]
fn garbage_and_silence_get_nothing_and_keep_nobody_out() {
    let host = start(&options(Tcp));
    let (_attachment, (_, _, port, ..)) = admit(&*host);
    let connect = || TcpStream::connect(("127.0.0.1", port)).unwrap();
    let silent: Vec<_> = (0..140).map(|_| connect()).collect();
    let mut noisy = connect();
    noisy.write_all(b"GET / HTTP/1.1\r\n\r\n").unwrap();
    assert!(is_dropped_without_a_byte(&noisy) && is_dropped_without_a_byte(&silent[0]));
    block_on(Client::connect(Tcp, &*host).increment(0)).unwrap();
}

#[test]
fn the_host_checks_every_frame_itself() {
    let (host, bystander) = pair(Tcp);
    for bad in [
        frame(9, 0, &[0]),
        frame(1, 8, &[REGION_BYTES]),
        frame(1, 8, &[u64::MAX - 7]),
        frame(1, 16, &[REGION_BYTES - 8]),
        frame(1, 3, &[0]),
        frame(2, 1 << 31, &[0]),
        frame(2, 8, &[REGION_BYTES, 1]),
        frame(4, 8, &[4, 1]),
    ] {
        let (_attachment, mut socket) = authenticate(&*host);
        socket.write_all(&bad).unwrap();
        assert!(is_dropped_without_a_byte(&socket));
    }
    assert_eq!((host.verbs_executed(), host.memory().load(REGION_BYTES)), (0, 0));
    block_on(bystander.increment(0)).unwrap();
}

#[test]
fn a_client_that_stalls_in_either_direction_is_fenced() {
    let host = start(&options(Tcp));
    let half_a_write = frame(2, 16, &[0, 1]);
    let more_than_it_reads = frame(1, 256 << 10, &[0]).repeat(1000);
    for request in [half_a_write, more_than_it_reads] {
        let (mut attachment, mut socket) = authenticate(&*host);
        socket.write_all(&request).unwrap();
        eventually("the client is fenced", || attachment.try_fence());
    }
    assert_eq!(host.memory().load(0), 0);
}

#[test]
fn a_server_that_is_silent_or_wrong_does_not_hang_the_client() {
    for (reply, cause) in [(&b""[..], "was closed"), (b"12345678not an ack", "malformed")] {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let answer: Answer = (1, Tcp, listener.local_addr().unwrap().port(), [0; 16], vec![true]);
        let fabric = farleaf_fabric::open(Tcp, &VerbsOptions::default()).unwrap();
        let dialing = fabric.dial().unwrap();
        let client =
            std::thread::spawn(move || dialing.finish(&postcard::to_stdvec(&answer).unwrap(), "127.0.0.1"));
        let mut server = listener.accept().unwrap().0;
        server.write_all(b"farleaf\n").unwrap();
        let link = client.join().unwrap().unwrap();

        let mut batch = fabric.buffers().borrow(Role::Leaf).unwrap();
        batch.push(Verb::Read { remote: 0, local: 0, len: 8 });
        std::thread::scope(|scope| {
            let waiter = scope.spawn(|| block_on(async { InFlight::post(&*link, batch).await }));
            server.read_exact(&mut [0; 16 + 24]).unwrap();
            server.write_all(reply).unwrap();
            if reply.is_empty() {
                assert_eq!(link.progress(), farleaf_fabric::Progress { posted: 1, completed: 0 });
                link.close();
            }
            let error = waiter.join().unwrap().unwrap_err();
            assert!(error.maybe_applied && error.cause.contains(cause), "{error:?}");
        });
    }
}
