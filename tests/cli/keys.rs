//! `put`, `get`, `del`, `scan` and `bucket`.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader};
use std::os::unix::ffi::OsStrExt;
use std::process::Stdio;

use crate::run::{Run, cluster, farleaf};

#[test]
fn keys_and_values_are_any_bytes() {
    let cluster = cluster();
    let (key, value) = (OsStr::from_bytes(b"\xff\tkey"), OsStr::from_bytes(b"two\nlines\\\xfe"));
    assert_eq!(farleaf(&cluster, "put").args([key, value]).text(), "");
    assert_eq!(farleaf(&cluster, "get").arg(key).bytes(), value.as_bytes());
    farleaf(&cluster, "put").args(["", ""]).text();
    assert_eq!(farleaf(&cluster, "get").arg("").text(), "");
    farleaf(&cluster, "put -1 -2.5").text();
    farleaf(&cluster, "put -- --file --json").text();
    assert_eq!(
        farleaf(&cluster, "scan").text(),
        "\\&\t\n--file\t--json\n-1\t-2.5\n\\xff\\tkey\ttwo\\nlines\\\\\\xfe\n"
    );

    farleaf(&cluster, "del").arg(key).text();
    for command in ["get", "del"] {
        let output = farleaf(&cluster, command).arg(key).fails(1, &[r#"there is no key "\xff\tkey""#]);
        assert_eq!(output.stdout, b"");
    }
}

#[test]
fn a_value_comes_from_a_file_or_standard_input() {
    let cluster = cluster();
    let (path, value) = (cluster.scratch().join("value"), Vec::from_iter((0..=255).cycle().take(3_000_001)));
    fs::write(&path, &value).unwrap();
    farleaf(&cluster, "put large --file").arg(&path).text();
    assert!(farleaf(&cluster, "get large").bytes() == value);
    farleaf(&cluster, "put small --file -").with_input("\0\n").text();
    assert_eq!(farleaf(&cluster, "get small").text(), "\0\n");

    File::create(&path).unwrap().set_len((512 << 20) + 1).unwrap();
    farleaf(&cluster, "put large --file").arg(&path).fails(2, &["longer than the limit of 512.0 MiB"]);
    farleaf(&cluster, "put large --file no-such-file").fails(2, &["cannot open no-such-file"]);
    farleaf(&cluster, "put large --file .").fails(2, &["cannot open .", "directory"]);
    farleaf(&cluster, "put large").fails(2, &["<VALUE>"]);
    farleaf(&cluster, "put large value --file -").fails(2, &["cannot be used with"]);
}

#[test]
fn a_long_key_is_refused_with_the_limit_and_the_fix() {
    let cluster = cluster();
    farleaf(&cluster, "put").args(["k".repeat(1024), "v".into()]).text();
    let long = "k".repeat(1025);
    for line in [format!("put {long} v"), format!("get {long}"), format!("del {long}")] {
        farleaf(&cluster, &line).fails(2, &["1025 bytes", "limit is 1024", "shorten it"]);
    }
}

#[test]
fn scan_takes_the_keys_that_all_its_flags_allow() {
    let cluster = cluster();
    farleaf(&cluster, "import -").with_input("a\t.\nb\t.\nb1\t.\nb2\t.\nc\t.\n").text();
    for (flags, keys) in [
        ("", "a b b1 b2 c"),
        ("--prefix b", "b b1 b2"),
        ("--from b1", "b1 b2 c"),
        ("--to b1", "a b"),
        ("--prefix b --from b1 --to z", "b1 b2"),
        ("--from c --to a", ""),
        ("--limit 2", "a b"),
        ("--limit 0", ""),
        ("--reverse --from b --to c --limit 2", "b2 b1"),
    ] {
        let lines = farleaf(&cluster, &format!("scan {flags}")).text();
        assert_eq!(lines.replace("\t.\n", " ").trim_end(), keys, "{flags}");
    }
}

#[test]
fn a_reader_that_leaves_is_no_error_but_a_full_disk_is() {
    let cluster = cluster();
    // Far more than a pipe holds.
    let lines: String = (0..1000).map(|number| format!("{number:04}\t{:1000}\n", 'v')).collect();
    farleaf(&cluster, "import -").with_input(lines).text();
    for line in ["scan", "export"] {
        let mut child =
            farleaf(&cluster, line).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let first = BufReader::new(child.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        let output = child.wait_with_output().unwrap();
        assert_eq!((&first[..6], output.status.code(), &*output.stderr), ("0000\tv", Some(0), &b""[..]));
    }
    for line in ["scan --limit 1", "export", "get 0000", "status", "check"] {
        let (_, unread) = io::pipe().unwrap();
        assert_eq!(farleaf(&cluster, line).stdout(unread).ends_with(0).stderr, b"");
        farleaf(&cluster, line).stdout(File::create("/dev/full").unwrap()).fails(3, &["No space left"]);
    }
}

#[test]
fn buckets_keep_their_keys_apart() {
    let cluster = cluster();
    farleaf(&cluster, "bucket create plums --timeout 1m").text();
    farleaf(&cluster, "bucket --timeout 1m create pears").text();
    farleaf(&cluster, "bucket create pears").fails(3, &["exists already"]);
    farleaf(&cluster, "bucket create").arg("two\nlines").fails(2, &["control characters"]);
    assert_eq!(farleaf(&cluster, "bucket list").text(), "pears\nplums\n");

    farleaf(&cluster, "put colour green --bucket pears").text();
    assert_eq!(farleaf(&cluster, "get colour").env("FARLEAF_BUCKET", "pears").text(), "green");
    farleaf(&cluster, "get colour").fails(1, &["no key"]);

    farleaf(&cluster, "bucket drop pears").text();
    farleaf(&cluster, "get colour --bucket pears").fails(1, &[r#"no bucket "pears""#]);
    farleaf(&cluster, "bucket drop pears").fails(1, &["pears"]);
    assert_eq!(farleaf(&cluster, "bucket list").text(), "plums\n");
}
