//! A memory server.

fn main() -> std::process::ExitCode {
    farleaf_cli::memserver()
}
