//! The Redis front end. Its code is in the `farleaf` program, which this one runs.

mod launcher;

fn main() -> std::process::ExitCode {
    launcher::exec("farleaf-compute")
}
