//! The syntax of Java properties files.

use std::io;

use farleaf_text::read_properties;

fn read(file: &[u8]) -> Vec<String> {
    let properties = read_properties(file).unwrap();
    properties.iter().map(|found| format!("{} {}|{}", found.line, found.name, found.value)).collect()
}

#[test]
fn every_separator_comment_and_escape() {
    let file = b"\xef\xbb\xbfa=1\r\n # caf\xe9 \\\nb : 2 \r! c\nd 3\ne\nf=4\\\n  5\ng\\=h=\\u0041\\t=\ni=\\";
    assert_eq!(read(file), ["1 a|1", "3 b|2", "5 d|3", "6 e|", "7 f|45", "9 g=h|A\t=", "10 i|"]);
}

#[test]
fn faults_are_named() {
    let message = read_properties(&b"\na=\\u12"[..]).unwrap_err().to_string();
    assert!(message.starts_with("line 2: \\u must"), "{message}");
    for byte in *b"a\n" {
        let message = read_properties(io::repeat(byte)).unwrap_err().to_string();
        assert!(message.contains("longer than the limit"), "{message}");
    }
}

#[test]
fn fuzz_garbage_is_read_or_refused_on_one_of_its_lines() {
    let mut rng = fastrand::Rng::with_seed(1);
    let (mut read, mut refused) = (0, 0);
    for _ in 0..3000 {
        let file: Vec<u8> = (0..16).map(|_| *rng.choice(b"au0=: \\\\#\n\xc3\xa9").unwrap()).collect();
        let lines = 1..=file.split(|&byte| byte == b'\n').count() as u64;
        match read_properties(&file[..]) {
            Ok(properties) => {
                assert!(properties.iter().all(|found| lines.contains(&found.line)));
                read += properties.len();
            }
            Err(error) => {
                assert!(lines.contains(&error.line));
                refused += 1;
            }
        }
    }
    assert!(read > 100 && refused > 100, "{read} properties read, {refused} files refused");
}
