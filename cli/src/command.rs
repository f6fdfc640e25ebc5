//! The subcommands of `farleaf`.

use clap::{Parser, Subcommand};

use crate::exit::Outcome;
use crate::server;

/// An ordered, durable key-value store whose B+tree lives in disaggregated memory.
#[derive(Parser)]
#[command(name = "farleaf", version)]
pub struct Farleaf {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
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
            Command::Coordinator(args) => args.run(),
            Command::Memserver(args) => args.run(),
            Command::Compute(args) => args.run(),
        }
    }
}
