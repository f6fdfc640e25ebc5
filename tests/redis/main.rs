//! The Redis server, as its clients see it. It needs `redis-server`, `redis-cli` and `redis-benchmark` on the
//! path, and redis-py in `target/venv`, which `scripts/test` installs.

mod atomicity;
mod client;
mod differential;
mod expiry;
mod expiry_races;
mod format;
mod generator;
mod limits;
mod listing;
mod memory;
mod pipelines;
mod reserved_tags;
mod storage;
mod support;
mod tools;
