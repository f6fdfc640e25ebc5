//! Client commands, and local clusters.

fn main() -> std::process::ExitCode {
    farleaf_cli::farleaf()
}
