//! `farleaf doctor`: checks this host and the cluster, and prints one line for each finding, with the fix.
//!
//! Something that is missing counts as a failure only if the fabric in use needs it. Otherwise it is a note.

mod cluster;
mod finding;
mod memory;
mod rdma;

use farleaf_compute::FabricKind;
use farleaf_fabric::rdma::{LockedMemory, ports};

use self::finding::Level;
use crate::client::{Target, cluster_status};
use crate::exit::{Failure, Outcome};
use crate::output::print;

pub fn run(target: &Target) -> Outcome {
    let options = target.options()?;
    let status = cluster_status(&options);
    let fabric = options.fabric.or(status.as_ref().ok().map(|status| status.fabric));
    let severity_for = |kind| if fabric == Some(kind) { Level::Fail } else { Level::Note };

    let mut findings = rdma::examine(ports(), &options.verbs, severity_for(FabricKind::Verbs));
    findings.push(memory::locked(LockedMemory::query()));
    findings.push(memory::shared(severity_for(FabricKind::Shm)));
    findings.extend(memory::available());
    findings.extend(cluster::examine(options, status));

    let printed = findings.iter().try_for_each(print);
    match findings.iter().filter(|finding| finding.level == Level::Fail).count() {
        0 => printed,
        failures => Err(Failure::negative(format_args!("{failures} of the checks failed"))),
    }
}
