//! What the three server programs do: replace themselves with the `farleaf` program in the same folder.
//!
//! That way the product is linked once and not four times. `exec` keeps the process id, the arguments, the
//! open files and the limits, so neither a user nor a service manager sees a difference.

use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, ExitCode};

/// Tells `farleaf` which program to be. `farleaf_cli::main` reads it. The first argument would not do, since
/// a symbolic link can give a program any name.
const PROGRAM_VARIABLE: &str = "_FARLEAF_PROGRAM";

/// Runs `farleaf` as the program `name`. It returns only if that fails.
pub fn exec(name: &str) -> ExitCode {
    let mut arguments = std::env::args_os();
    let called_as = arguments.next().unwrap_or_else(|| name.into());
    // `current_exe` follows symbolic links. It needs /proc, and without that the first argument is all there is.
    let own_path = std::env::current_exe().unwrap_or_else(|_| PathBuf::from(&called_as));
    let farleaf = own_path.with_file_name("farleaf");
    let error = if std::env::var_os(PROGRAM_VARIABLE).is_some() {
        // Running it again would loop for ever.
        io::Error::other("it is a copy of a server program")
    } else {
        Command::new(&farleaf).arg0(called_as).args(arguments).env(PROGRAM_VARIABLE, name).exec()
    };
    let _ = writeln!(
        io::stderr(),
        "error: {name} cannot run {}: {error}; install the farleaf program of the same release in that folder",
        farleaf.display()
    );
    ExitCode::from(3)
}
