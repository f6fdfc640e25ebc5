//! Random commands, drawn from a grammar. In a template, `<name>` is one of that rule's choices, and `<name>*`
//! is zero to three of them.

use fastrand::Rng;

#[rustfmt::skip]
const COMMANDS: &[&str] = &[
    "GET <s>", "SET <s> <value>", "SET <s> <value> <set-option>*", "SET <s> <integer> <set-option>*",
    "SETNX <s> <value>", "SETEX <s> <seconds> <value>", "PSETEX <s> <millis> <value>", "GETSET <s> <value>",
    "GETDEL <s>", "GETEX <s> <getex-option>*", "MGET <key> <key>*", "MSET <s> <value> <pair>*",
    "MSETNX <s> <value> <pair>*", "INCR <s>", "DECR <s>", "INCRBY <s> <integer>", "DECRBY <s> <integer>",
    "INCRBYFLOAT <s> <float>", "APPEND <s> <value>", "STRLEN <s>", "GETRANGE <s> <index> <index>",
    "SUBSTR <s> <index> <index>", "SETRANGE <s> <offset> <value>", "LCS <s> <s> <lcs-option>*",
    "DEL <key>", "UNLINK <s> <key>*", "EXISTS <key> <key>*", "TYPE <key>", "RENAME <key> <key>",
    "RENAMENX <key> <key>", "COPY <key> <key> <copy-option>*", "KEYS <pattern>", "RANDOMKEY", "DBSIZE",
    "SCAN <cursor> COUNT 1000 <scan-option>*", "EXPIRE <key> <seconds> <expire-option>*",
    "PEXPIRE <key> <millis> <expire-option>*", "EXPIREAT <key> <at-seconds> <expire-option>*",
    "PEXPIREAT <key> <at-millis> <expire-option>*", "TTL <key>", "PTTL <key>", "EXPIRETIME <key>",
    "PEXPIRETIME <key>", "PERSIST <key>",
    "HSET <h> <name> <value> <entry>*", "HSET <h> <name> <integer>", "HMSET <h> <name> <value> <entry>*",
    "HSETNX <h> <name> <value>", "HGET <h> <name>", "HMGET <h> <name> <name>*", "HGETALL <h>", "HKEYS <h>",
    "HVALS <h>", "HDEL <h> <name> <name>*", "HLEN <h>", "HEXISTS <h> <name>", "HINCRBY <h> <name> <integer>",
    "HSCAN <h> <cursor> COUNT 1000 <scan-option>*",
    "ZADD <z> <score> <name> <scored>*", "ZADD <z> 1 <name> 1 <name> 1 <name>", "ZADD <z> <score> <name> <scored>*",
    "ZADD <z> <zadd-option>* <float> <name>", "ZADD <z> <zadd-option> <score> <name> <scored>*",
    "ZINCRBY <z> <float> <name>", "ZREM <z> <name> <name>*", "ZCARD <z>", "ZSCORE <z> <name>", "ZRANK <z> <name>",
    "ZCOUNT <z> <bound> <bound>", "ZPOPMIN <z>", "ZPOPMIN <z> <index>", "ZRANGE <z> 0 -1 WITHSCORES",
    "ZRANGE <z> <index> <index> <range-option>*", "ZRANGE <z> <bound> <bound> BYSCORE <range-option>*",
    "ZRANGEBYSCORE <z> <bound> <bound> <range-option>*", "ZRANGEBYSCORE <z> -inf +inf LIMIT <index> <index>",
    // Ranges of names are defined only among equal scores.
    "ZADD lexicon 0 <name> 0 <name>", "ZREM lexicon <name>", "ZRANGE lexicon <edge> <edge> BYLEX <range-option>*",
    "MULTI", "EXEC", "EXEC", "WATCH <key> <key>*", "<rare>", "<rare>",
];

#[rustfmt::skip]
fn choices(rule: &str) -> &'static [&'static str] {
    match rule {
        "rare" => &[
            "DISCARD", "UNWATCH", "PING", "PING <value>", "ECHO <value>", "SELECT <database>", "SELECT 0", "<flush>",
            "CLIENT SETNAME <name-of-client>", "CLIENT GETNAME", "CLIENT NOPE", "CONFIG GET databases", "CONFIG NOPE",
            "COMMAND GETKEYS MSET a b c d", "AUTH <value>", "AUTH default <value>", "AUTH nobody x", "HELLO 4", "HELLO x",
            "HELLO 3 NOPE", "NOPE <value>*", "<value> <value>",
        ],
        "flush" => &["FLUSHDB", "FLUSHALL", "FLUSHDB ASYNC", "FLUSHALL sync", "FLUSHDB now"],
        "key" => &["<s>", "<s>", "<h>", "<z>", "", "k\r\n\0é"],
        "s" => &["s1", "s2", "s3", "s1", "s2", "s3", "s1", "s2", "s3", "h1", "z1"],
        "h" => &["h1", "h2", "h1", "h2", "h1", "h2", "h1", "h2", "s1", "z2"],
        "z" => &["z1", "z2", "z1", "z2", "z1", "z2", "z1", "z2", "s2", "h2"],
        "value" => &["", "a", "ohmytext", "mynewtext", "x\r\n+OK", "\0z", "<integer>", "<float>", "#1500"],
        "name" => &[
            "a", "b", "c", "d", "e", "ab", "", "\0", "é", "7", "#960", "#960a", "#960b", "#961", "#1100", "#1100a",
            "#1100z", "#959z",
        ],
        "name-of-client" => &["", "bob", "a\nb", "é"],
        "pair" => &["<s> <value>"],
        "entry" => &["<name> <value>"],
        "scored" => &["<score> <name>"],
        "integer" => &["0", "1", "-1", "5", "-17", "1000", "<extreme>", "<junk>"],
        "index" => &["0", "0", "1", "2", "3", "7", "-1", "-1", "-2", "-4", "-100", "100", "<extreme>", "<junk>"],
        "offset" => &["0", "1", "5", "1100", "-1", "536870912", "9223372036854775807", "<junk>"],
        "extreme" => &["9223372036854775807", "-9223372036854775808", "9223372036854775806", "4294967296"],
        "junk" => &["", "x", "1.5", "01", "+1", "-0", "1\t", "9223372036854775808"],
        "score" => &["0", "1", "1", "2", "-1", "2.5", "0.1", "inf", "-inf", "1e17", "<float>"],
        "float" => &[
            "0.1", "0.2", "10.5", "-3", "1e3", "5.0e-5", ".5", "5.", "+1", "0x1f", "0x1.8p1", "1e308", "1e400", "1e-400",
            "1e-320", "1e4932", "1e5000", "123456789.123456789", "1e22", "inf", "-Infinity", "nan", "", "\t1", "1e", "x",
            "<extreme>",
        ],
        "bound" => &["-inf", "+inf", "0", "1", "(1", "2.5", "(2.5", "(inf", "(-inf", "(", "-0", "<float>"],
        "edge" => &["-", "+", "-", "+", "[a", "(a", "[c", "(d", "[", "(", "[#960a", "(#960", "(#1100", "[#1100a", "a"],
        // No lifetime is short enough to end during a run, or near enough to another to race with it.
        "seconds" => &["@0000", "@0000", "@0000", "0", "-5", "9223372036854775807", "-9223372036854775808", "<junk>"],
        "millis" => &["@0000000", "@0000000", "@0000000", "0", "-5", "9223372036854775807", "<junk>"],
        "at-seconds" => &["99999999999", "88888888888", "1", "0", "-1", "9223372036854775807", "<junk>"],
        "at-millis" => &["99999999999000", "88888888888499", "88888888888500", "1", "0", "-1", "<junk>"],
        "lifetime" => &["EX <seconds>", "px <millis>", "EXAT <future>", "PXAT 88888888888500", "PXAT 0"],
        // Redis counts a key that was set with a past deadline until it happens to collect it.
        "future" => &["99999999999", "88888888888", "-1", "9223372036854775807", "<junk>"],
        "set-option" => &["NX", "xx", "GET", "get", "KEEPTTL", "PERSIST", "<lifetime>", "<lifetime>"],
        "getex-option" => &["PERSIST", "KEEPTTL", "EXAT 1", "<lifetime>", "<lifetime>", "<lifetime>"],
        "expire-option" => &["NX", "XX", "GT", "lt", "GT", "LT", "soon"],
        "lcs-option" => &["LEN", "IDX", "IDX", "WITHMATCHLEN", "MINMATCHLEN <index>"],
        "copy-option" => &["REPLACE", "REPLACE", "DB <database>"],
        "database" => &["0", "1", "1", "15", "16", "-1", "<extreme>", "<junk>"],
        "cursor" => &["0", "0", "0", "0", "x", "18446744073709551616"],
        "scan-option" => &["MATCH <pattern>", "MATCH <pattern>", "TYPE hash", "TYPE STRING", "TYPE list", "COUNT 0"],
        "pattern" => &[
            "*", "s*", "?1", "[sh]?", "[^s]*", "[a-i]*", "[z-r]1", "*1", "**", "s\\1", "[s", "s[", "\\", "", "[]", "*é",
            "*x*a", "[\\]s]*", "s1",
        ],
        "zadd-option" => &["NX", "XX", "GT", "LT", "CH", "INCR", "incr"],
        "range-option" => &["WITHSCORES", "REV", "REV", "LIMIT <index> <index>", "BYSCORE"],
        _ => panic!("there is no rule {rule}"),
    }
}

/// `#N` stands for N times `x`, and `@` for a number that seldom repeats.
fn literal(word: &str, rng: &mut Rng) -> String {
    let Some((before, after)) = word.split_once('#') else {
        return word.replace('@', &rng.u32(1..900_000).to_string());
    };
    let count = after.trim_end_matches(char::is_alphabetic);
    [before, &"x".repeat(count.parse().unwrap()), &after[count.len()..]].concat()
}

fn expand(template: &str, rng: &mut Rng, args: &mut Vec<String>) {
    for word in template.split(' ') {
        let Some((rule, suffix)) = word.strip_prefix('<').and_then(|rest| rest.split_once('>')) else {
            args.push(literal(word, rng));
            continue;
        };
        for _ in 0..if suffix == "*" { rng.choice([0, 0, 1, 1, 2, 3]).unwrap() } else { 1 } {
            expand(rng.choice(choices(rule)).unwrap(), rng, args);
        }
    }
}

pub fn command(rng: &mut Rng) -> Vec<String> {
    let mut args = Vec::new();
    expand(rng.choice(COMMANDS).unwrap(), rng, &mut args);
    match rng.u8(..50) {
        // Without its count, a scan would stop at a place of the server's choice.
        _ if args[0].ends_with("SCAN") || args[0] == "HELLO" => {}
        0 => args.truncate(rng.usize(1..=args.len()).max(if args[0] == "COMMAND" { 2 } else { 1 })),
        1 => args.push("extra".to_owned()),
        _ => {}
    }
    args
}
