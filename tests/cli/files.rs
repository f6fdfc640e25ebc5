//! `import` and `export`.

use std::collections::BTreeMap;
use std::fs;
use std::io::Read;
use std::process::Stdio;

use farleaf::{Attributes, Client, Durability, Item};
use farleaf_testkit::Spawned;

use crate::run::{Run, assert_has, cluster, farleaf};
use crate::support::FARLEAF;

#[test]
fn any_bytes_survive_an_export_and_an_import() {
    let cluster = cluster();
    let client = Client::from(cluster.connect());
    let awkward = ["", " ", "\"a\"", "=1+1", "\u{feff}", "a,b;c", "\r\n", "\\&", "key", "value", "sep=;"];
    let mut pairs: BTreeMap<_, _> = (0..=255).map(|byte| (vec![byte], vec![byte, b'x', byte])).collect();
    pairs.extend(awkward.map(|text| (text.into(), text.into())));
    pairs.insert(vec![0xff; 1024], (0..=255).cycle().take(100_000).collect());
    let pairs = Vec::from_iter(pairs);
    client.put_many(&pairs).unwrap();

    for flags in ["", "--header", "--format csv", "--format csv --header", "--delimiter ;", "--delimiter tab"]
    {
        let file = farleaf(&cluster, &format!("export {flags}")).bytes();
        let copy = client.create_bucket("copy").unwrap();
        farleaf(&cluster, &format!("import - --bucket copy {flags}")).with_input(file).text();
        assert!(copy.range(..).map(Result::unwrap).eq(pairs.iter().cloned()), "{flags}");
        client.drop_bucket("copy").unwrap();
    }
}

#[test]
fn an_export_is_of_one_moment() {
    let cluster = cluster();
    let client = Client::from(cluster.connect());
    let lines: String = (0..3000).map(|number| format!("{number:04}\t{:1000}\n", "old")).collect();
    farleaf(&cluster, "import -").with_input(&lines).text();

    // Once a byte has arrived, the export has its snapshot. It then blocks on the full pipe, long before it
    // reaches the last keys.
    let mut export = farleaf(&cluster, "export").stdout(Stdio::piped()).spawn().unwrap();
    let (mut output, mut exported) = (export.stdout.take().unwrap(), vec![0]);
    output.read_exact(&mut exported).unwrap();
    client.put_many(&[("2998", "new"), ("later", "new")]).unwrap();
    client.delete("2999").unwrap();
    output.read_to_end(&mut exported).unwrap();
    assert!(export.wait().unwrap().success() && exported == lines.as_bytes());
}

#[test]
fn an_export_says_what_it_leaves_out() {
    let cluster = cluster();
    let item = Item { value: &b"alice"[..], attributes: Attributes::new(0, Some(1 << 50)) };
    Client::from(cluster.connect()).put_item("session", item).unwrap();
    let output = farleaf(&cluster, "export").ends_with(0);
    assert_eq!(output.stdout, b"session\talice\n");
    assert_has(&String::from_utf8_lossy(&output.stderr), &["no types or deadlines", "1 of these keys"]);
}

#[test]
fn files_as_people_save_them_give_the_same_data() {
    let cluster = cluster();
    let utf16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>();
    let files = [
        ("notepad.txt", "", "\u{feff}café\t1,5\r\n\r\ntea\t2".into()),
        ("powershell.txt", "", utf16("\u{feff}café\t1,5\r\ntea\t2\r\n")),
        ("titled.tsv", "--header", "key\tvalue\ncafé\t1,5\ntea\t2\n\n".into()),
        ("plain.csv", "", "café,\"1,5\"\ntea,2\n".into()),
        ("EXCEL.CSV", "--header", "\u{feff}Drink;Price\r\ncafé;1,5\r\n;\r\ntea;2\r\n".into()),
        ("unnamed", "--format csv", "café;1,5\rtea;2".into()),
    ];
    for (name, flags, bytes) in files {
        let path = cluster.scratch().join(name);
        fs::write(&path, bytes).unwrap();
        farleaf(&cluster, &format!("bucket create {name}")).text();
        let output = farleaf(&cluster, &format!("import --bucket {name} {flags}")).arg(path).ends_with(0);
        assert_eq!(String::from_utf8_lossy(&output.stderr), "imported 2 records\n");
        assert_eq!(
            farleaf(&cluster, &format!("scan --bucket {name}")).text(),
            "café\t1,5\ntea\t2\n",
            "{name}"
        );
    }
}

#[test]
fn an_ambiguous_line_gets_a_message_with_the_flag_that_reads_it_as_meant() {
    let cluster = cluster();
    let path = cluster.scratch().join("sheet.tsv");
    for (file, status, message, flag, value) in [
        ("k\t\"x, y\"\n", 0, "quoting", "--format csv", "x, y"),
        ("k\t\"two\nlines\"\n", 2, "quoting", "--format csv", "two\nlines"),
        ("k\tC:\\temp\\new\n", 0, "escapes", "--no-escapes", "C:\\temp\\new"),
        ("k\tC:\\Users\\ada\n", 2, "escapes", "--no-escapes", "C:\\Users\\ada"),
        ("# note\nk\tv\n", 2, "comment", "--skip-comments", "v"),
        ("# note\t\nk\tw\n", 0, "comment", "--skip-comments", "w"),
    ] {
        fs::write(&path, file).unwrap();
        let output = farleaf(&cluster, "import").arg(&path).ends_with(status);
        assert_has(&String::from_utf8_lossy(&output.stderr), &["sheet.tsv: line 1: ", message, flag]);
        let output = farleaf(&cluster, &format!("import {flag}")).arg(&path).ends_with(0);
        assert_eq!(String::from_utf8_lossy(&output.stderr), "imported 1 record\n");
        assert_eq!(farleaf(&cluster, "get k").text(), value);
    }
    farleaf(&cluster, "import - --format csv --no-escapes").fails(2, &["--no-escapes is for"]);
}

#[test]
fn an_export_that_looks_like_a_spreadsheet_is_restored_exactly() {
    // As release 1 exports these records.
    const EXPORT: &str = "# note\t\na\t\"x, y\"\nhome\tC:\\temp\\new\npath\tC:\\\\Users\n";
    let records = [("# note", ""), ("a", "\"x, y\""), ("home", "C:\temp\new"), ("path", "C:\\Users")];
    let records = records.map(|(key, value)| (Vec::from(key), Vec::from(value)));
    let cluster = cluster();
    let client = Client::from(cluster.connect());
    let import = |name: &str, flags: &str| {
        let path = cluster.scratch().join(name);
        fs::write(&path, EXPORT).unwrap();
        let output = farleaf(&cluster, &format!("import {flags}")).arg(path).ends_with(0);
        String::from_utf8(output.stderr).unwrap()
    };
    for (name, flags, warnings) in
        [("dump", "", 3), ("dump.tsv", "", 3), ("dump.txt", "", 3), ("dump.csv", "--format lines", 1)]
    {
        let bucket = client.create_bucket(name).unwrap();
        let messages = import(name, &format!("--bucket {name} {flags}"));
        assert_eq!(messages.matches("warning: ").count(), warnings, "{messages}");
        assert_eq!(bucket.range(..).map(Result::unwrap).collect::<Vec<_>>(), records, "{name}");
        assert_eq!(farleaf(&cluster, &format!("export --bucket {name}")).text(), EXPORT);
    }
    // `export --delimiter tab` can write the same bytes for other records, so here only a warning is possible.
    assert_has(&import("dump.csv", ""), &["line 2 and 2 more", "--format lines"]);
}

#[test]
fn the_later_of_two_lines_wins() {
    let cluster = cluster();
    // Repeats within one batch, and across batches.
    let lines: String = (0..10_000).map(|number| format!("{}\t{number}\n", number % 3)).collect();
    farleaf(&cluster, "import -").with_input(lines).text();
    assert_eq!(farleaf(&cluster, "scan").text(), "0\t9999\n1\t9997\n2\t9998\n");
}

#[test]
fn a_bad_line_is_named_and_those_before_it_are_imported() {
    let cluster = cluster();
    let import = || farleaf(&cluster, "import -");
    import()
        .with_input("a\t1\n\nb\t2\nc,3\nd\t4\n")
        .fails(2, &["standard input: line 4: no tab", "imported 2 records"]);
    import().with_input(b"caf\xe9\t1\n").fails(2, &["line 1: byte 0xe9 is not UTF-8", "imported 0 records"]);
    import()
        .with_input(format!("a\t1\n{:1025}\t2\n", 'k'))
        .fails(2, &["line 2", "1024 bytes", "imported 1 record "]);
    assert_eq!(farleaf(&cluster, "scan").text(), "a\t1\nb\t2\n");
    farleaf(&cluster, "import - --format lines --delimiter tab").fails(2, &["--delimiter is for"]);
}

#[test]
fn a_full_cluster_ends_an_import_with_how_far_it_got() {
    let cluster = Spawned::setup(FARLEAF)
        .servers(1)
        .durability(Durability::None)
        .memserver_flag("--memory", "16MiB")
        .start();
    let lines: String = (0..20_000).map(|number| format!("{number:05}\t{:1000}\n", 'v')).collect();
    let output = farleaf(&cluster, "import -").with_input(&lines).fails(3, &["full"]);
    let message = String::from_utf8(output.stderr).unwrap().replace(',', "");
    let imported: usize =
        message.split("(imported ").nth(1).unwrap().split(' ').next().unwrap().parse().unwrap();
    assert_has(&message, &[&format!("lines {} to", imported + 1)]);
    let kept = farleaf(&cluster, &format!("scan --limit {imported}")).text();
    assert!(imported > 0 && kept.lines().eq(lines.lines().take(imported)));
}
