//! The coordinator.

fn main() -> std::process::ExitCode {
    farleaf_cli::coordinator()
}
