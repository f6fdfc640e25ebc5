//! The command lines of Farleaf's four programs. This is a separate crate so that users of the library need
//! not build it.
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

use std::ffi::CString;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::ExitCode;

use clap::Parser;

/// `farleaf-coordinator`, `farleaf-memserver` and `farleaf-compute` put their name in this variable, and then
/// `exec` the `farleaf` program with their arguments unchanged. See `src/bin/launcher`.
const PROGRAM_VARIABLE: &str = "_FARLEAF_PROGRAM";

/// Runs whichever of the four programs was started.
pub fn main() -> ExitCode {
    exit::status(match std::env::var(PROGRAM_VARIABLE).as_deref() {
        Ok("farleaf-coordinator") => parse_as_server::<server::CoordinatorArgs>().run(),
        Ok("farleaf-memserver") => parse_as_server::<server::MemserverArgs>().run(),
        Ok("farleaf-compute") => parse_as_server::<server::ComputeArgs>().run(),
        _ => command::Farleaf::parse().run(),
    })
}

/// Parses a server's arguments, and gives the process back the name under which it was started. `exec`
/// changed that to `farleaf`, but `ps`, `pgrep` and the journal should tell the servers apart.
fn parse_as_server<Args: Parser>() -> Args {
    let called_as = std::env::args_os().next().unwrap_or_default();
    if let Some(Ok(name)) = Path::new(&called_as).file_name().map(|name| CString::new(name.as_bytes())) {
        // No other thread exists yet, so all will inherit the name.
        let _ = rustix::thread::set_name(&name);
    }
    Args::parse()
}
