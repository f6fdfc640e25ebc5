//! Tokens, passwords and private files.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use farleaf::FabricKind;
use farleaf_testkit::Role;

use crate::support::{assert_refused, connect, fill, get, setup};

const TOKEN: &str = "correct-horse-battery";

fn a_wrong_token_is_refused_on(fabric: FabricKind) {
    let cluster = setup().servers(1).on(fabric).token(TOKEN).start();
    let words = &["the cluster token is wrong", "FARLEAF_TOKEN"];
    for token in ["", "guess"] {
        // The memory server checks for itself, and does not rely on the coordinator.
        for role in cluster.roles() {
            let mut command = cluster.command();
            command.args(["get", "key", "--coordinator", &cluster.address(role)]);
            assert_refused(command.env("FARLEAF_TOKEN", token), 3, words);
        }
        for role in ["memserver", "compute"] {
            let mut command = cluster.command();
            command.args([role, "--listen=127.0.0.1:0", "--http=127.0.0.1:0"]);
            assert_refused(command.env("FARLEAF_TOKEN", token), 3, words);
        }
    }
    // The file wins over the variable, however an editor saved it.
    let file = cluster.scratch().join("token");
    fs::write(&file, format!("\u{feff}{TOKEN}\r\n")).unwrap();
    let mut command = cluster.command();
    command.args(["put", "key", "value", "--token-file"]).arg(file).env("FARLEAF_TOKEN", "guess");
    assert!(command.status().unwrap().success());
}

#[test]
fn a_wrong_token_is_refused_on_shm_and_tcp() {
    a_wrong_token_is_refused_on(FabricKind::Shm);
    a_wrong_token_is_refused_on(FabricKind::Tcp);
}

#[test]
#[ignore = "needs an RDMA device"]
fn a_wrong_token_is_refused_on_verbs() {
    a_wrong_token_is_refused_on(FabricKind::Verbs);
}

fn assert_private(path: &Path) {
    assert_eq!(fs::metadata(path).unwrap().permissions().mode() & 0o077, 0, "{}", path.display());
    fs::read_dir(path).into_iter().flatten().for_each(|entry| assert_private(&entry.unwrap().path()));
}

#[test]
fn files_are_private_and_secrets_show_nowhere() {
    let folder = tempfile::tempdir().unwrap();
    let password = folder.path().join("password");
    fs::write(&password, TOKEN).unwrap();
    let setup =
        setup().servers(1).computes(1).token(TOKEN).compute_flag("--password-file", password.display());
    let mut cluster = setup
        .coordinator_flag("--log", "trace")
        .memserver_flag("--log", "trace")
        .compute_flag("--log", "trace")
        .start();
    fill(&connect(cluster.options()));
    for role in cluster.roles() {
        let metrics = get(&cluster.http(role), "/metrics").1;
        let arguments = fs::read_to_string(format!("/proc/{}/cmdline", cluster.process(role).pid())).unwrap();
        let pages = cluster.process(role).control_pages();
        assert!(role != Role::Memserver(0) || !pages.is_empty(), "the memory server has no control page");
        pages.iter().for_each(|page| assert_private(page));
        assert!(cluster.process(role).terminate().success());
        let shown = [metrics, arguments, cluster.process(role).log()];
        assert!(shown.iter().all(|text| !text.is_empty() && !text.contains(TOKEN)), "{shown:?}");
    }
    assert_private(&cluster.folder(Role::Coordinator));
    assert_private(&cluster.folder(Role::Memserver(0)));
    for role in ["coordinator", "memserver", "compute", "dev"] {
        let help =
            cluster.command().args([role, "--help"]).env("FARLEAF_REDIS_PASSWORD", TOKEN).output().unwrap();
        let help = String::from_utf8(help.stdout).unwrap();
        assert!(help.contains("--token-file") && !help.contains(TOKEN), "{help}");
    }
}
