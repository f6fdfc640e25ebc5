//! A torn tail is cut off. Any other damage makes a server refuse to start, name the file and change nothing.

use std::fs;

use farleaf_chaos::copy_folder;
use farleaf_common::journal::FORMAT_VERSION;
use farleaf_testkit::{Role, Spawned};

use crate::sample;
use crate::support::*;

const HEADER_BYTES: usize = 40;
const FRAME_HEADER_BYTES: usize = 32;

#[track_caller]
pub fn assert_refuses(cluster: &mut Spawned, role: Role, file: &str, words: &str, case: &str) {
    let (folder, case) = (cluster.folder(role), format!("{role:?}, {file}, {case}"));
    let before = files(&folder);
    cluster.launch(role);
    let (status, output) = cluster.await_start(role).expect_err(&case);
    assert_eq!(status.code(), Some(3), "{case}: {output}");
    assert!(
        output.contains(folder.join(file).to_str().unwrap()) && output.contains(words),
        "{case}: {output}"
    );
    assert!(files(&folder) == before, "{case}: the folder has changed");
}

/// The ways to damage a file: a description, the file's new contents or `None` to remove it, and words that
/// the refusal must have.
fn damages(name: &str, whole: &[u8], foreign: &[u8]) -> Vec<(&'static str, Option<Vec<u8>>, &'static str)> {
    let with = |at: usize, new: &[u8]| Some([&whole[..at], new, &whole[at + new.len()..]].concat());
    let flip = |at: usize| with(at, &[whole[at] ^ 1]);
    let mut damages = vec![
        ("missing", None, "missing"),
        ("empty", Some(Vec::new()), "cut short"),
        ("cut in its header", Some(whole[..HEADER_BYTES - 1].to_vec()), "cut short"),
        ("all zeros", Some(vec![0; whole.len()]), "damaged"),
        ("a bit of its identity", flip(20), "damaged"),
        ("a newer version", with(8, &(FORMAT_VERSION + 1).to_le_bytes()), "run a newer release"),
        ("the first bit after its header", flip(HEADER_BYTES), "damaged"),
        ("another cluster's", Some(foreign.to_vec()), "cluster"),
    ];
    if name.starts_with("wal-") {
        damages.push(("a bit of its first frame", flip(HEADER_BYTES + FRAME_HEADER_BYTES), "damaged"));
        damages.push(("a hole", with(HEADER_BYTES, &[0; 48]), "damaged"));
    } else {
        damages.push(("a bit in the middle", flip(whole.len() / 2), "damaged"));
        damages.push(("its last bit", flip(whole.len() - 1), "damaged"));
        damages.push(("cut short", Some(whole[..whole.len() - 8].to_vec()), "damaged"));
        damages.push(("too long", Some([whole, &[0; 8]].concat()), "damaged"));
    }
    damages
}

#[test]
fn damage_to_any_file_is_refused() {
    let (mut cluster, other) = (sample::write(), sample::write());
    for role in [Role::Coordinator, Role::Memserver(0)] {
        let (folder, others) = (cluster.folder(role), files(&other.folder(role)));
        // A server that started would remove this orphan, so it shows that a refusal changes nothing.
        fs::write(folder.join("region-00009-99999999"), "an orphan").unwrap();
        let needed =
            files(&folder).into_iter().filter(|(name, _)| is_needed(name) && !name.ends_with("99999999"));
        for (name, whole) in needed {
            let (path, foreign) =
                (folder.join(&name), others.iter().find(|(other, _)| other[..4] == name[..4]).unwrap().1);
            for (case, damaged, words) in damages(&name, &whole, foreign) {
                damaged.map_or_else(|| fs::remove_file(&path), |bytes| fs::write(&path, bytes)).unwrap();
                // A coordinator believes its manifest, so with another cluster's manifest it names the log as
                // the wrong file.
                let blames_the_log =
                    (role, &*name, case) == (Role::Coordinator, "MANIFEST", "another cluster's");
                let (named, words) = if blames_the_log { ("wal-", "") } else { (&*name, words) };
                assert_refuses(&mut cluster, role, named, words, case);
            }
            fs::write(&path, whole).unwrap();
        }
        cluster.restart(role);
        assert!(!folder.join("region-00009-99999999").exists());
    }

    let (role, kept) = (Role::Memserver(1), cluster.scratch().join("kept"));
    fs::rename(cluster.folder(role), &kept).unwrap();
    for (source, words, case) in [
        (other.folder(role), "belongs to cluster", "another cluster's folder"),
        (other.folder(Role::Coordinator), "check --dir", "a coordinator's folder"),
        (tempfile::tempdir_in(other.scratch()).unwrap().keep(), "is missing", "an empty folder"),
    ] {
        copy_folder(&source, &cluster.folder(role)).unwrap();
        assert_refuses(&mut cluster, role, "MANIFEST", words, case);
    }
    copy_folder(&kept, &cluster.folder(role)).unwrap();
    cluster.restart(role);
    sample::assert_whole(&connect(&cluster));
}

#[test]
fn a_torn_tail_is_cut_off_and_logged() {
    let mut cluster = sample::sample_setup().servers(1).start();
    let client = connect(&cluster);
    client.create_bucket("whole").unwrap();
    client.put("whole", "value").unwrap();
    let segments = cluster
        .roles()
        .into_iter()
        .map(|role| (role, cluster.folder(role).join(last_segment(&cluster.folder(role)))));
    let segments: Vec<_> = segments.collect();
    let whole_bytes = fs::metadata(&segments[1].1).unwrap().len() as usize;
    let synced = cluster.folder(Role::Memserver(0)).join("SYNCED");
    let before_the_sync = fs::read(&synced).unwrap();
    client.put("torn", bytes(0, 1000)).unwrap();
    cluster.kill_all();
    drop(client);

    // The power fails during a sync: the coordinator's frame is a mere beginning, and the memory server's has no end.
    fs::write(synced, before_the_sync).unwrap();
    let log = fs::read(&segments[0].1).unwrap();
    fs::write(&segments[0].1, [&log, &log[HEADER_BYTES..HEADER_BYTES + 20]].concat()).unwrap();
    fs::write(&segments[1].1, &fs::read(&segments[1].1).unwrap()[..whole_bytes + 500]).unwrap();
    cluster.restart_all();
    for (role, segment) in segments {
        let output = cluster.process(role).log();
        let says_so =
            |line: &str| line.contains("cutting a torn") && line.contains(segment.to_str().unwrap());
        assert!(output.lines().any(says_so), "{output}");
    }
    let client = connect(&cluster);
    assert_eq!(client.bucket_names().unwrap(), ["whole"]);
    client.put("later", "value").unwrap();
    cluster.restart_all();
    assert_holds(&connect(&cluster), &["whole", "later"].map(|key| (key.into(), "value".into())).into());
    assert_sound(&client);
}
