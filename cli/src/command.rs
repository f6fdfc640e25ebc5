//! The subcommands of `farleaf`.

use clap::{CommandFactory, Parser, Subcommand};

use crate::accept_loss::AcceptLossArgs;
use crate::completions::CompletionsArgs;
use crate::exit::Outcome;
use crate::{bench, client, demo, dev, doctor, server};

/// An ordered, durable key-value store whose B+tree lives in disaggregated memory.
#[derive(Parser)]
#[command(name = "farleaf", version)]
pub struct Farleaf {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Start a temporary cluster, run YCSB A to F on it, and remove it.
    Demo(demo::DemoArgs),
    /// Run a local cluster in the foreground.
    Dev(dev::DevArgs),
    /// Store a value under a key.
    Put(client::PutArgs),
    /// Print the value of a key.
    Get(client::KeyArgs),
    /// Delete a key.
    Del(client::KeyArgs),
    /// Print keys and their values in order, one pair to a line.
    Scan(client::ScanArgs),
    /// Store the records of a file.
    Import(client::ImportArgs),
    /// Print all records of a bucket as of one moment, for import to restore.
    Export(client::ExportArgs),
    /// Store, print or delete objects, which are large, write-once values.
    Object(client::ObjectArgs),
    /// Create, drop or list buckets, which are independent trees.
    Bucket(client::BucketArgs),
    /// Walk every tree and verify every invariant.
    Check(client::Target),
    /// Merge thin nodes and reclaim memory now.
    Vacuum(client::Target),
    /// Wait until every acknowledged write is on disk.
    Flush(client::Target),
    /// Show the memory servers, their memory and their logs.
    Status(client::StatusArgs),
    /// Examine this host and its way to each server.
    Doctor(client::Target),
    /// Run a YCSB workload.
    Bench(bench::BenchArgs),
    /// Make a server stop serving and flush. It stays up until it is sent SIGTERM.
    Drain(server::DrainArgs),
    /// Give up the damaged end of a stopped server's log, and the writes in it, so that the server can start.
    AcceptLoss(AcceptLossArgs),
    /// Print a shell's completion script.
    Completions(CompletionsArgs),
    // The servers are hidden subcommands too, which is how `dev` and `demo` start them.
    #[command(hide = true)]
    Coordinator(server::CoordinatorArgs),
    #[command(hide = true)]
    Memserver(server::MemserverArgs),
    #[command(hide = true)]
    Compute(server::ComputeArgs),
}

impl Farleaf {
    pub fn run(self) -> Outcome {
        match self.command {
            Command::Demo(args) => args.run(),
            Command::Dev(args) => args.run(),
            Command::Put(args) => args.run(),
            Command::Get(args) => args.get(),
            Command::Del(args) => args.delete(),
            Command::Scan(args) => args.run(),
            Command::Import(args) => args.run(),
            Command::Export(args) => args.run(),
            Command::Object(args) => args.run(),
            Command::Bucket(args) => args.run(),
            Command::Check(target) => client::check(&target),
            Command::Vacuum(target) => client::vacuum(&target),
            Command::Flush(target) => client::flush(&target),
            Command::Status(args) => args.run(),
            Command::Doctor(target) => doctor::run(&target),
            Command::Bench(args) => args.run(),
            Command::Drain(args) => args.run(),
            Command::AcceptLoss(args) => args.run(),
            Command::Completions(args) => args.run(Self::command()),
            Command::Coordinator(args) => args.run(),
            Command::Memserver(args) => args.run(),
            Command::Compute(args) => args.run(),
        }
    }
}
