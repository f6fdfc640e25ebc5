//! What a library user can store under the tags of hashes and sorted sets.

use farleaf::{Attributes, Client, ErrorKind, Item, Result};

use crate::support::serve;

const HASH: u8 = Attributes::HASH_TAG;
const SORTED_SET: u8 = Attributes::SORTED_SET_TAG;
const LATER_MS: u64 = 99_999_999_999_000;

type Write = fn(&Client, &str, Item<&[u8]>) -> Result<()>;

/// Every public call that takes a tag.
const WRITES: [Write; 3] = [
    |client, key, item| client.put_item(key, item),
    |client, key, item| {
        client.replace(key, &client.observe(key)?, Some(item)).map(|is_done| assert!(is_done))
    },
    |client, key, item| client.transact(|transaction| transaction.put_item(client, key, item)),
];

fn read(client: &Client, key: &str) -> Item {
    client.observe(key).unwrap().item.unwrap()
}

#[track_caller]
fn expect_refusal(outcome: Result<()>, advice: &str) {
    let error = outcome.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidInput);
    assert!(error.to_string().contains(advice), "{error}");
}

#[test]
fn bytes_that_are_no_collection_are_refused() {
    let (cluster, server) = serve(|_| {});
    let library = Client::from(cluster.connect());
    let values: [(u8, &[u8]); _] = [
        (HASH, b"hello"),
        (SORTED_SET, b""),
        // No elements, one too few, bytes left over, and one name twice.
        (HASH, b"\0\0"),
        (HASH, b"\0\x02\x01a\x01b"),
        (HASH, b"\0\x01\x01a\x01b!"),
        (HASH, b"\0\x02\x01a\x01b\x01a\x01c"),
        // A score that is short, NaN, or negative zero.
        (SORTED_SET, b"\0\x01\x01a\x01b"),
        (SORTED_SET, b"\0\x01\x01a\x08\xff\xf8\0\0\0\0\0\0"),
        (SORTED_SET, b"\0\x01\x01a\x08\x7f\xff\xff\xff\xff\xff\xff\xff"),
        // The start of a head.
        (HASH, b"\x01short"),
    ];
    for write in WRITES {
        for (tag, value) in values {
            let item = Item { value, attributes: Attributes::new(tag, None) };
            expect_refusal(write(&library, "key", item), "own tags go up to 60");
        }
        write(&library, "own", Item { value: b"hello", attributes: Attributes::new(HASH - 1, None) })
            .unwrap();
    }
    server.connect().expect("KEYS *", r#"*[$"own"]"#);
}

#[test]
fn a_small_collection_can_be_copied() {
    let (cluster, server) = serve(|_| {});
    let (library, mut client) = (Client::from(cluster.connect()), server.connect());
    client.run([&format!("HSET hash a 1 b {}", "x".repeat(2000)), "ZADD set -inf a -0 b 1.5 c inf d"]);
    for write in WRITES {
        for (key, list) in [("hash", "HGETALL {}"), ("set", "ZRANGE {} 0 -1 WITHSCORES")] {
            write(&library, "copy", read(&library, key).as_ref()).unwrap();
            assert_eq!(
                client.ask(&list.replace("{}", "copy")).list(),
                client.ask(&list.replace("{}", key)).list()
            );
        }
    }
}

#[test]
fn the_head_of_a_large_collection_can_only_replace_itself() {
    let (cluster, server) = serve(|config| config.small_elements_max = 1);
    let (library, mut client) = (Client::from(cluster.connect()), server.connect());
    for write in WRITES {
        client.run(["FLUSHDB", "HSET hash a 1 b 2"]);
        let mut head = read(&library, "hash");
        head.attributes.expires_ms = Some(LATER_MS);
        write(&library, "hash", head.as_ref()).unwrap();
        client.expect("PEXPIRETIME hash", &format!(":{LATER_MS}"));

        let as_set = Item { attributes: Attributes::new(SORTED_SET, None), ..head.as_ref() };
        expect_refusal(write(&library, "hash", as_set), "COPY or RENAME");
        expect_refusal(write(&library, "copy", head.as_ref()), "COPY or RENAME");
        let outdated = library.observe("hash").unwrap();
        client.run(["HSET hash c 3"]);
        assert!(!library.replace("hash", &outdated, Some(head.as_ref())).unwrap());
        expect_refusal(write(&library, "hash", head.as_ref()), "COPY or RENAME");
        client.expect("KEYS *", r#"*[$"hash"]"#);
        client.expect("HLEN hash", ":3");
    }
}
