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
/// If an earlier supervisor was killed, its children take a moment to exit. This is how long to wait for them
/// to release their folders and ports.
const ORPHAN_TIMEOUT: Duration = Duration::from_secs(3);

/// The children, in the order in which they start.
pub struct ProcessTable {
    /// The cluster's folder. It is locked, so that only one supervisor runs in it.
    pub folder: Folder,
    pub children: Vec<Child>,
}

impl ProcessTable {
    pub fn new(plan: &Plan) -> Outcome<Self> {
        plan.settings.validate()?;
        plan.memserver.map(&plan.settings.geometry)?;
        plan.token.token()?;
        let folder = Folder::open(&plan.dir)?;
        let _ = fs::remove_file(plan.dir.join(CLUSTER_FILE));
        let durable = plan.settings.durability != Durability::None;
        let data_folder = coordinator_folder(&plan.dir, durable)?;

        let coordinator = reserve_for_coordinator(plan.coordinator_port)?;
        let mut member = plan.verbs.arguments();
        member.push(format!("--coordinator={}", coordinator.address()));
        let mut settings = SettingsFlags::arguments(&plan.settings);
        settings.extend((!durable).then(|| "--scratch".to_owned()));
        let mut children = vec![child(plan, "coordinator", None, coordinator, Some(data_folder), settings)?];
        for index in 0..count_memservers(plan) {
            let data_folder = durable.then(|| memserver_folder(&plan.dir, index));
            data_folder.as_deref().inspect(|data_folder| await_unlocked(data_folder));
            let arguments = [member.clone(), MemoryFlags::arguments(&plan.memserver)].concat();
            children.push(child(plan, "memserver", Some(index), reserve(0, "")?, data_folder, arguments)?);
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
    data_folder: Option<PathBuf>,
    own: Vec<String>,
) -> Outcome<Child> {
    let http = reserve(0, "")?;
    let mut arguments =
        vec![role.to_owned(), format!("--listen={}", port.address()), format!("--http={}", http.address())];
    arguments.extend(own);
    arguments.extend(plan.log.log.map(|level| format!("--log={level}")));
    arguments.extend(plan.log.log_json.then(|| "--log-json".to_owned()));
    let mut arguments: Vec<OsString> = arguments.into_iter().map(OsString::from).collect();
    for (flag, path) in [("--dir=", &data_folder), ("--token-file=", &plan.token.token_file)] {
        arguments.extend(path.as_ref().map(|path| OsString::from_iter([flag.as_ref(), path.as_os_str()])));
    }
    Ok(Child::new(Spec {
        role,
        name: index.map_or(role.to_owned(), |index| format!("{role}-{index}")),
        has_data: data_folder.is_some_and(|data_folder| has_data(&data_folder)),
        port,
        http,
        arguments,
    }))
}

/// Chooses and prepares the coordinator's folder. It has one even with durability `none`, so that the cluster
/// survives a restart of the coordinator.
fn coordinator_folder(dir: &Path, durable: bool) -> Outcome<PathBuf> {
    let (durable_folder, scratch) = (dir.join("coordinator"), dir.join("scratch"));
    await_unlocked(if durable { &durable_folder } else { &scratch });
    if durable {
        // The coordinator would take an empty folder for a new cluster's.
        if !has_data(&durable_folder) && has_data(&memserver_folder(dir, 0)) {
            return Err(Failure::other(format_args!(
                "{} is missing, but the memory servers have data; restore it, or use a new --dir",
                durable_folder.join(MANIFEST).display()
            )));
        }
        return Ok(durable_folder);
    }
    if has_data(&durable_folder) {
        return Err(Failure::usage(format_args!(
            "{} keeps a cluster's data on disk; use --durability sync or buffered, or a new --dir",
            dir.display()
        )));
    }
    // Remove the folder only if it has a manifest. Otherwise it could be the user's own.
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

/// How many memory servers to run: as many as were asked for, or more if more have data, since the tree spans
/// them all.
fn count_memservers(plan: &Plan) -> usize {
    let last = (0..SERVERS_MAX).rfind(|&index| has_data(&memserver_folder(&plan.dir, index)));
    let count = last.map_or(0, |index| index + 1);
    if count > plan.settings.founders {
        tracing::warn!("{} has data on {count} memory servers, so they all start", plan.dir.display());
    }
    count.max(plan.settings.founders)
}

/// Waits for a server of an earlier run to unlock `folder`. If none does in time, the new server reports the
/// error.
fn await_unlocked(folder: &Path) {
    let Ok(folder) = fs::File::open(folder) else { return };
    let _ = retry_while_orphans_exit(|| folder.try_lock(), |error| matches!(error, TryLockError::WouldBlock));
}

fn retry_while_orphans_exit<T, E>(
    attempt: impl Fn() -> Result<T, E>,
    is_temporary: impl Fn(&E) -> bool,
) -> Result<T, E> {
    let end = Instant::now() + ORPHAN_TIMEOUT;
    loop {
        match attempt() {
            Err(error) if is_temporary(&error) && Instant::now() < end => {
                std::thread::sleep(Duration::from_millis(20))
            }
            outcome => return outcome,
        }
    }
}

/// Reserves a port of loopback, or a free one for 0, so that a child can restart at the same address. `flag`
/// is for the error message.
fn reserve(port: u16, flag: &str) -> Outcome<Reservation> {
    retry_while_orphans_exit(|| Reservation::new(port), |error| error.kind() == io::ErrorKind::AddrInUse)
        .map_err(|error| match port {
            0 => Failure::other(format_args!("cannot find a free port on 127.0.0.1: {error}")),
            _ => Failure::other(format_args!(
                "cannot use port {port}: {error}; choose another with {flag}, or 0 for a free one"
            )),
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
