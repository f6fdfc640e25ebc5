//! How fast requests are parsed.

use std::hint::black_box;

use criterion::{Criterion, Throughput};
use farleaf_resp::protocol::{Limits, Parser};

const PIPELINE: usize = 16;

fn main() {
    let set = format!("*3\r\n$3\r\nSET\r\n$16\r\nkey:000000123456\r\n$100\r\n{}\r\n", "x".repeat(100));
    let requests = [
        ("get", "*2\r\n$3\r\nGET\r\n$16\r\nkey:000000123456\r\n"),
        ("set", &set),
        ("inline", "GET key:000000123456\r\n"),
    ];
    let mut criterion = Criterion::default().configure_from_args();
    let mut group = criterion.benchmark_group("parse");
    group.throughput(Throughput::Elements(PIPELINE as u64));
    for (name, request) in requests {
        let (input, mut parser) = (request.repeat(PIPELINE), Parser::default());
        group.bench_function(name, |bencher| {
            bencher.iter(|| {
                let mut rest = black_box(input.as_bytes());
                while let Some((args, bytes)) = parser.parse(rest, Limits::Authenticated).unwrap() {
                    black_box(args);
                    rest = &rest[bytes..];
                }
            });
        });
    }
    group.finish();
}
