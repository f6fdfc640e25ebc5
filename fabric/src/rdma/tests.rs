use super::GidKind::{InfiniBand, RoceV1, RoceV2};
use super::path::{Endpoint, Path, negotiate};
use super::*;
use crate::{FabricKind, VerbsOptions, handshake};

fn gid(index: u32, kind: GidKind, address: &str) -> Gid {
    Gid { index, kind, address: address.parse().unwrap() }
}

fn ipv4(index: u32) -> Gid {
    gid(index, RoceV2, "::ffff:192.0.2.1")
}

fn port(device: &str, gids: &[Gid]) -> Port {
    Port {
        device: device.into(),
        number: 1,
        active: true,
        atomics: true,
        mtu: 4096,
        gids: gids.into(),
        ..Port::default()
    }
}

fn endpoint(gid: Gid, lid: u16, mtu: u32) -> Endpoint {
    Endpoint { gid, lid, mtu, queue_pair: 17, first_packet: 5, reads_max: 16 }
}

fn refusal(ports: &[Port], options: VerbsOptions) -> String {
    choose(ports, &options).unwrap_err().to_string()
}

#[test]
fn the_gid_is_found_in_any_table_layout() {
    let (v1, link_local) = (gid(0, RoceV1, "fe80::1"), gid(1, RoceV2, "fe80::1"));
    for (table, best) in [
        (vec![gid(0, RoceV2, "fe80::1"), ipv4(1)], 1),
        (vec![v1, link_local, gid(2, RoceV1, "::ffff:192.0.2.1"), ipv4(3)], 3),
        (vec![gid(4, RoceV2, "2001:db8::1"), ipv4(11), ipv4(13)], 11),
        (vec![v1, link_local, gid(3, RoceV2, "::ffff:169.254.1.1"), gid(5, RoceV2, "2001:db8::1")], 5),
        (vec![v1, link_local, ipv4(256)], 1),
        (vec![v1], 0),
        (vec![gid(0, InfiniBand, "fe80::2:c903:0:1")], 0),
    ] {
        assert_eq!(
            choose(&[port("a", &table)], &VerbsOptions::default()).unwrap().gid.index,
            best,
            "{table:?}"
        );
    }
}

#[test]
fn unusable_devices_are_skipped_or_explained() {
    let mut ports = vec![
        Port { active: false, ..port("down", &[ipv4(0)]) },
        Port { atomics: false, ..port("plain", &[ipv4(0)]) },
        Port { device: "locked".into(), fault: Some("Permission denied".into()), ..Port::default() },
        port("bare", &[]),
    ];
    let text = refusal(&ports, VerbsOptions::default());
    for part in [
        "down port 1 is down",
        "plain port 1 has no atomic",
        "locked cannot be used: Perm",
        "bare port 1 has no GID",
    ] {
        assert!(text.contains(part), "{text}");
    }
    ports.extend([
        port("unconfigured", &[gid(0, RoceV2, "fe80::1")]),
        port("good", &[ipv4(1)]),
        port("too", &[ipv4(0)]),
    ]);
    assert_eq!(choose(&ports, &VerbsOptions::default()).unwrap().port.device, "good");
    assert!(refusal(&[], VerbsOptions::default()).contains("no RDMA device"));
}

#[test]
fn overrides_are_obeyed_or_refused() {
    let table = [gid(0, RoceV1, "fe80::1"), ipv4(3)];
    let ports = [port("a", &table), port("b", &table), Port { number: 2, mtu: 2048, ..port("b", &table) }];
    let all = VerbsOptions { device: Some("b".into()), port: Some(2), gid_index: Some(0), mtu: Some(1024) };
    assert_eq!(choose(&ports, &all), Ok(Choice { port: ports[2].clone(), gid: table[0], mtu: 1024 }));
    assert_eq!(choose(&ports, &VerbsOptions { mtu: Some(4096), ..all.clone() }).unwrap().mtu, 2048);
    assert!(
        refusal(&ports, VerbsOptions { device: Some("c".into()), ..all.clone() }).contains("device \"c\"")
    );
    assert!(refusal(&ports, VerbsOptions { port: Some(3), ..all.clone() }).contains("requested port 3"));
    assert!(refusal(&ports, VerbsOptions { gid_index: Some(1), ..all.clone() }).contains("only at [0, 3]"));
    assert!(refusal(&ports, VerbsOptions { mtu: Some(1500), ..all }).contains("1500 is not an RDMA MTU"));
}

#[test]
fn both_ends_use_the_smaller_mtu_and_read_depth() {
    let (a, b) = (Endpoint { reads_max: 4, ..endpoint(ipv4(1), 0, 4096) }, endpoint(ipv4(3), 0, 1024));
    assert_eq!(negotiate(&a, &b), Ok(Path { mtu: 1024, reads_max: 4, global: true }));
    assert_eq!(negotiate(&a, &b), negotiate(&b, &a));
}

#[test]
fn infiniband_is_addressed_by_lid_within_a_subnet() {
    let end = |address, lid| endpoint(gid(0, InfiniBand, address), lid, 4096);
    let global = |theirs| negotiate(&end("fe80::1", 1), &theirs).unwrap().global;
    assert_eq!([end("fe80::2", 2), end("fec0::2", 2), end("fe80::2", 0)].map(global), [false, true, true]);
}

#[test]
fn ends_that_cannot_talk_are_told_why() {
    for (theirs, named) in [(InfiniBand, "InfiniBand"), (RoceV1, "RoCE v1"), (RoceV2, "IPv6")] {
        let error = negotiate(&endpoint(ipv4(1), 0, 1024), &endpoint(gid(0, theirs, "fe80::1"), 1, 1024));
        let text = error.unwrap_err().to_string();
        assert!(text.contains(named) && text.contains("IPv4") && text.contains("GID index"), "{text}");
    }
}

#[test]
fn a_damaged_endpoint_is_refused_or_gives_a_valid_path() {
    let ours = endpoint(ipv4(1), 0, 4096);
    let mut rng = fastrand::Rng::with_seed(5);
    let mut accepted = 0;
    for _ in 0..20_000 {
        let mut message = handshake::encode(FabricKind::Verbs, &ours);
        for _ in 0..2 {
            let at = rng.usize(..message.len());
            message[at] = rng.u8(..);
        }
        if let Ok(path) =
            handshake::decode(FabricKind::Verbs, &message).and_then(|theirs| negotiate(&ours, &theirs))
        {
            assert!(choice::MTUS.contains(&path.mtu) && (1..=16).contains(&path.reads_max));
            accepted += 1;
        }
    }
    assert!((100..19_000).contains(&accepted));
}

#[test]
fn a_low_locked_memory_limit_is_named_with_the_need_and_the_fix() {
    let memory = LockedMemory { limit_bytes: Some(8 << 20), pinned_bytes: 1 << 20 };
    assert_eq!(memory.shortfall(7 << 20), None);
    assert_eq!(LockedMemory { limit_bytes: None, ..memory }.shortfall(u64::MAX), None);
    let text = memory.shortfall(16 << 20).unwrap();
    assert!(["8192 KiB", "17408 KiB", "ulimit -l"].iter().all(|part| text.contains(part)), "{text}");
}
