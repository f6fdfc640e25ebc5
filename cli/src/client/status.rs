//! `farleaf status`: shows each memory server. Only the coordinator must be up; a memory server that is down
//! is reported, and is not an error.

use std::sync::Arc;

use clap::Args;
use farleaf_common::{Runtime, System};
use farleaf_compute::{ClusterStatus, MemoryUse, Options, Result, ServerFigures, ServerStatus, block_on};
use farleaf_text::format_size;
use serde_json::{Map, Value, json};

use super::Target;
use crate::exit::Outcome;
use crate::output::{print, table};

/// The kinds of memory: a column's title, its name in JSON, and its figure.
type Kind = (&'static str, &'static str, fn(&MemoryUse) -> u64);

const KINDS: [Kind; 8] = [
    ("roots", "root_bytes", |memory| memory.root_bytes),
    ("depth 1", "depth1_bytes", |memory| memory.depth1_bytes),
    ("depth 2", "depth2_bytes", |memory| memory.depth2_bytes),
    ("deeper", "deep_bytes", |memory| memory.deep_bytes),
    ("leaves", "leaf_bytes", |memory| memory.leaf_bytes),
    ("extents", "extent_bytes", |memory| memory.extent_bytes),
    ("objects", "object_bytes", |memory| memory.object_bytes),
    ("snapshots", "snapshot_bytes", |memory| memory.snapshot_bytes),
];

/// The arguments of `status`.
#[derive(Args)]
pub struct StatusArgs {
    /// Print one JSON object.
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

impl StatusArgs {
    pub fn run(self) -> Outcome {
        let status = cluster_status(&self.target.options()?)?;
        if self.json { print(to_json(&status)) } else { print(to_text(&status)) }
    }
}

/// Fetches the status over control connections alone, without opening a session on any memory server.
pub fn cluster_status(options: &Options) -> Result<ClusterStatus> {
    let runtime: Arc<dyn Runtime> = System::start(options.token.clone())?;
    block_on(farleaf_compute::status(&runtime, &options.coordinator, options.timeout))
}

fn to_json(status: &ClusterStatus) -> Value {
    json!({
        // This is a string because many JSON parsers keep only 53 bits of a number.
        "id": format!("{:016x}", status.id),
        "fabric": status.fabric,
        "durability": status.durability,
        "founders": status.founders,
        "buckets": status.buckets,
        "objects": status.objects,
        "memservers": status.memservers.iter().map(server_to_json).collect::<Value>(),
    })
}

/// The figures of a server that is down are null and not 0, so that a script cannot mistake it for an empty
/// server.
fn server_to_json(server: &ServerStatus) -> Value {
    let figures = server.figures.as_ref().ok();
    let memory = |figures: &ServerFigures| -> Map<_, _> {
        KINDS.iter().map(|(_, name, bytes)| (name.to_string(), bytes(&figures.memory).into())).collect()
    };
    json!({
        "address": server.address,
        "up": figures.is_some(),
        "trouble": trouble(server),
        "used_bytes": figures.map(ServerFigures::used_bytes),
        "capacity_bytes": figures.map(|figures| figures.capacity_bytes),
        "memory": figures.map(memory),
        "regions_in_use": figures.map(|figures| figures.regions_in_use),
        "clients": figures.map(|figures| figures.clients),
        "log_lag_bytes": figures.map(|figures| figures.log_lag_bytes),
        "wal_bytes": figures.map(|figures| figures.wal_bytes),
        "syncs": figures.map(|figures| figures.syncs),
        "checkpoints": figures.map(|figures| figures.checkpoints),
        "checkpoint_failures": figures.map(|figures| figures.checkpoint_failures),
        "verbs_executed": figures.map(|figures| figures.verbs_executed),
    })
}

fn trouble(server: &ServerStatus) -> Option<String> {
    server.figures.as_ref().map_or_else(Some, |figures| figures.trouble.as_ref()).map(ToString::to_string)
}

fn to_text(status: &ClusterStatus) -> String {
    let ClusterStatus { id, fabric, durability, founders, memservers, buckets, objects, .. } = status;
    let (mut servers, mut memory, mut notes) = (Vec::new(), Vec::new(), Vec::new());
    for (id, server) in memservers.iter().enumerate() {
        let (state, figures) = match &server.figures {
            Ok(figures) => (if figures.trouble.is_some() { "troubled" } else { "up" }, Some(figures)),
            Err(_) => ("down", None),
        };
        let cell = |show: &dyn Fn(&ServerFigures) -> String| figures.map_or("-".to_owned(), show);
        servers.push([
            id.to_string(),
            server.address.clone(),
            state.to_owned(),
            cell(&|figures| format_size(figures.used_bytes())),
            cell(&|figures| format_size(figures.capacity_bytes)),
            cell(&|figures| figures.clients.to_string()),
            cell(&|figures| format_size(figures.log_lag_bytes)),
            cell(&|figures| format_size(figures.wal_bytes)),
        ]);
        memory
            .push(row(id.to_string(), |(_, _, bytes)| cell(&|figures| format_size(bytes(&figures.memory)))));
        notes.extend(trouble(server).map(|trouble| format!("server {id}: {trouble}")));
    }
    if memservers.len() < *founders {
        notes.push(format!(
            "only {} of {founders} memory servers have joined; start the others",
            memservers.len()
        ));
    }
    let mut parts = vec![
        format!(
            "cluster {id:016x}, fabric {fabric}, durability {durability}, named buckets {buckets}, objects {objects}"
        ),
        table(3, ["server", "address", "state", "used", "capacity", "clients", "log lag", "WAL"], &servers),
        table(1, row("server", |(title, ..)| title), &memory),
    ];
    parts.extend((!notes.is_empty()).then(|| notes.join("\n")));
    parts.join("\n\n")
}

/// A row of the table of memory.
fn row<T: Clone>(label: T, cell: impl Fn(Kind) -> T) -> [T; KINDS.len() + 1] {
    std::array::from_fn(|column| {
        column.checked_sub(1).map_or_else(|| label.clone(), |kind| cell(KINDS[kind]))
    })
}
