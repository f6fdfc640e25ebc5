//! The subcommands of `farleaf`.

use clap::{CommandFactory, Parser, Subcommand};

use crate::completions::CompletionsArgs;
use crate::exit::Outcome;
use crate::{dev, server};

/// An ordered, durable key-value store whose B+tree lives in disaggregated memory.
#[derive(Parser)]
#[command(name = "farleaf", version)]
pub struct Farleaf {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a local cluster in the foreground.
    Dev(dev::DevArgs),
    /// Make a server stop serving and flush. It stays up until it is sent SIGTERM.
    Drain(server::DrainArgs),
    /// Print a shell's completion script.
    Completions(CompletionsArgs),
    // The roles are here too, so that `dev` and `demo` need no other binary.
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
            Command::Dev(args) => args.run(),
            Command::Drain(args) => args.run(),
            Command::Completions(args) => args.run(Self::command()),
            Command::Coordinator(args) => args.run(),
            Command::Memserver(args) => args.run(),
            Command::Compute(args) => args.run(),
        }
    }
}
