use std::time::Duration;

use super::GidKind::{InfiniBand, RoceV1, RoceV2};
use super::choice::port_fault;
use super::history::ServerHistory;
use super::limits::Limits;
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
    Endpoint {
        gid,
        lid,
        mtu,
        queue_pair: 17,
        first_packet: 5,
        reads_max: 16,
        requires_grh: false,
        details: false,
    }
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
    let all = VerbsOptions {
        device: Some("b".into()),
        port: Some(2),
        gid_index: Some(0),
        mtu: Some(1024),
        ..VerbsOptions::default()
    };
    assert_eq!(
        choose(&ports, &all),
        Ok(Choice { port: ports[2].clone(), gid: table[0], mtu: 1024, partition_index: 0 })
    );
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
            assert!(settings::MTUS.contains(&path.mtu) && (1..=16).contains(&path.reads_max));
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

#[test]
fn a_port_that_requires_a_grh_gets_one_from_both_ends() {
    let plain = endpoint(gid(0, InfiniBand, "fe80::1"), 1, 4096);
    let shared_lid = Endpoint { requires_grh: true, ..endpoint(gid(0, InfiniBand, "fe80::2"), 2, 4096) };
    let received = handshake::decode(FabricKind::Verbs, &handshake::encode(FabricKind::Verbs, &shared_lid));
    assert!(negotiate(&shared_lid, &plain).unwrap().global);
    assert!(negotiate(&plain, &received.unwrap()).unwrap().global);
}

#[test]
fn endpoints_keep_the_layout_of_release_1() {
    type Release1 = (Gid, u16, u32, u32, u32, u8);
    let old: Release1 = (ipv4(255), 3, 1024, 17, 5, 16);
    let read = handshake::decode::<Endpoint>(FabricKind::Verbs, &handshake::encode(FabricKind::Verbs, &old));
    assert_eq!(read, Ok(endpoint(ipv4(255), 3, 1024)));

    let new = Endpoint { requires_grh: true, details: true, ..endpoint(ipv4(255), 3, 1024) };
    let read = handshake::decode::<Release1>(FabricKind::Verbs, &handshake::encode(FabricKind::Verbs, &new));
    assert_eq!(read, Ok((ipv4(0x3ff), 3, 1024, 17, 5, 16)));
}

#[test]
fn the_partition_is_found_by_its_key_and_bad_settings_are_named() {
    let member = |device, keys: &[u16]| Port { partition_keys: keys.into(), ..port(device, &[ipv4(0)]) };
    let ports = [member("a", &[0xffff]), member("b", &[0xffff, 0, 0x0012, 0x8012])];
    let none = VerbsOptions::default;
    let chosen = choose(&ports, &VerbsOptions { partition_key: Some(0x12), ..none() }).unwrap();
    assert_eq!((chosen.port.device.as_str(), chosen.partition_index), ("b", 3));
    for (options, named) in [
        (VerbsOptions { partition_key: Some(0x8013), ..none() }, "b port 1 is not in partition 0x8013"),
        (VerbsOptions { partition_key: Some(0x8000), ..none() }, "0x8000 is not a partition key"),
        (VerbsOptions { service_level: Some(16), ..none() }, "16 is not an RDMA service level"),
        (VerbsOptions { ack_timeout: Some(Duration::ZERO), ..none() }, "not an RDMA ack timeout"),
        (VerbsOptions { ack_timeout: Some(Duration::MAX), ..none() }, "not an RDMA ack timeout"),
    ] {
        assert!(refusal(&ports, options).contains(named), "{named}");
    }
}

#[test]
fn the_ack_timeout_is_rounded_up_and_is_never_infinite() {
    let exponent = |nanos: Option<u64>| {
        let options =
            VerbsOptions { ack_timeout: nanos.map(Duration::from_nanos), ..VerbsOptions::default() };
        settings::ack_timeout_exponent(&options).unwrap()
    };
    let requested = [None, Some(1), Some(4096 << 14), Some((4096 << 14) + 1), Some(7_200_000_000_000)];
    assert_eq!(requested.map(exponent), [17, 1, 14, 15, 31]);
}

#[test]
fn a_server_that_the_device_cannot_register_is_refused() {
    let limits = Limits { registrations_max: 64, registration_bytes_max: u64::MAX };
    assert_eq!(limits.check_regions("a", 64), Ok(()));
    let text = limits.check_regions("a", 65).unwrap_err().to_string();
    assert!(["only 64", "max_mr", "needs 65", "--memory"].iter().all(|part| text.contains(part)), "{text}");
    let small = Limits { registration_bytes_max: 1 << 20, ..limits };
    assert!(small.check_regions("a", 1).unwrap_err().to_string().contains("max_mr_size"));
}

/// A host with one device on each of two networks.
fn two_networks() -> [Port; 2] {
    [port("a", &[ipv4(1)]), port("b", &[gid(0, RoceV2, "fe80::b"), gid(1, RoceV2, "::ffff:198.51.100.1")])]
}

/// Its routes: in each /24 it has the address that ends in 1.
fn routes(peer: std::net::IpAddr) -> Option<Ipv6Addr> {
    Some(Ipv6Addr::from_bits(route::as_gid_address(peer).to_bits() & !0xff | 1))
}

#[test]
fn a_client_follows_the_route_to_the_control_address_and_then_to_the_servers_gid() {
    let (ports, options) = (two_networks(), VerbsOptions::default());
    let on_b = ServerHistory::new("198.51.100.7".parse().ok(), routes);
    assert_eq!(on_b.choose(&ports, &options).unwrap().to_string(), "b port 1 (GID 1, 198.51.100.1)");

    let mut history = ServerHistory::new("203.0.113.7".parse().ok(), routes);
    let guess = history.choose(&ports, &options).unwrap();
    let better = history.redirect(gid(3, RoceV2, "::ffff:198.51.100.7"), &guess, &ports, &options).unwrap();
    assert_eq!([&guess.port.device, &better.port.device], ["a", "b"]);
    assert_eq!(history.choose(&ports, &options).unwrap(), better);
    // Even an answer that points back is tried, so that the two ends cannot send each other round for ever.
    assert_eq!(history.redirect(gid(1, RoceV2, "::ffff:192.0.2.7"), &better, &ports, &options), None);
}

#[test]
fn without_routes_a_client_tries_each_port_and_stays_with_the_one_that_works() {
    let ports = ["a", "b", "c"].map(|device| port(device, &[gid(0, InfiniBand, "fe80::1")]));
    let mut history = ServerHistory::new(None, |_| None);
    let tried = [false, false, false, false, true, true].map(|has_worked| {
        let choice = history.choose(&ports, &VerbsOptions::default()).unwrap();
        history.record(&choice, has_worked);
        choice.port.device
    });
    assert_eq!(tried, ["a", "b", "c", "a", "b", "b"]);
}

#[test]
fn a_route_does_not_draw_a_client_off_infiniband_but_the_servers_gid_does() {
    let ports = [port("ethernet", &[ipv4(1)]), port("ib", &[gid(0, InfiniBand, "fe80::1")])];
    let (mut history, options) =
        (ServerHistory::new("192.0.2.7".parse().ok(), routes), VerbsOptions::default());
    let guess = history.choose(&ports, &options).unwrap();
    let better = history.redirect(gid(1, RoceV2, "::ffff:192.0.2.7"), &guess, &ports, &options).unwrap();
    assert_eq!([guess.port.device, better.port.device], ["ib", "ethernet"]);
}

#[test]
fn the_port_in_use_is_reported_dead_though_another_is_up() {
    let ([a, b], options) = (two_networks(), VerbsOptions::default());
    let mut history = ServerHistory::new("198.51.100.7".parse().ok(), routes);
    let used = history.choose(&two_networks(), &options).unwrap();
    history.record(&used, true);
    assert!(history.has_connected());
    let fault = |now: &Port| history.fault(&[a.clone(), now.clone()], &options).unwrap_or_default();
    assert_eq!(fault(&Port { gids: vec![gid(5, RoceV2, "::ffff:198.51.100.9")], ..b.clone() }), "");
    assert!(fault(&Port { active: false, ..b.clone() }).contains("b port 1 is down"));
    assert!(fault(&Port { gids: b.gids[..1].into(), ..b.clone() }).contains("lost its address 198.51.100.1"));
    assert!(fault(&Port::faulty("b", "EIO".into())).contains("cannot be used: EIO"));
    assert!(
        port_fault(std::slice::from_ref(&a), &options, &used).unwrap().contains("b port 1 has been removed")
    );
    // The address has moved to a standby port.
    assert_eq!(fault(&Port { device: "standby".into(), ..b }), "");
}

#[test]
fn the_kernel_names_the_source_of_a_route() {
    assert_eq!(route::source_toward("::ffff:127.0.0.1".parse().unwrap()), "::ffff:127.0.0.1".parse().ok());
}
