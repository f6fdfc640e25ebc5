//! The command lines of Farleaf's four programs. It is a crate apart so that library users need not build it.
//!
//! Results go to standard output; logs, progress and errors go to standard error.

mod accept_loss;
mod bench;
mod client;
mod command;
mod completions;
mod demo;
mod dev;
mod doctor;
mod exit;
mod flags;
mod output;
mod server;

use std::process::ExitCode;

use clap::Parser;

/// Runs `farleaf`.
pub fn farleaf() -> ExitCode {
    exit::status(command::Farleaf::parse().run())
}

/// Runs `farleaf-coordinator`.
pub fn coordinator() -> ExitCode {
    exit::status(server::CoordinatorArgs::parse().run())
}

/// Runs `farleaf-memserver`.
pub fn memserver() -> ExitCode {
    exit::status(server::MemserverArgs::parse().run())
}

/// Runs `farleaf-compute`.
pub fn compute() -> ExitCode {
    exit::status(server::ComputeArgs::parse().run())
}
