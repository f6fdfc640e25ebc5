//! Lists this host's RDMA ports, and says which one the `verbs` fabric prefers when it knows nothing of its peer.

use farleaf_fabric::rdma::{Choice, Gid, GidKind, Port, choose};
use farleaf_fabric::{FabricError, VerbsOptions};

use super::finding::{Finding, Level};

/// The IEEE identifier in the adapters of Mellanox and NVIDIA.
const MELLANOX: u32 = 0x02c9;

/// `severity` is the level to report if no port is usable.
pub fn examine(
    ports: Result<Vec<Port>, FabricError>,
    options: &VerbsOptions,
    severity: Level,
) -> Vec<Finding> {
    let mut findings: Vec<_> = ports.iter().flatten().map(describe).collect();
    findings.extend(ports.iter().flatten().filter_map(write_ordering));
    findings.push(match ports.and_then(|ports| choose(&ports, options)) {
        Ok(Choice { port, gid, mtu, .. }) => Level::Ok.about(
            "RDMA",
            format_args!("verbs uses {} port {}, GID {}, MTU {mtu}", port.device, port.number, gid.index),
        ),
        Err(error) => severity.about("RDMA", error),
    });
    findings
}

fn describe(port: &Port) -> Finding {
    let gids: Vec<_> = port.gids.iter().map(describe_gid).collect();
    let facts = format!(
        "{}, MTU {}, {}, GIDs [{}]",
        if port.active { "active" } else { "down" },
        port.mtu,
        if port.atomics { "atomics" } else { "no atomics" },
        gids.join(", ")
    );
    let subject = format!("{} port {}", port.device, port.number);
    match choose(std::slice::from_ref(port), &VerbsOptions::default()) {
        Ok(_) => Level::Ok.about(subject, facts),
        Err(_) if let Some(fault) = &port.fault => Level::Note.about(&port.device, fault),
        Err(_) => Level::Note.about(subject, format_args!("{facts}; {}", remedy(port))),
    }
}

/// These adapters have a firmware setting that makes all their writes to memory relaxed, whatever a program asks
/// for. Verbs cannot read it, so the operator is told once for each device how to.
fn write_ordering(port: &Port) -> Option<Finding> {
    let device = &port.device;
    (port.vendor == MELLANOX && port.number == 1).then(|| {
        let text = format_args!(
            "`mlxconfig -d {device} query PCI_WR_ORDERING` must show per_mkey(0), which cannot be checked from \
             here. force_relax lets writes reach memory out of order, which corrupts Farleaf's data; set it to 0 \
             and reboot"
        );
        Level::Note.about(device, text)
    })
}

fn remedy(port: &Port) -> &'static str {
    match port {
        Port { atomics: false, .. } => "enable atomics in its firmware, if it can do them",
        Port { active: false, .. } => "check its cable, its interface and, on InfiniBand, the subnet manager",
        _ => "give its interface an IP address",
    }
}

fn describe_gid(gid: &Gid) -> String {
    let kind = match gid.kind {
        GidKind::InfiniBand => "InfiniBand",
        GidKind::RoceV1 => "RoCE v1",
        GidKind::RoceV2 => "RoCE v2",
    };
    format!("{}: {kind} {}", gid.index, gid.address.to_canonical())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_that_is_down_fails_only_if_no_other_will_do() {
        let gid = Gid { index: 3, kind: GidKind::RoceV2, address: "::ffff:192.0.2.1".parse().unwrap() };
        let port = |device: &str, active| Port {
            device: device.into(),
            number: 1,
            active,
            atomics: true,
            mtu: 1024,
            gids: vec![gid],
            ..Port::default()
        };
        let report = |ports| -> Vec<_> {
            examine(Ok(ports), &VerbsOptions::default(), Level::Fail).iter().map(Finding::to_string).collect()
        };
        let both = report(vec![port("mlx5_0", false), port("mlx5_1", true)]);
        assert!(both[0].starts_with("note  mlx5_0 port 1   down") && both[0].contains("check its cable"));
        assert_eq!(both[1], "ok    mlx5_1 port 1   active, MTU 1024, atomics, GIDs [3: RoCE v2 192.0.2.1]");
        assert_eq!(both[2], "ok    RDMA            verbs uses mlx5_1 port 1, GID 3, MTU 1024");
        assert!(report(vec![port("mlx5_0", false)])[1].starts_with("FAIL  RDMA"));
    }

    #[test]
    fn each_adapter_that_can_force_relaxed_ordering_gets_one_note() {
        let port =
            |device: &str, vendor, number| Port { device: device.into(), vendor, number, ..Port::default() };
        let ports =
            vec![port("mlx4_0", MELLANOX, 1), port("mlx4_0", MELLANOX, 2), port("rxe0", 0xff_ffff, 1)];
        let report = examine(Ok(ports), &VerbsOptions::default(), Level::Fail);
        let notes: Vec<_> =
            report.iter().map(Finding::to_string).filter(|line| line.contains("ORDERING")).collect();
        assert!(
            matches!(&notes[..], [note] if note.starts_with("note  mlx4_0") && note.contains("force_relax"))
        );
    }
}
