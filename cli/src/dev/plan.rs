//! The settings of a local cluster, which `dev` and `demo` give to the supervisor.

use std::path::PathBuf;

use farleaf_common::Settings;
use tracing::level_filters::LevelFilter;

use crate::flags::{LogFlags, TokenFlags, VerbsFlags};

/// What local cluster to run.
#[derive(Clone, Debug)]
pub struct Plan {
    /// The folder for the servers' folders and for `cluster.json`.
    pub dir: PathBuf,
    /// The cluster's settings. `founders` memory servers run, or more if `dir` has more.
    pub settings: Settings,
    /// Each memory server's settings. The addresses are not used.
    pub memserver: farleaf_memserver::Options,
    /// 0 for a free one. `None` for the default port, or a free one if that is taken.
    pub coordinator_port: Option<u16>,
    /// 0 for a free one. `None` for no compute process.
    pub redis_port: Option<u16>,
    /// Where the servers get the token.
    pub token: TokenFlags,
    /// Their RDMA overrides.
    pub verbs: VerbsFlags,
    /// What they log. It is passed on to this process's standard error.
    pub log: LogFlags,
}

impl Plan {
    /// A quiet cluster of two memory servers on free ports, without a compute process.
    pub fn new(dir: impl Into<PathBuf>) -> Self {
        Self {
            dir: dir.into(),
            settings: Settings { founders: 2, ..Settings::default() },
            memserver: farleaf_memserver::Options::new("", ""),
            coordinator_port: Some(0),
            redis_port: None,
            token: TokenFlags::default(),
            verbs: VerbsFlags::default(),
            log: LogFlags { log: Some(LevelFilter::WARN), log_json: false },
        }
    }
}
