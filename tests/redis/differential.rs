//! The same requests go to Farleaf and to Redis, and the replies must agree. `FARLEAF_SEEDS=A..B` picks other seeds.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::time::Duration;

use farleaf_resp::Password;

use crate::client::{Redis, Reply, encode_words};
use crate::generator;
use crate::support::{Reference, serve};

const COMMANDS_PER_SEED: usize = 4000;

fn seeds() -> std::ops::Range<u64> {
    let Ok(text) = std::env::var("FARLEAF_SEEDS") else { return 0..6 };
    let (first, end) = text.split_once("..").unwrap();
    first.parse().unwrap()..end.parse().unwrap()
}

/// Removes what Redis does not specify: the order of keys and fields, and the choice of a random key.
fn canonical(command: &str, reply: &Reply) -> Reply {
    let sorted = |list: &Reply, width| {
        let Reply::List(kind, elements) = list else { return list.clone() };
        let mut groups: Vec<_> = elements.chunks(width).collect();
        groups.sort();
        Reply::List(*kind, groups.concat())
    };
    match (command, reply) {
        ("KEYS" | "HKEYS" | "HVALS", _) => sorted(reply, 1),
        ("HGETALL", _) => sorted(reply, 2),
        ("SCAN" | "HSCAN", Reply::List(kind, parts)) => Reply::List(
            *kind,
            vec![parts[0].clone(), sorted(&parts[1], if command == "SCAN" { 1 } else { 2 })],
        ),
        ("RANDOMKEY", Reply::Bulk(kind, _)) => Reply::Bulk(*kind, Vec::new()),
        _ => reply.clone(),
    }
}

fn agree(command: &str, queued: &[String], ours: &Reply, theirs: &Reply) -> bool {
    match (command, ours, theirs) {
        ("EXEC", Reply::List('*', ours), Reply::List('*', theirs)) => {
            let mut replies = queued.iter().zip(ours.iter().zip(theirs));
            ours.len() == theirs.len()
                && replies.all(|(command, (ours, theirs))| agree(command, &[], ours, theirs))
        }
        // The two servers read the clock at different moments.
        ("TTL" | "PTTL" | "EXPIRETIME" | "PEXPIRETIME", Reply::Line(':', _), Reply::Line(':', _))
            if theirs.number() > 0 =>
        {
            ours.number().abs_diff(theirs.number()) <= if command.starts_with('P') { 120_000 } else { 120 }
        }
        _ => canonical(command, ours) == canonical(command, theirs),
    }
}

/// Returns the commands that have succeeded, or the first disagreement.
fn compare(
    seed: u64,
    ours: &mut Redis,
    theirs: &mut Redis<impl Read + Write>,
) -> Result<BTreeSet<String>, String> {
    let (mut rng, mut queued, mut succeeded) = (fastrand::Rng::with_seed(seed), Vec::new(), BTreeSet::new());
    let mut history = Vec::new();
    for step in 0..COMMANDS_PER_SEED {
        let args = match rng.u8(..6) {
            0 if !queued.is_empty() => vec!["EXEC".to_owned()],
            _ => generator::command(&mut rng),
        };
        let (our_reply, their_reply) = (ours.call(&args), theirs.call(&args));
        let shown: Vec<_> = args.iter().map(|arg| Reply::Bulk(' ', arg.clone().into_bytes())).collect();
        history.push(format!("{shown:?} -> {their_reply:?}"));
        if !agree(&args[0], &queued, &our_reply, &their_reply) {
            let recent = history[step.saturating_sub(queued.len() + 6)..].join("\n");
            return Err(format!("seed {seed}, step {step}:\n{recent}\nbut Farleaf said {our_reply:?}\n"));
        }
        if their_reply == Reply::Line('+', b"QUEUED".to_vec()) {
            queued.push(args[0].clone());
        } else if args[0] == "EXEC" || !their_reply.is_error() {
            queued.clear();
            succeeded.insert(args[0].to_lowercase());
        }
    }
    Ok(succeeded)
}

fn run(protocol: u8, small_elements_max: usize) {
    let (_cluster, server) = serve(|config| {
        config.small_elements_max = small_elements_max;
        config.small_bytes_max = 4000;
        config.collect_interval = Duration::from_millis(20);
    });
    let reference = Reference::start(&[]);
    let (mut succeeded, mut failures) = (BTreeSet::new(), String::new());
    for seed in seeds() {
        let (mut ours, mut theirs) = (server.connect(), reference.connect());
        ours.run([&format!("HELLO {protocol}"), "FLUSHALL"]);
        theirs.run([&format!("HELLO {protocol}"), "FLUSHALL"]);
        match compare(
            seed * 100 + u64::from(protocol) * 10 + small_elements_max as u64,
            &mut ours,
            &mut theirs,
        ) {
            Ok(commands) => succeeded.extend(commands),
            Err(failure) => failures += &failure,
        }
    }
    assert!(failures.is_empty(), "{failures}");
    let offered = server.connect().ask("COMMAND LIST").texts();
    let tested_elsewhere = ["hello", "info", "quit", "range", "reset", "time"];
    let untested = offered.iter().filter(|name| !name.contains('|') && !succeeded.contains(*name));
    let untested: Vec<_> = untested.filter(|name| !tested_elsewhere.contains(&name.as_str())).collect();
    assert!(untested.is_empty(), "these never succeeded: {untested:?}");
}

#[test]
fn resp2_with_mostly_large_collections() {
    run(2, 2);
}

#[test]
fn resp3_with_only_large_collections() {
    run(3, 0);
}

#[test]
fn resp3_with_mostly_small_collections() {
    run(3, 9);
}

/// The strings are long enough for a row of the table to take several words.
#[test]
fn lcs_picks_the_same_matches_in_long_strings() {
    let ((_cluster, server), reference) = (serve(|_| {}), Reference::start(&[]));
    let (mut ours, mut theirs, mut rng) =
        (server.connect(), reference.connect(), fastrand::Rng::with_seed(1));
    for _ in 0..200 {
        let last = rng.char('a'..='h');
        let [a, b] =
            [(); 2].map(|()| (0..rng.usize(1..300)).map(|_| rng.char('a'..=last)).collect::<String>());
        let commands = [&format!("MSET a {a} b {b}"), "LCS a b", "LCS a b IDX"];
        assert_eq!(ours.pipeline(commands), theirs.pipeline(commands), "for {a} and {b}");
    }
}

/// Sends bytes on a new connection to each server, and compares all that comes back until it is closed.
fn compare_transcripts(password: Option<&str>, inputs: &[Vec<u8>]) {
    let (_cluster, server) = serve(|config| config.password = password.map(Password::new));
    let reference = Reference::start(&["--requirepass", password.unwrap_or_default()]);
    fn transcript(mut client: Redis<impl Read + Write>, input: &[u8]) -> Vec<String> {
        client.send(&[input, &encode_words("QUIT")].concat()).unwrap();
        let mut replies: Vec<_> = std::iter::from_fn(|| client.receive().ok()).collect();
        for reply in &mut replies {
            // `HELLO` gives the version and the connection's id.
            if let Reply::List(_, fields) = reply
                && fields.len() == 14
            {
                fields[3] = fields[2].clone();
                fields[7] = fields[6].clone();
            }
        }
        replies.iter().map(|reply| format!("{reply:?}")).collect()
    }
    for input in inputs {
        let theirs = transcript(reference.connect(), input);
        assert_eq!(transcript(server.connect(), input), theirs, "for {}", input.escape_ascii());
    }
}

#[test]
fn inline_commands_and_malformed_requests() {
    let inputs: [&[u8]; _] = [
        b"PING\r\nping\n\r\n\n  ECHO \t a \r\n",
        b"ECHO \"a b\\x41\\n\\\"\\xzz\"\r\nECHO 'it\\'s\\n'\r\nECHO a\"b c\"\r\nECHO \"\"\r\n",
        b"ECHO \"open\r\n",
        b"ECHO 'a'b\r\n",
        b"*0\r\n*-1\r\nPING\r\n",
        b"*x\r\n",
        b"*2147483648\r\n",
        b"*1\r\n+PING\r\n",
        b"*1\r\n$-1\r\n",
        b"*1\r\n$4294967296\r\n",
        b"*1\r\n$536870913\r\n",
        b"SET past 1\r\nSET past 2 EXAT 1 GET\r\nGET past\r\nTTL past\r\n",
        b"POST / HTTP/1.1\r\nSET a b\r\n",
        b"HELLO\r\nHELLO 3 SETNAME me\r\nCLIENT GETNAME\r\nGET a\r\nRESET\r\nCLIENT GETNAME\r\nGET a\r\n",
        b"MULTI\r\nSELECT 2\r\nSET a 1\r\nEXEC\r\nGET a\r\nMULTI\r\nRESET\r\nGET a\r\nEXEC\r\n",
        b"CLIENT\r\nCLIENT ID 1\r\nCLIENT LIST TYPE pubsub\r\nCLIENT LIST TYPE x\r\nCLIENT LIST ID x\r\nCLIENT LIST x\r\n",
    ];
    compare_transcripts(None, &inputs.map(<[u8]>::to_vec));
}

#[test]
fn passwords() {
    let inputs: [&[u8]; _] = [
        b"GET a\r\nPING\r\nNOPE\r\nGET\r\nMULTI\r\nEXEC\r\nHELLO 3\r\nAUTH wrong\r\nAUTH sesam\r\nGET a\r\n",
        b"AUTH sesame\r\nGET a\r\nAUTH wrong\r\nGET a\r\nRESET\r\nGET a\r\n",
        b"AUTH other sesame\r\nAUTH a b c\r\nAUTH default sesame\r\nPING\r\n",
        b"HELLO 3 AUTH default wrong\r\nHELLO 3 AUTH default\r\nHELLO 3 AUTH default sesame\r\nGET a\r\n",
        b"*11\r\n",
        b"*2\r\n$4\r\nAUTH\r\n$16385\r\n",
    ];
    compare_transcripts(Some("sesame"), &inputs.map(<[u8]>::to_vec));
}

#[test]
fn every_command_has_the_arity_and_keys_that_redis_gives_it() {
    let ((_cluster, server), reference) = (serve(|_| {}), Reference::start(&[]));
    let (mut ours, mut theirs) = (server.connect(), reference.connect());
    let commands = ours.ask("COMMAND");
    assert_eq!(commands.list().len() as i64, ours.ask("COMMAND COUNT").number());
    for info in commands.list().iter().map(Reply::list).filter(|info| info[0].text() != "range") {
        let reply = theirs.ask(&format!("COMMAND INFO {}", info[0].text()));
        let expected = reply.list()[0].list();
        assert_eq!((&info[..2], &info[3..6], info.len()), (&expected[..2], &expected[3..6], expected.len()));
    }
}
