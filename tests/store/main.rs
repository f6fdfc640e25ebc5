//! Tests of the library's keys, buckets, transactions and snapshots, against whole clusters that run inside the
//! test process.

mod blocking;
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
mod transaction_rounds;
mod transactions;
