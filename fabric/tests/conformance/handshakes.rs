//! Offers and answers that are wrong.

use farleaf_fabric::{FabricKind, VerbsOptions, block_on};

use crate::support::{Client, options, refusal, rounds, start};

crate::on_every_fabric!(malformed_offers_and_answers_are_refused);

/// Only messages that cannot parse are tried: one that parsed would name some other socket or address.
fn malformed_offers_and_answers_are_refused(kind: FabricKind) {
    let host = start(&options(kind));
    let fabric = farleaf_fabric::open(kind, &VerbsOptions::default()).unwrap();
    let offer = fabric.dial().unwrap().offer();
    let (_attachment, answer) = host.admit(&offer).unwrap();
    let mut rng = fastrand::Rng::with_seed(4);
    let mut damage = |message: &[u8]| {
        let mut message = message.to_vec();
        match rng.u8(..4) {
            0 => message.truncate(rng.usize(..message.len())),
            1 => message.extend((0..rng.usize(1..40)).map(|_| rng.u8(..))),
            2 => message[0] ^= rng.u8(1..),
            _ => message[1] = rng.u8(3..128),
        }
        message
    };
    for _ in 0..rounds(kind, 300) {
        assert!(refusal(host.admit(&damage(&offer))).contains("same release"));
        assert!(
            refusal(fabric.dial().unwrap().finish(&damage(&answer), "127.0.0.1")).contains("same release")
        );
    }
    block_on(Client::over(fabric, &*host).increment(0)).unwrap();
}

#[test]
fn an_answer_lets_in_one_client_once() {
    for kind in [FabricKind::Shm, FabricKind::Tcp] {
        let host = start(&options(kind));
        let fabric = farleaf_fabric::open(kind, &VerbsOptions::default()).unwrap();
        let (_attachment, answer) = host.admit(&fabric.dial().unwrap().offer()).unwrap();
        let _link = fabric.dial().unwrap().finish(&answer, "127.0.0.1").unwrap();
        assert!(
            refusal(fabric.dial().unwrap().finish(&answer, "127.0.0.1")).contains("turned this client away")
        );
    }
}

#[test]
fn a_client_of_another_fabric_is_told_so() {
    let host = start(&options(FabricKind::Tcp));
    let offer =
        farleaf_fabric::open(FabricKind::Shm, &VerbsOptions::default()).unwrap().dial().unwrap().offer();
    assert!(refusal(host.admit(&offer)).contains("the shm fabric and the other tcp"));
}

#[test]
fn a_host_of_an_impossible_size_is_refused() {
    for regions in [0, usize::MAX] {
        let options = farleaf_fabric::HostOptions { regions, ..options(FabricKind::Shm) };
        assert!(refusal(farleaf_fabric::host(&options)).contains("between 16 MiB and 16 TiB"));
    }
}
