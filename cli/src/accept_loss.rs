//! `farleaf accept-loss`, which lets a server start with a damaged log by giving up the damaged part.
//!
//! It is a command and not a flag or a variable of the servers, so that it acts once and on one file. A setting
//! could stay in a unit file, and would then accept the next loss without anybody knowing.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::Args;
use farleaf_common::journal::{Loss, MANIFEST, Owner};
use farleaf_common::{Disk, Folder};

use crate::exit::{Failure, Outcome};
use crate::output::print;

#[derive(Args)]
pub struct AcceptLossArgs {
    /// The damaged log file, as the server's error names it.
    #[arg(value_name = "FILE")]
    segment: PathBuf,
}

impl AcceptLossArgs {
    pub fn run(self) -> Outcome {
        let path = std::path::absolute(&self.segment).map_err(Failure::usage)?;
        let (Some(folder), Some(name)) = (path.parent(), path.file_name().and_then(|name| name.to_str()))
        else {
            return Err(Failure::usage(format_args!("{} is not a log file", path.display())));
        };
        expect_own_folder(folder)?;
        let disk: Arc<dyn Disk> = Arc::new(Folder::open(folder)?);
        let Loss { kept_bytes, later_segments } = match Owner::of(disk.clone()) {
            Owner::Coordinator => farleaf_coordinator::accept_loss(disk, name)?,
            Owner::Memserver => farleaf_memserver::accept_loss(disk, name)?,
        };
        let later = if later_segments > 0 { ", and all later log files" } else { "" };
        print(format_args!(
            "gave up {} from byte {kept_bytes} on{later}; start the cluster, then run `farleaf check`",
            path.display()
        ))
    }
}

/// The new manifest will be private to whoever writes it, so that must be the server's user.
fn expect_own_folder(folder: &Path) -> Outcome {
    let manifest = folder.join(MANIFEST);
    let metadata = manifest.metadata().map_err(|error| {
        Failure::usage(format_args!(
            "cannot read {}: {error}; name a log file in a server's folder",
            manifest.display()
        ))
    })?;
    match metadata.uid() {
        owner if owner == rustix::process::geteuid().as_raw() => Ok(()),
        owner => Err(Failure::usage(format_args!(
            "{} belongs to user {owner}; run this command as that user, as with sudo -u '#{owner}'",
            manifest.display()
        ))),
    }
}
