//! Hashes and sorted sets, byte for byte as format version 1 stores them. Every later release must read these.

use farleaf::nonblocking::block_on;
use farleaf::{Attributes, Item};
use farleaf_compute::engine::Engine;

use crate::support::{hidden_bucket, serve};

type Parts<'a> = &'a [&'a [u8]];

const ONE_AND_A_HALF: &[u8] = b"\xbf\xf8\0\0\0\0\0\0";
const MINUS_TWO: &[u8] = b"\x3f\xff\xff\xff\xff\xff\xff\xff";
/// The SHA-256 of a thousand `x`.
const DIGEST: [u128; 2] = [0x44f8354494a5ba03ba1792a8d3e9c534, 0xc47a9181980fde7a3f44b06ef2ae7c7f];

#[test]
fn collections_of_version_1_are_read_and_changed() {
    let (cluster, server) = serve(|_| {});
    let (library, long) = (cluster.connect(), "x".repeat(1000));
    let (hash, set, digest) = (&[1; 16][..], &[2; 16][..], DIGEST.map(u128::to_be_bytes).concat());
    let heads: [(_, _, Parts); 4] = [
        ("small-hash", 61, &[b"\0\x02", b"\x01b\x03two", b"\x01a\x03one"]),
        ("small-set", 62, &[b"\0\x02", b"\x01a\x08", ONE_AND_A_HALF, b"\x01b\x08", MINUS_TWO]),
        ("large-hash", 61, &[b"\x01", hash, b"\x02\x07"]),
        ("large-set", 62, &[b"\x01", set, b"\x02\x07"]),
    ];
    for (key, tag, parts) in heads {
        let item = Item { value: &parts.concat()[..], attributes: Attributes::new(tag, None) };
        block_on(Engine::from(library.clone()).default_bucket().put(key.as_bytes(), item)).unwrap();
    }
    let rows: [(Parts, Parts); 8] = [
        (&[b"o", hash], &[b"\0large-hash"]),
        (&[b"e", hash, b"na"], &[b"one"]),
        (&[b"e", hash, b"n", &long.as_bytes()[..960], &digest], &[b"\xe8\x03\0\0", long.as_bytes(), b"two"]),
        (&[b"o", set], &[b"\0large-set"]),
        (&[b"e", set, b"na"], &[ONE_AND_A_HALF]),
        (&[b"e", set, b"nb"], &[MINUS_TWO]),
        (&[b"e", set, b"r", ONE_AND_A_HALF, b"a"], &[]),
        (&[b"e", set, b"r", MINUS_TWO, b"b"], &[]),
    ];
    let hidden = hidden_bucket(&library).unwrap();
    for (key, value) in rows {
        block_on(hidden.put(&key.concat(), Item::plain(&value.concat()))).unwrap();
    }

    let mut client = server.connect();
    assert_eq!(client.ask("HGETALL small-hash").texts(), ["b", "two", "a", "one"]);
    assert_eq!(client.ask("HGETALL large-hash").texts(), ["a", "one", &long, "two"]);
    assert_eq!(client.ask(&format!("HGET large-hash {long}")).text(), "two");
    for key in ["small-set", "large-set"] {
        assert_eq!(client.ask(&format!("ZRANGE {key} 0 -1 WITHSCORES")).texts(), ["b", "-2", "a", "1.5"]);
        assert_eq!(client.ask(&format!("ZINCRBY {key} 4 b")).text(), "2");
        assert_eq!(client.ask(&format!("ZRANGE {key} 0 -1")).texts(), ["a", "b"]);
    }
}
