//! The library against whole clusters that run inside the test process.

mod buckets;
mod concurrency;
mod costs;
mod errors;
mod large_values;
mod layers;
mod memory;
mod model;
mod snapshots;
mod support;
mod transactions;
mod waves;
