//! The three server programs, which run the `farleaf` program beside them.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;

use farleaf_testkit::{Child, Spawned};

use crate::support::{FARLEAF, assert_refused};

fn program(role: &str) -> std::path::PathBuf {
    Path::new(FARLEAF).with_file_name(format!("farleaf-{role}"))
}

fn output_of(program: &Path, flag: &str) -> String {
    let output = Spawned::bare_command(program).arg(flag).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn each_has_its_own_help_and_version_under_any_name() {
    let folder = tempfile::tempdir().unwrap();
    for (role, own_flag) in [("coordinator", "--lease"), ("memserver", "--ring"), ("compute", "--threads")] {
        let link = folder.path().join(format!("my-{role}"));
        symlink(program(role), &link).unwrap();
        for path in [program(role), link] {
            let help = output_of(&path, "--help");
            let usage = format!("Usage: {} [OPTIONS]\n", path.file_name().unwrap().display());
            assert!(help.contains(&usage) && help.contains(own_flag), "{help}");
            let version = format!("farleaf-{role} {}\n", env!("CARGO_PKG_VERSION"));
            assert_eq!(output_of(&path, "--version"), version);
        }
    }
}

#[test]
fn a_server_keeps_its_process_id_name_and_arguments() {
    let folder = tempfile::tempdir().unwrap();
    let arguments = ["--durability=none", "--listen=127.0.0.1:0", "--http=127.0.0.1:0"];
    let mut command = Spawned::bare_command(program("coordinator"));
    let mut server = Child::spawn(command.args(arguments), &folder.path().join("log"));
    server.await_output(r#"{"started":"coordinator""#).unwrap();
    let read = |file| fs::read_to_string(format!("/proc/{}/{file}", server.pid())).unwrap();
    // The kernel keeps 15 bytes of a name.
    assert_eq!(read("comm"), "farleaf-coordin\n");
    assert_eq!(read("cmdline"), format!("{}\0{}\0", program("coordinator").display(), arguments.join("\0")));
    assert!(server.terminate().success());
}

#[test]
fn a_missing_or_wrong_farleaf_program_is_named() {
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let [alone, farleaf] = ["farleaf-memserver", "farleaf"].map(|name| folder.path().join(name));
    // A copy could not be run while a process that another test is forking holds it open for writing.
    fs::hard_link(program("memserver"), &alone).unwrap();
    assert_refused(&mut Command::new(&alone), 3, &["/farleaf: No such file", "install the farleaf program"]);
    fs::hard_link(&alone, farleaf).unwrap();
    assert_refused(&mut Command::new(&alone), 3, &["/farleaf: it is a copy of a server program"]);
}
