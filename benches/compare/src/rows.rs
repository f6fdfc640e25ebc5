//! The rows of the comparison: for each, the stores, the operations, and the ratio that Farleaf aims for.

use std::os::unix::fs::FileExt;
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result};

use crate::report::{Rates, Row};
use crate::servers::{RedisServer, output_of};
use crate::stores::{Farleaf, Lmdb, Mace, Redis, Store};
use crate::workload::{Action, Key, each_once, rate, uniform, zipfian};

/// The size of a comparison.
#[derive(Clone, Copy)]
pub struct Plan {
    pub records: u64,
    pub rounds: u32,
}

/// A store, what it does with the keys, and on how many threads.
pub type Candidate<'a> = (&'a dyn Store, Action, usize);

/// The peer with the higher median rate.
fn faster<'a>(peers: [(&'a str, &'a Rates); 2]) -> (&'a str, &'a Rates) {
    if peers[0].1.median() >= peers[1].1.median() { peers[0] } else { peers[1] }
}

impl Plan {
    /// Calls `measure` with the round and an index below `N`, for every index in every round. The order
    /// rotates from round to round, so that no store always goes first.
    pub fn interleave<const N: usize>(
        self,
        mut measure: impl FnMut(u32, usize) -> Result<f64>,
    ) -> Result<[Rates; N]> {
        let mut rates = [(); N].map(|()| Rates::default());
        for round in 0..self.rounds {
            for index in (0..N).map(|turn| (turn + round as usize) % N) {
                rates[index].0.push(measure(round, index)?);
            }
        }
        Ok(rates)
    }

    /// Measures the candidates on the same keys, which `keys` gives for each round.
    pub fn compare<const N: usize>(
        self,
        candidates: [Candidate<'_>; N],
        keys: impl Fn(u32) -> Vec<Key>,
    ) -> Result<[Rates; N]> {
        self.interleave(|round, index| {
            rate(candidates[index].0, candidates[index].1, &keys(round), candidates[index].2)
        })
    }

    pub fn load(self, stores: &[&dyn Store]) -> Result<()> {
        let keys = each_once(0..self.records);
        stores.iter().try_for_each(|&store| rate(store, Action::PutMany(64), &keys, 1).map(drop))
    }

    /// Gives, for a round, `records / per` keys that are chosen uniformly at random.
    pub fn uniform(self, per: u64) -> impl Fn(u32) -> Vec<Key> {
        move |round| uniform(self.records, self.records / per, round)
    }

    pub fn embedded(self) -> Result<Vec<Row>> {
        let (farleaf, lmdb, mace) =
            (Farleaf::start("shm", "buffered", "1GiB")?, Lmdb::open()?, Mace::open(false)?);
        self.load(&[&mace, &lmdb, &farleaf])?;
        let against_lmdb = |name, goal, action, keys: &dyn Fn(u32) -> Vec<Key>| {
            let [ours, peer] = self.compare([(&farleaf, action, 1), (&lmdb, action, 1)], keys)?;
            anyhow::Ok(Row::new(name, goal, &ours, "LMDB", &peer))
        };
        let mut rows = vec![
            against_lmdb("get", 1.5, Action::Get, &self.uniform(1))?,
            against_lmdb("batched get", 3.0, Action::GetMany(32), &self.uniform(1))?,
            against_lmdb("scan of 50", 1.0, Action::Scan, &self.uniform(10))?,
            against_lmdb("update", 1.5, Action::Put, &self.uniform(2))?,
        ];
        let mixed = [&farleaf as &dyn Store, &mace, &lmdb].map(|store| (store, Action::Mixed, 2));
        let [ours, of_mace, of_lmdb] =
            self.compare(mixed, |round| zipfian(self.records, self.records, round))?;
        let (name, peer) = faster([("mace-kv", &of_mace), ("LMDB", &of_lmdb)]);
        rows.push(Row::new("YCSB A, Zipfian", 2.0, &ours, name, peer));
        // Last, since it makes the stores larger.
        let first_new = |round: u32| self.records + u64::from(round) * self.records / 5;
        rows.push(against_lmdb("insert", 1.0, Action::Put, &|round| {
            each_once(first_new(round)..first_new(round + 1))
        })?);
        Ok(rows)
    }

    pub fn durable(self) -> Result<Vec<Row>> {
        let (farleaf, mace, server) =
            (Farleaf::start("shm", "sync", "1GiB")?, Mace::open(true)?, RedisServer::start("always")?);
        let redis = Redis(server.address.clone());
        self.load(&[&mace, &redis, &farleaf])?;
        let candidates: [Candidate<'_>; 3] =
            [(&farleaf, Action::PutMany(64), 1), (&mace, Action::Put, 64), (&redis, Action::Put, 64)];
        let [ours, of_mace, of_redis, limit] =
            self.interleave(|round, index| match candidates.get(index) {
                Some(&(store, action, threads)) => rate(store, action, &self.uniform(10)(round), threads),
                None => bare_syncs_per_second(self.records / 1000).map(|syncs| syncs * 64.0),
            })?;
        let (name, peer) = faster([("mace-kv", &of_mace), ("Redis", &of_redis)]);
        Ok(vec![
            Row::new("durable update", 1.5, &ours, name, peer),
            Row::new("durable update, disk limit", 0.8, &ours, "64 per fdatasync", &limit),
        ])
    }

    pub fn tcp(self) -> Result<Vec<Row>> {
        let (farleaf, server) = (Farleaf::start("tcp", "buffered", "1GiB")?, RedisServer::start("everysec")?);
        let redis = Redis(server.address.clone());
        self.load(&[&redis, &farleaf])?;
        let [ours, peer] = self.compare(
            [(&farleaf, Action::GetMany(64), 1), (&redis, Action::GetMany(64), 1)],
            self.uniform(1),
        )?;
        Ok(vec![Row::new("get over TCP", 1.0, &ours, "Redis", &peer)])
    }

    pub fn redis(self) -> Result<Vec<Row>> {
        let (farleaf, server) = (Farleaf::start("shm", "buffered", "1GiB")?, RedisServer::start("everysec")?);
        let addresses = [&farleaf.cluster.resp, &server.address];
        // `redis-benchmark` puts a 12-digit random number in its keys, so these rows have keys of their own.
        let mut keys: Vec<Key> = (0..self.records)
            .map(|record| format!("user00000000{record:012}").as_bytes().try_into())
            .collect::<Result<_, _>>()?;
        fastrand::Rng::with_seed(0).shuffle(&mut keys);
        addresses.iter().try_for_each(|&address| {
            rate(&Redis(address.clone()), Action::PutMany(64), &keys, 1).map(drop)
        })?;
        let mut rows = Vec::new();
        for (name, goal, command, pipeline) in [
            ("Redis GET", 0.95, "GET", 1),
            ("Redis SET", 0.95, "SET", 1),
            ("Redis GET, pipeline 16", 1.5, "GET", 16),
            ("Redis SET, pipeline 16", 1.0, "SET", 16),
        ] {
            let [ours, peer] = self.interleave(|_, index| {
                let rate = self.redis_benchmark(addresses[index], command, pipeline)?;
                farleaf.finish_background_work().map(|()| rate)
            })?;
            rows.push(Row::new(name, goal, &ours, "Redis", &peer));
        }
        Ok(rows)
    }

    fn redis_benchmark(self, address: &str, command: &str, pipeline: u64) -> Result<f64> {
        let (host, port) = address.rsplit_once(':').context("an address has no port")?;
        let requests = if pipeline > 1 { 2 * self.records } else { self.records / 3 };
        let mut benchmark = Command::new("redis-benchmark");
        benchmark.args(["-h", host, "-p", port, "-c", "50", "--csv"]);
        benchmark.args(
            [("-P", pipeline), ("-r", self.records), ("-n", requests)]
                .iter()
                .flat_map(|(flag, number)| [(*flag).to_owned(), number.to_string()]),
        );
        benchmark
            .args([command, "user00000000__rand_int__"])
            .args((command == "SET").then(|| "v".repeat(100)));
        let csv = output_of(&mut benchmark)?;
        let rate = csv.lines().last().and_then(|line| line.split(',').nth(1)?.trim_matches('"').parse().ok());
        rate.with_context(|| format!("redis-benchmark printed no rate: {csv}"))
    }
}

/// The disk's own limit: how often per second it can overwrite 64 records' worth of a file and sync it. The
/// blocks exist already, so no metadata has to be synced.
fn bare_syncs_per_second(syncs: u64) -> Result<f64> {
    let (file, group) = (tempfile::tempfile()?, [1; 64 * 124]);
    file.write_all_at(&vec![0; syncs as usize * group.len()], 0).and_then(|()| file.sync_all())?;
    let start = Instant::now();
    (0..syncs).try_for_each(|index| {
        file.write_all_at(&group, index * group.len() as u64).and_then(|()| file.sync_data())
    })?;
    Ok(syncs as f64 / start.elapsed().as_secs_f64())
}
