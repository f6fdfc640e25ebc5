//! Record files: as people save them, broken, endless and random.

use std::io::{self, Read};

use farleaf_text::{Ambiguity, Delimiter, Error, Format, Limits, Reader, Writer};
use fastrand::Rng;

type Pairs = Vec<(Vec<u8>, Vec<u8>)>;

const CSV: Format = Format::Csv(None);
const SMALL: Limits = Limits { key_bytes: 8, value_bytes: 16 };

fn read_all(mut reader: Reader<impl Read>) -> Result<Pairs, Error> {
    let mut pairs = Vec::new();
    while let Some(record) = reader.next_record()? {
        pairs.push((record.key.to_vec(), record.value.to_vec()));
    }
    Ok(pairs)
}

fn read(input: impl Read, format: Format) -> Result<Pairs, Error> {
    read_all(Reader::new(input, format, Limits::default()))
}

fn write(pairs: &Pairs, format: Format) -> String {
    let mut writer = Writer::new(Vec::new(), format);
    pairs.iter().for_each(|(key, value)| writer.write(key, value).unwrap());
    String::from_utf8(writer.finish().unwrap()).unwrap()
}

fn pairs(texts: &[(&str, &str)]) -> Pairs {
    texts.iter().map(|&(key, value)| (key.into(), value.into())).collect()
}

/// Hands over a few bytes at a time, so that every character and escape gets split.
struct ShortReads<'a>(&'a [u8], Rng);

impl Read for ShortReads<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        match self.1.usize(0..4) {
            0 => Err(io::ErrorKind::Interrupted.into()),
            count => self.0.read(&mut out[..count]),
        }
    }
}

fn awkward_bytes(rng: &mut Rng, pieces_max: usize) -> Vec<u8> {
    let words = ["\u{feff}", "é", "😀", "\u{85}", "\r\n", "\\x41", "\\&", "sep=", "farleaf:escaped"];
    let mut bytes = Vec::new();
    for _ in 0..rng.usize(..=pieces_max) {
        match rng.u8(..8) {
            0 => bytes.push(rng.u8(..)),
            1 => bytes.extend(rng.choice(words).unwrap().bytes()),
            _ => bytes.push(*rng.choice(b"ab1 \t\n\r\\\",;=-").unwrap()),
        }
    }
    bytes
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

#[test]
fn any_bytes_survive_in_every_format_and_encoding() {
    for seed in 0..3000 {
        let rng = &mut Rng::with_seed(seed);
        let records = (0..rng.u8(..4)).map(|_| (awkward_bytes(rng, 3), awkward_bytes(rng, 5))).collect();
        let delimiter = rng.choice([Delimiter::Comma, Delimiter::Semicolon, Delimiter::Tab]);
        for (written, format) in [(Format::Lines, Format::Lines), (Format::Csv(delimiter), CSV)] {
            let text = write(&records, written);
            let marked = format!("\u{feff}{text}");
            let (little, big) = (utf16(&marked, u16::to_le_bytes), utf16(&marked, u16::to_be_bytes));
            for file in [text.as_bytes(), marked.as_bytes(), &little, &big] {
                let got = read(ShortReads(file, rng.fork()), format);
                assert_eq!(got.as_ref().ok(), Some(&records), "seed {seed}: {text:?} gave {got:?}");
            }
        }
    }
}

#[test]
fn files_as_people_save_them_give_the_same_records() {
    let expected = pairs(&[("ab", "café"), ("c", ""), ("d", "😀")]);
    for (format, separator) in [(Format::Lines, "\t"), (CSV, ","), (CSV, ";"), (CSV, "\t")] {
        for layout in ["ab|café\nc|\nd|😀", "\n \nab|café||\n|\n\n\u{feff}c|\n||\nd|😀\n\n"] {
            for newline in ["\n", "\r\n", "\r", "\r\r\n"] {
                let text = layout.replace('|', separator).replace('\n', newline);
                for file in
                    [text.clone().into(), utf16(&text, u16::to_le_bytes), utf16(&text, u16::to_be_bytes)]
                {
                    assert_eq!(read(&file[..], format).unwrap(), expected, "{text:?}");
                }
            }
        }
    }
}

#[test]
fn spreadsheet_csv_is_read_literally() {
    let file = "sep=;\r\nkey;value\r\nC:\\temp\\new;1,5\r\n\"say \"\"hi\"\"\";\"a\nb\"\r\n5\" disk;\\x41\r\n";
    let got = read_all(Reader::new(file.as_bytes(), CSV, Limits::default()).header(true)).unwrap();
    assert_eq!(got, pairs(&[("C:\\temp\\new", "1,5"), ("say \"hi\"", "a\nb"), ("5\" disk", "\\x41")]));
    assert_eq!(read(&b"a;1,5\nb;2\n"[..], CSV).unwrap(), pairs(&[("a", "1,5"), ("b", "2")]));
}

#[test]
fn written_csv_holds_no_formula() {
    let text = write(&pairs(&[("a", "=1+1"), ("@b", "c"), ("d", "-1.5")]), CSV);
    assert_eq!(text, "a,\\x3d1+1,farleaf:escaped\n\\x40b,c,farleaf:escaped\nd,-1.5\n");
}

#[test]
fn csv_agrees_with_the_csv_crate() {
    for seed in 0..1000 {
        let rng = &mut Rng::with_seed(seed);
        let mut text =
            || [b'k'].into_iter().chain((0..6).map(|_| *rng.choice(b"a ,;\"\\\n\t").unwrap())).collect();
        let records: Pairs = (0..3).map(|_| (text(), text())).collect();

        let mut theirs = csv::Writer::from_writer(Vec::new());
        records.iter().for_each(|(key, value)| theirs.write_record([key, value]).unwrap());
        let file = theirs.into_inner().unwrap();
        assert_eq!(read(&file[..], Format::Csv(Some(Delimiter::Comma))).unwrap(), records);

        let ours = write(&records, CSV);
        let rows =
            csv::ReaderBuilder::new().has_headers(false).from_reader(ours.as_bytes()).into_byte_records();
        let got: Pairs = rows.map(Result::unwrap).map(|row| (row[0].to_vec(), row[1].to_vec())).collect();
        assert_eq!(got, records);
    }
}

#[test]
fn errors_name_the_line_and_the_cause() {
    let cases: &[(Format, &[u8], &str)] = &[
        (Format::Lines, b"a\tb\r\n\r\nc\n", "line 3: no tab"),
        (Format::Lines, b"a\tb\rc\td\te\n", "line 2: more than two columns"),
        (Format::Lines, b"a\tC:\\Users\n", "line 1: a backslash must"),
        (Format::Lines, b"a\t\\x4\n", "line 1: a backslash must"),
        (Format::Lines, b"a\tb\r\n\xe9t\xe9\tc\n", "line 2: byte 0xe9 is not UTF-8"),
        (Format::Lines, b"a\tb\nc\t\xc3", "line 2: byte 0xc3 is not UTF-8"),
        (Format::Lines, b"a\tb\nc\0\td", "line 2: a NUL byte"),
        (Format::Lines, b"\xff\xfea\0\t\0\n\0b", "line 2: the UTF-16 text is damaged"),
        (Format::Lines, b"\xff\xfe\0\0a\0\0\0", "line 1: the file is UTF-32"),
        (CSV, b"a,\"b\r\nb\"\r\nc\n", "line 3: no comma"),
        (CSV, b"a;b\nc;d;e\n", "line 2: more than two columns"),
        (CSV, b"a,b\nc,\"d\ne,f\n", "line 2: a double quote is opened"),
        (CSV, b"a,\"b\"c\n", "line 1: text outside"),
        (CSV, b"a, \"b\"\n", "line 1: text outside"),
        (CSV, b"a;1,5\nb;2,5\n", "line 1: more than one of"),
        (CSV, b"a,b\nc,caf\xe9\n", "line 2: byte 0xe9 is not UTF-8"),
    ];
    for &(format, file, expected) in cases {
        let message = read(file, format).unwrap_err().to_string();
        assert!(message.starts_with(expected), "{message:?} should start with {expected:?}");
    }
}

#[test]
fn a_header_that_warns_of_a_misreading_is_refused() {
    let cases = [
        ("Report,\nname,town\na,b", "line 1: the header does not name"),
        ("who,what\nkey,value\na,b", "line 2: this looks like the header"),
        ("key, value\na, b", "line 1: the header has a space"),
        ("Value,Key\nb,a", "line 1: the header puts the value"),
    ];
    let read = |file: &str| read_all(Reader::new(file.as_bytes(), CSV, SMALL).header(true));
    for (file, expected) in cases {
        let message = read(file).unwrap_err().to_string();
        assert!(message.starts_with(expected), "{message}");
    }
    assert_eq!(read("key,value\nkey,value").unwrap(), pairs(&[("key", "value")]));
}

#[test]
fn quotes_in_lines_are_data_unless_a_spreadsheet_added_them() {
    for line in ["\"a\"\t\"b\"", "a\t\"say \"\"hi\"\"\"", "\"5\"\" disk\"\tb"] {
        let message = read(line.as_bytes(), Format::Lines).unwrap_err().to_string();
        assert!(message.contains("read the file as CSV"), "{message}");
    }
    assert_eq!(read(&b"a\t\"b\" or \"c\""[..], Format::Lines).unwrap(), pairs(&[("a", "\"b\" or \"c\"")]));
    let records = pairs(&[("\"a\"", "\"b\""), ("c", "\"d\""), ("e", "\"\"\"\""), ("", "\"f\"\"\"")]);
    assert_eq!(read(write(&records, Format::Lines).as_bytes(), Format::Lines).unwrap(), records);
}

/// Each warning as its kind, its first line and its number of lines.
fn warnings(mut reader: Reader<impl Read>) -> Vec<(Ambiguity, u64, u64)> {
    while reader.next_record().unwrap().is_some() {}
    reader.warnings().iter().map(|warning| (warning.ambiguity, warning.first_line, warning.lines)).collect()
}

#[test]
fn a_line_with_two_meanings_gets_a_warning_and_no_other_line_does() {
    use Ambiguity::{Comment, Escapes, Quotes, TabSeparatedCsv};
    let cases: &[(Format, &str, &[_])] = &[
        (Format::Lines, "a\tb\nc\t\"x, y\"\n\"d;e\"\tf\ng\t\"\"\n", &[(Quotes, 2, 3)]),
        (Format::Lines, "a\t\"a cell of\ntwo\tlines\"\n", &[(Quotes, 1, 1)]),
        (Format::Lines, "a\t\"C:\\temp, \"\"new\"\"\"\n", &[(Quotes, 1, 1), (Escapes, 1, 1)]),
        (Format::Lines, "\na\tC:\\temp\nb\t\\\\nas\\x86\nc\t\\x22d\"\n", &[(Escapes, 2, 3)]),
        (Format::Lines, "# note\t\n#a\tb\n", &[(Comment, 1, 2)]),
        (Format::Lines, "a\t5\" disk\nb\t\"c\" or \"d\"\ne#\t#f\ng\t{\"h\": \"i\"}\n", &[]),
        (CSV, "# a, b\nc,d\n", &[(Comment, 1, 1)]),
        (CSV, "a\tb\nc\td\\n\ne\t\"f\"\n", &[(TabSeparatedCsv, 2, 2)]),
        (CSV, "\"#a\",\"b\n#c\"\nd,C:\\temp\n", &[]),
        (Format::Csv(Some(Delimiter::Tab)), "c\td\\n\ne\t\"f\"\n", &[]),
    ];
    for &(format, file, expected) in cases {
        assert_eq!(warnings(Reader::new(file.as_bytes(), format, Limits::default())), expected, "{file:?}");
    }
    // The comment takes the header's place, so the real header would be imported.
    let reader = Reader::new(&b"# a,b\nname,town\n"[..], CSV, SMALL).header(true);
    assert_eq!(warnings(reader), [(Comment, 1, 1)]);
}

#[test]
fn without_escapes_lines_are_read_as_typed() {
    let file = "C:\\temp\\new\tC:\\Users\\\n\\&\t\n\"a\"\t\"b\"\n";
    let reader = || Reader::new(file.as_bytes(), Format::Lines, Limits::default()).escapes(false);
    let expected = pairs(&[("C:\\temp\\new", "C:\\Users\\"), ("\\&", ""), ("\"a\"", "\"b\"")]);
    assert_eq!(read_all(reader()).unwrap(), expected);
    assert_eq!(warnings(reader()), [(Ambiguity::Quotes, 3, 1)]);
}

#[test]
fn comments_are_named_or_skipped() {
    for (format, file) in [
        (Format::Lines, "# note\r\nkey\tvalue\r\n#\r\na\t#b\r\n# last"),
        (Format::Lines, "\u{feff}# from C:\\Users, \"quoted\nkey\tvalue\na\t#b\n"),
        (Format::Lines, "#\tthree\tcolumns\nkey\tvalue\na\t#b\n"),
        (CSV, "# one, two, three\nkey;value\na;#b\n"),
        (CSV, "# note\nsep=;\nkey;value\na;#b\n"),
        (CSV, "# note\nkey;value, or so\n# one, two\na;#b\n"),
    ] {
        let reader = || Reader::new(file.as_bytes(), format, Limits::default()).header(true);
        let message = read_all(reader()).unwrap_err().to_string();
        assert!(message.starts_with("line 1: this looks like a comment"), "{file:?}: {message}");
        assert_eq!(read_all(reader().skip_comments(true)).unwrap(), pairs(&[("a", "#b")]), "{file:?}");
    }
    let reader = Reader::new(&b"a,\"b\n# c\"\n\"#d\",e\n"[..], CSV, SMALL).skip_comments(true);
    assert_eq!(read_all(reader).unwrap(), pairs(&[("a", "b\n# c"), ("#d", "e")]));
}

#[test]
fn limits_are_exact_and_count_unescaped_bytes() {
    for format in [Format::Lines, CSV] {
        for byte in [b'a', b'\\', b'"', b'\n', 0xff] {
            let attempt = |key, value| {
                let file = write(&vec![(vec![byte; key], vec![byte; value])], format);
                read_all(Reader::new(file.as_bytes(), format, SMALL)).map_err(|error| error.to_string())
            };
            assert_eq!(attempt(8, 16), Ok(vec![(vec![byte; 8], vec![byte; 16])]));
            assert_eq!(attempt(9, 16).unwrap_err(), "line 1: the key is longer than the limit of 8 bytes");
            assert_eq!(attempt(8, 17).unwrap_err(), "line 1: the value is longer than the limit of 16 bytes");
        }
    }
}

#[test]
fn an_endless_line_is_refused() {
    let refused = |format, start: &str, byte| {
        read_all(Reader::new(start.as_bytes().chain(io::repeat(byte)), format, SMALL)).is_err()
    };
    for byte in *b"a \\\"\t,\0" {
        assert!(["", "k\t"].iter().all(|start| refused(Format::Lines, start, byte)));
        assert!(["", "k,", "k,\"", "k,v,"].iter().all(|start| refused(CSV, start, byte)));
    }
    assert!(refused(CSV, "k,\"", b'\n'));
}

#[test]
fn fuzz_garbage_reads_the_same_however_it_arrives() {
    let (mut accepted, mut refused) = (0, 0);
    for seed in 0..5000 {
        let rng = &mut Rng::with_seed(seed);
        let file = awkward_bytes(rng, 12);
        for format in [Format::Lines, CSV] {
            let whole = read_all(Reader::new(&file[..], format, SMALL)).map_err(|error| error.to_string());
            let split = read_all(Reader::new(ShortReads(&file, rng.fork()), format, SMALL));
            assert_eq!(whole, split.map_err(|error| error.to_string()), "seed {seed}");
            accepted += usize::from(whole.as_ref().is_ok_and(|records| !records.is_empty()));
            refused += usize::from(whole.is_err());
        }
    }
    assert!(accepted > 100 && refused > 100, "{accepted} accepted, {refused} refused");
}
