//! Several compute servers at once, and one that is killed.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI64};

use farleaf::nonblocking::block_on;
use farleaf::{Durability, FabricKind};
use farleaf_resp::Config;
use farleaf_testkit::{Role, eventually};

use crate::client::{Redis, Reply};
use crate::support::{RedisServer, serve, spawned};

const CLIENTS: usize = 4;
const ROUNDS: i64 = 60;

/// Keys that are in different leaves, once [`create_accounts`] has put other keys between them.
fn accounts() -> Vec<String> {
    (0..8).map(|account| format!("{account}:account")).collect()
}

fn create_accounts(client: &mut Redis, balance: i64) {
    client.run((0..2000).map(|index| format!("SET {}:filler:{index} {:0100}", index % 8, 0)));
    client.run(accounts().iter().map(|account| format!("SET {account} {balance}")));
}

fn balances(client: &mut Redis) -> Vec<i64> {
    client.ask(&format!("MGET {}", accounts().join(" "))).list().iter().map(Reply::number).collect()
}

fn transfer(client: &mut Redis, from: &str, to: &str) {
    loop {
        let read =
            client.pipeline([format!("WATCH {from} {to}"), format!("GET {from}"), format!("GET {to}")]);
        let writes =
            [format!("SET {from} {}", read[1].number() - 1), format!("SET {to} {}", read[2].number() + 1)];
        match &client.pipeline(["MULTI", &writes[0], &writes[1], "INCR transfers", "EXEC"])[4] {
            Reply::List(..) => return,
            refused => assert_eq!(format!("{refused:?}"), "*-1"),
        }
    }
}

#[test]
fn two_servers_lose_no_update() {
    for fabric in [FabricKind::Shm, FabricKind::Tcp] {
        let cluster = spawned(2).on(fabric).start();
        let connect = |index: usize| Redis::connect(&cluster.address(Role::Compute(index % 2)));
        create_accounts(&mut connect(0), 100);
        connect(0).run((0..200).map(|field| format!("HSET large {field} 0")));
        std::thread::scope(|scope| {
            for index in 0..CLIENTS {
                let (mut client, mut rng, accounts) =
                    (connect(index), fastrand::Rng::with_seed(index as u64), accounts());
                scope.spawn(move || {
                    for _ in 0..ROUNDS {
                        client.run(["INCR counter"; 10]);
                        client.run(["HINCRBY small n 1", "HINCRBY large 7 1", "ZINCRBY set 1 member"]);
                        let pair = rng.choose_multiple(&accounts, 2);
                        transfer(&mut client, pair[0], pair[1]);
                        assert_eq!(balances(&mut client).iter().sum::<i64>(), 800);
                    }
                });
            }
        });
        let all = CLIENTS as i64 * ROUNDS;
        let totals = connect(1).pipeline([
            "GET counter",
            "GET transfers",
            "HGET small n",
            "HGET large 7",
            "ZSCORE set member",
        ]);
        assert_eq!(totals.iter().map(Reply::number).collect::<Vec<_>>(), [10 * all, all, all, all, all]);
    }
}

#[test]
fn many_writers_of_the_same_keys_all_get_through() {
    let cluster = spawned(2).start();
    std::thread::scope(|scope| {
        for index in 0..40 {
            let mut client = Redis::connect(&cluster.address(Role::Compute(index % 2)));
            let mut rng = fastrand::Rng::with_seed(index as u64);
            let mut pairs =
                move || (0..10).map(|_| format!(" {} {:0500}", rng.u8(..60), 0)).collect::<String>();
            scope.spawn(move || client.run((0..5).map(|_| format!("MSET{}", pairs()))));
        }
    });
    Redis::connect(&cluster.address(Role::Compute(0))).expect("DBSIZE", ":60");
}

#[test]
fn a_server_killed_in_exec_leaves_all_of_it_or_none() {
    let mut cluster = spawned(2).start();
    let (killed, mut survivor) = (Role::Compute(0), Redis::connect(&cluster.address(Role::Compute(1))));
    create_accounts(&mut survivor, 0);
    survivor.run((0..200).map(|field| format!("HSET log old:{field} 0")));
    for round in 0..4 {
        let start = balances(&mut survivor)[0];
        let (mut client, acknowledged) = (Redis::connect(&cluster.address(killed)), AtomicI64::new(start));
        std::thread::scope(|scope| {
            scope.spawn(|| {
                // The server always has another EXEC under way, so the kill lands inside one.
                for next in (start + 1..).step_by(20) {
                    let exec = |number| {
                        let increments = accounts().into_iter().map(|account| format!("INCR {account}"));
                        let rest = [format!("HSET log {number} x"), "EXEC".to_owned()];
                        ["MULTI".to_owned()].into_iter().chain(increments).chain(rest)
                    };
                    let Ok(replies) = client.try_pipeline((next..next + 20).flat_map(exec)) else { return };
                    assert!(!replies.iter().any(Reply::is_error), "{replies:?}");
                    acknowledged.store(next + 19, SeqCst);
                }
            });
            eventually("progress", || {
                (survivor.ask("GET 0:account").number() > start + 20 + round).then_some(())
            });
            cluster.kill(killed);
        });
        let balances = balances(&mut survivor);
        assert!(balances.iter().all(|&balance| balance == balances[0]), "{balances:?}");
        assert!(balances[0] >= acknowledged.load(SeqCst));
        assert_eq!(survivor.ask("HKEYS log").list().len() as i64, 200 + balances[0]);
        assert_eq!(survivor.ask("HLEN log").number(), 200 + balances[0]);
        cluster.restart(killed);
    }
    block_on(cluster.connect().check()).unwrap();
}

#[test]
fn watch_sees_writes_from_everywhere() {
    let (cluster, server) = serve(|config| config.small_elements_max = 1);
    let (library, other_server) =
        (cluster.connect(), RedisServer::start(cluster.connect(), Config::default()));
    let (mut client, mut same_server, mut elsewhere) =
        (server.connect(), server.connect(), other_server.connect());
    let mut commits = |key: &str, meanwhile: &mut dyn FnMut()| {
        client.run(["FLUSHDB", "SET string 1", "HSET hash a 1 b 2", &format!("WATCH {key}")]);
        meanwhile();
        match format!("{:?}", client.pipeline(["MULTI", "SET result 1", "EXEC"])[2]).as_str() {
            "*[+OK]" => true,
            "*-1" => false,
            other => panic!("EXEC gave {other}"),
        }
    };
    assert!(!commits("string", &mut || elsewhere.run(["SET string 1"])));
    assert!(!commits("string", &mut || elsewhere.run(["EXPIRE string 1000"])));
    assert!(!commits("string", &mut || elsewhere.run(["FLUSHDB"])));
    assert!(!commits("string", &mut || block_on(library.put("string", "1")).unwrap()));
    assert!(!commits("hash", &mut || elsewhere.run(["HSET hash a 1"])));
    assert!(!commits("absent", &mut || elsewhere.run(["SET absent 1"])));
    assert!(!commits("absent", &mut || same_server.run(["SET absent 1", "DEL absent"])));
    for key in ["string", "hash", "absent"] {
        assert!(commits(key, &mut || elsewhere.run([
            "SET neighbour 1",
            "DEL absent",
            "SETNX string 2",
            "HDEL hash c"
        ])));
    }
}

#[test]
fn long_reads_are_of_one_moment_and_writers_do_not_starve_them() {
    let cluster = spawned(2).durability(Durability::None).start();
    let [mut reader, mut writer] = [0, 1].map(|index| Redis::connect(&cluster.address(Role::Compute(index))));
    writer.run((0..10_000).map(|index| format!("SET key:{index} {index}")));
    writer.run(["SET key:! token"]);
    let (is_done, renames) = (AtomicBool::new(false), AtomicI64::new(0));
    std::thread::scope(|scope| {
        let writing = scope.spawn(|| {
            while !is_done.load(SeqCst) {
                writer.run(["RENAME key:! key:~", "RENAME key:~ key:!"].repeat(10));
                renames.fetch_add(20, SeqCst);
            }
        });
        // The reads prove nothing unless a whole pipeline of renames ran between their start and their end.
        let replies = loop {
            let before = renames.load(SeqCst);
            let replies = reader.try_pipeline(["KEYS key:*", "RANGE - +"].repeat(10));
            if renames.load(SeqCst) >= before + 40 || replies.is_err() || writing.is_finished() {
                break replies;
            }
        };
        is_done.store(true, SeqCst);
        for pair in replies.unwrap().chunks(2) {
            assert_eq!((pair[0].list().len(), pair[1].list().len()), (10_001, 20_002));
        }
    });
}
