//! Gives each child of a [`Plan`] its ports, its folder and its arguments.
//!
//! ```text
//! DIR/cluster.json  DIR/coordinator/  DIR/memserver-0/  DIR/memserver-1/ ...
//! DIR/scratch/      with durability none, in place of those folders: the coordinator's, for this run alone
//! ```

use std::ffi::OsString;
use std::fs::{self, TryLockError};
use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use farleaf_common::journal::{MANIFEST, is_data_file};
use farleaf_common::net::Reservation;
use farleaf_common::{Durability, Folder};
use farleaf_compute::Options;
use farleaf_layout::SERVERS_MAX;

use super::Plan;
use super::child::{Child, Spec};
use crate::exit::{Failure, Outcome};
use crate::server::{MemoryFlags, SettingsFlags};

pub const CLUSTER_FILE: &str = "cluster.json";
/// Marks a server's folder as used.
/// How long the children of a supervisor that was killed may take to let go of their folders and ports.
const ORPHAN_PATIENCE: Duration = Duration::from_secs(3);

/// The children, in the order in which they start.
pub struct Roster {
    /// Locked, so that only one supervisor runs in it.
    pub folder: Folder,
    pub children: Vec<Child>,
}

impl Roster {
    pub fn new(plan: &Plan) -> Outcome<Self> {
        plan.settings.validate()?;
        plan.memserver.map(&plan.settings.geometry)?;
        plan.token.token()?;
        let folder = Folder::open(&plan.dir)?;
        let _ = fs::remove_file(plan.dir.join(CLUSTER_FILE));
        let durable = plan.settings.durability != Durability::None;
        let home = coordinator_folder(&plan.dir, durable)?;

        let coordinator = reserve_for_coordinator(plan.coordinator_port)?;
        let mut member = verbs_arguments(plan);
        member.push(format!("--coordinator={}", coordinator.address()));
        let mut settings = SettingsFlags::arguments(&plan.settings);
        settings.extend((!durable).then(|| "--scratch".to_owned()));
        let mut children = vec![child(plan, "coordinator", None, coordinator, Some(home), settings)?];
        for index in 0..count_memservers(plan) {
            let home = durable.then(|| memserver_folder(&plan.dir, index));
            home.as_deref().inspect(|home| await_release(home));
            let arguments = [member.clone(), MemoryFlags::arguments(&plan.memserver)].concat();
            children.push(child(plan, "memserver", Some(index), reserve(0, "")?, home, arguments)?);
        }
        if let Some(port) = plan.redis_port {
            children.push(child(plan, "compute", None, reserve(port, "--port")?, None, member)?);
        }
        Ok(Self { folder, children })
    }
}

fn child(
    plan: &Plan,
    role: &'static str,
    index: Option<usize>,
    port: Reservation,
    home: Option<PathBuf>,
    own: Vec<String>,
) -> Outcome<Child> {
    let http = reserve(0, "")?;
    let mut arguments =
        vec![role.to_owned(), format!("--listen={}", port.address()), format!("--http={}", http.address())];
    arguments.extend(own);
    arguments.extend(plan.log.log.map(|level| format!("--log={level}")));
    arguments.extend(plan.log.log_json.then(|| "--log-json".to_owned()));
    let mut arguments: Vec<OsString> = arguments.into_iter().map(OsString::from).collect();
    for (flag, path) in [("--dir=", &home), ("--token-file=", &plan.token.token_file)] {
        arguments.extend(path.as_ref().map(|path| OsString::from_iter([flag.as_ref(), path.as_os_str()])));
    }
    Ok(Child::new(Spec {
        role,
        name: index.map_or(role.to_owned(), |index| format!("{role}-{index}")),
        has_data: home.is_some_and(|home| has_data(&home)),
        port,
        http,
        arguments,
    }))
}

fn verbs_arguments(plan: &Plan) -> Vec<String> {
    let verbs = &plan.verbs;
    let arguments = [
        verbs.rdma_device.as_ref().map(|device| format!("--rdma-device={device}")),
        verbs.rdma_port.map(|port| format!("--rdma-port={port}")),
        verbs.rdma_gid_index.map(|index| format!("--rdma-gid-index={index}")),
        verbs.rdma_mtu.map(|mtu| format!("--rdma-mtu={mtu}")),
    ];
    arguments.into_iter().flatten().collect()
}

/// Even with durability none the coordinator has a folder, so that the cluster outlives its restart.
fn coordinator_folder(dir: &Path, durable: bool) -> Outcome<PathBuf> {
    let (lasting, scratch) = (dir.join("coordinator"), dir.join("scratch"));
    await_release(if durable { &lasting } else { &scratch });
    if durable {
        // The coordinator would take an empty folder for a new cluster's.
        if !has_data(&lasting) && has_data(&memserver_folder(dir, 0)) {
            return Err(Failure::other(format_args!(
                "{} is missing, but the memory servers have data; restore it, or use a new --dir",
                lasting.join(MANIFEST).display()
            )));
        }
        return Ok(lasting);
    }
    if has_data(&lasting) {
        return Err(Failure::usage(format_args!(
            "{} keeps a cluster's data on disk; use --durability sync or buffered, or a new --dir",
            dir.display()
        )));
    }
    // Only a folder that a coordinator has marked is ours to remove.
    if scratch.join(MANIFEST).exists() {
        fs::remove_dir_all(&scratch)
            .map_err(|error| Failure::other(format_args!("cannot clear {}: {error}", scratch.display())))?;
    }
    Ok(scratch)
}

/// Whether a server has used `folder`. If only some of its files are left, the server will name those it lacks.
fn has_data(folder: &Path) -> bool {
    let mut files = fs::read_dir(folder).into_iter().flatten().flatten();
    files.any(|file| file.file_name().to_str().is_some_and(is_data_file))
}

fn memserver_folder(dir: &Path, index: usize) -> PathBuf {
    dir.join(format!("memserver-{index}"))
}

/// Every server that has data must run.
fn count_memservers(plan: &Plan) -> usize {
    let last = (0..SERVERS_MAX).rfind(|&index| has_data(&memserver_folder(&plan.dir, index)));
    let count = last.map_or(0, |index| index + 1);
    if count > plan.settings.founders {
        tracing::warn!("{} has data on {count} memory servers, so they all start", plan.dir.display());
    }
    count.max(plan.settings.founders)
}

/// If the folder stays locked, its server will say so.
fn await_release(folder: &Path) {
    let Ok(folder) = fs::File::open(folder) else { return };
    let _ = patiently(|| folder.try_lock(), |error| matches!(error, TryLockError::WouldBlock));
}

fn patiently<T, E>(attempt: impl Fn() -> Result<T, E>, may_pass: impl Fn(&E) -> bool) -> Result<T, E> {
    let end = Instant::now() + ORPHAN_PATIENCE;
    loop {
        match attempt() {
            Err(error) if may_pass(&error) && Instant::now() < end => {
                std::thread::sleep(Duration::from_millis(20))
            }
            outcome => return outcome,
        }
    }
}

fn reserve(port: u16, flag: &str) -> Outcome<Reservation> {
    patiently(|| Reservation::new(port), |error| error.kind() == io::ErrorKind::AddrInUse).map_err(|error| {
        match port {
            0 => Failure::other(format_args!("cannot find a free port on 127.0.0.1: {error}")),
            _ => Failure::other(format_args!(
                "cannot use port {port}: {error}; choose another with {flag}, or 0 for a free one"
            )),
        }
    })
}

fn reserve_for_coordinator(port: Option<u16>) -> Outcome<Reservation> {
    if let Some(port) = port {
        return reserve(port, "--coordinator-port");
    }
    let default: SocketAddr = Options::DEFAULT_COORDINATOR.parse().expect("the default is an IP address");
    Reservation::new(default.port()).or_else(|_| {
        let free = reserve(0, "")?;
        tracing::warn!("{default} is taken, so give clients --coordinator {}", free.address());
        Ok(free)
    })
}
