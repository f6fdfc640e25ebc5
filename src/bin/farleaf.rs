//! The one real program: client commands, local clusters, and the three servers.

fn main() -> std::process::ExitCode {
    farleaf_cli::main()
}
