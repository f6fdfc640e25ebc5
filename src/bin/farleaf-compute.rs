//! The Redis front end.

fn main() -> std::process::ExitCode {
    farleaf_cli::compute()
}
