//! Seeded fuzzing of the request parser.

use farleaf_resp::protocol::{Limits, Parser, ProtocolError};
use fastrand::Rng;

type Request = Vec<Vec<u8>>;

/// Every request in `input`, and the error that ended them. The input arrives in parts of `part_bytes()`.
fn parse_all(
    input: &[u8],
    limits: Limits,
    mut part_bytes: impl FnMut() -> usize,
) -> (Vec<Request>, Option<ProtocolError>) {
    let (mut parser, mut requests, mut start, mut end) = (Parser::default(), Vec::new(), 0, 0);
    loop {
        match parser.parse(&input[start..end], limits) {
            Ok(Some((args, bytes))) => {
                assert!(bytes > 0);
                requests.push(args.from(0).map(<[u8]>::to_vec).collect());
                start += bytes;
            }
            Ok(None) if end == input.len() => return (requests, None),
            Ok(None) => end = input.len().min(end + part_bytes()),
            Err(error) => return (requests, Some(error)),
        }
    }
}

fn tricky_byte(rng: &mut Rng) -> u8 {
    if rng.bool() { rng.u8(..) } else { *rng.choice(b"*$\r\n\"'\\x-019 ").unwrap() }
}

fn random_requests(rng: &mut Rng) -> (Vec<Request>, Vec<u8>) {
    let argument = |rng: &mut Rng| (0..rng.usize(..20)).map(|_| tricky_byte(rng)).collect();
    let requests: Vec<Request> =
        (0..rng.usize(1..6)).map(|_| (0..rng.usize(..14)).map(|_| argument(rng)).collect()).collect();
    let mut input = Vec::new();
    for request in &requests {
        if rng.bool() {
            request.iter().for_each(|arg| input.extend(format!("\"{}\" ", arg.escape_ascii()).bytes()));
            input.extend(if rng.bool() { "\r\n" } else { "\n" }.bytes());
        } else {
            input.extend(format!("*{}\r\n", request.len()).bytes());
            request.iter().for_each(|arg| {
                input.extend([format!("${}\r\n", arg.len()).as_bytes(), arg, b"\r\n"].concat())
            });
        }
    }
    (requests, input)
}

#[test]
fn fuzz_requests_come_out_as_they_went_in_however_they_are_cut_up() {
    for seed in 0..5000 {
        let mut rng = Rng::with_seed(seed);
        let (requests, input) = random_requests(&mut rng);
        assert_eq!(
            parse_all(&input, Limits::Authenticated, || rng.usize(1..30)),
            (requests, None),
            "seed {seed}"
        );
    }
}

#[test]
fn fuzz_damaged_input_gives_the_same_result_whole_and_byte_by_byte() {
    let mut errors = std::collections::BTreeSet::new();
    for seed in 0..20_000 {
        let mut rng = Rng::with_seed(seed);
        let (_, mut input) = random_requests(&mut rng);
        for _ in 0..rng.usize(1..4) {
            let at = rng.usize(..=input.len());
            let (end, bytes) = (input.len().min(at + rng.usize(..3)), rng.usize(..3));
            input.splice(at..end, (0..bytes).map(|_| tricky_byte(&mut rng)));
        }
        let limits = if rng.bool() { Limits::Authenticated } else { Limits::Unauthenticated };
        let whole = parse_all(&input, limits, || input.len());
        assert_eq!(parse_all(&input, limits, || 1), whole, "seed {seed}");
        if let Some(ProtocolError::Malformed(what)) = whole.1 {
            errors.insert(what);
        }
    }
    assert!(errors.len() >= 5, "the damage led only to {errors:?}");
}

#[test]
fn an_endless_line_is_refused_even_if_it_trickles() {
    for start in ["", "*", "*1\r\n$"] {
        let input = [start.as_bytes(), &[b'1'; 70_000]].concat();
        let (_, error) = parse_all(&input, Limits::Authenticated, || 1);
        assert!(error.unwrap().to_string().contains("too big"));
    }
}
