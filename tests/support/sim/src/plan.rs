//! All that a seed decides before its run starts. Seeds differ widely, and each leaves some things out, so
//! that what remains happens often.

use std::time::Duration;

use farleaf_common::{Bug, Durability, Settings};
use farleaf_layout::{Geometry, REGION_BYTES, mix};
use farleaf_memserver::Options;

use crate::world::clock::{MICRO, MILLI};
use crate::world::dice::{self, chance, index, number, pick, weighted};
use crate::{Fault, Kind, Manner, Weather};

/// One run. Equal plans give equal runs.
#[derive(Clone, Debug)]
pub struct Plan {
    /// Decides all that the other fields leave open.
    pub seed: u64,
    /// A rule to break on purpose. It needs a build with debug assertions.
    pub bug: Option<Bug>,
    /// Whether to keep a trace.
    pub is_traced: bool,
    /// The cluster's settings.
    pub settings: Settings,
    /// Which real fabric to behave like.
    pub manner: Manner,
    /// How rough the hardware is.
    pub weather: Weather,
    /// How far wall clocks are off, in nanoseconds.
    pub skew: u64,
    /// The founders take these in turn, and so do servers that join. The addresses are filled in.
    pub memservers: Vec<Options>,
    /// The log size at which the coordinator writes a checkpoint.
    pub coordinator_checkpoint_bytes: u64,
    /// The clients. One that dies is replaced.
    pub clients: Vec<ClientPlan>,
    /// How many calls they make in all, before the ending.
    pub operations: u64,
    /// Which calls, by weight.
    pub mix: Vec<(Kind, u32)>,
    /// The odds that a call's future is dropped before it ends.
    pub impatience: f32,
    /// The odds that a value is too large for its leaf.
    pub large_values: f32,
    /// The keys of each lasting bucket.
    pub keys: usize,
    /// Whether the keys of transactions lie among those that come and go. Otherwise that tree can empty.
    pub mingles: bool,
    /// Whether plain calls keep to the keys of transactions, which are all judged together.
    pub only_linked_keys: bool,
    /// The faults, each of which strikes once at some step.
    pub faults: Vec<Fault>,
    /// Crashes at exact steps of one disk.
    pub disk_crashes: Option<DiskCrashes>,
    /// Whether every server loses power after the last flush.
    pub ends_in_blackout: bool,
    /// Whether the ending deletes every key, and expects the memory back.
    pub ends_empty: bool,
}

/// One client.
#[derive(Clone, Copy, Debug)]
pub struct ClientPlan {
    /// How many calls it has under way.
    pub workers: usize,
    /// Its cache.
    pub cache_bytes: usize,
    /// Its limit on each call.
    pub timeout: Duration,
    /// Whether it promises to poll its writes to their end. It breaks that promise as often as any.
    pub never_cancels: bool,
    /// Whether its puts share batches and its scans read leaves together, as they do off shared memory.
    pub gathers: bool,
}

impl ClientPlan {
    /// One call at a time, with a cache that holds everything.
    pub fn plain(timeout: Duration) -> Self {
        Self { workers: 1, cache_bytes: 1 << 20, timeout, never_cancels: false, gathers: true }
    }
}

/// Crashes of one server, the first in its first run, the second in its second, and so on.
#[derive(Clone, Debug)]
pub struct DiskCrashes {
    /// The coordinator, or else the first memory server.
    pub of_coordinator: bool,
    /// How many disk steps go by first, and what happens then.
    pub steps: Vec<(u64, Blow)>,
}

/// How a server goes down.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Blow {
    /// It is killed, and the page cache stays.
    Kill,
    /// Its host loses power.
    PowerLoss,
    /// Its next sync fails, and it is killed soon after.
    FailedSync,
}

impl Plan {
    /// The plan that `scripts/simulate` runs for a seed.
    pub fn of(seed: u64) -> Self {
        dice::reset(mix(!seed));
        let settings = settings();
        let lease = settings.lease.as_nanos() as u64;
        Self {
            seed,
            bug: None,
            is_traced: false,
            settings,
            manner: pick(&[Manner::Verbs, Manner::Verbs, Manner::Shm]),
            weather: weather(lease),
            skew: pick(&[0, 0, 2 * MILLI, 2 * lease]),
            memservers: (0..3).map(|_| memserver(&settings)).collect(),
            coordinator_checkpoint_bytes: pick(&[128, 512, 1 << 20]),
            clients: (0..index(3..=4)).map(|_| client(settings.lease)).collect(),
            operations: number(400..=700),
            mix: Kind::WEIGHTS.map(|(kind, weight)| (kind, weight * kind.emphasis())).to_vec(),
            impatience: pick(&[0.0, 0.01, 0.04]),
            large_values: pick(&[0.0, 0.05, 0.2, 0.6]),
            keys: pick(&[20, 40, 80, 120]),
            mingles: chance(0.6),
            only_linked_keys: chance(0.05),
            faults: faults(settings.durability),
            disk_crashes: None,
            ends_in_blackout: chance(0.3),
            ends_empty: chance(0.2),
        }
    }

    /// Whether the clients make calls of this kind.
    pub(crate) fn has_calls_of(&self, kind: Kind) -> bool {
        self.mix.iter().any(|&(other, weight)| other == kind && weight > 0)
    }

    /// Whether large values or objects can have nowhere to go. Each kind takes whole regions, and a region
    /// that objects have left stays theirs for a while.
    pub(crate) fn can_fill_up(&self) -> bool {
        let regions_needed = if self.has_calls_of(Kind::Object) { 4 } else { 2 };
        let mut founders = self.memservers.iter().take(self.settings.founders);
        self.faults.contains(&Fault::Squeeze)
            || founders.all(|server| server.memory_bytes < regions_needed * REGION_BYTES)
    }
}

fn settings() -> Settings {
    let tiny = |node_bytes| Geometry { node_bytes, fingerprint_bits: pick(&[0, 2, 2, 13]), ..Geometry::TINY };
    Settings {
        founders: weighted(&[(1, 1), (2, 5), (3, 6)]),
        durability: weighted(&[(Durability::Sync, 5), (Durability::Buffered, 4), (Durability::None, 1)]),
        lease: Duration::from_millis(number(10..=24)),
        flush_interval: Duration::from_millis(pick(&[1, 3, 10])),
        geometry: weighted(&[(tiny(384), 20), (tiny(448), 5), (tiny(768), 4), (Geometry::STANDARD, 1)]),
        ..Settings::default()
    }
}

fn weather(lease: u64) -> Weather {
    Weather {
        tear: pick(&[0.02, 0.2, 0.6]),
        pause: pick(&[0.05, 0.3, 0.8]),
        overtake: pick(&[0.0, 0.3, 0.8]),
        late_write: pick(&[0.0, 0.1, 0.6]),
        links_share_write_order: chance(0.5),
        preempt: pick(&[0.0, 0.02, 0.2]),
        stall: pick(&[0.0, 0.001, 0.01]),
        stall_max: pick(&[200 * MICRO, 2 * MILLI, lease / 3]),
        disk: pick(&[10, 50, 200]) * MICRO,
    }
}

fn memserver(settings: &Settings) -> Options {
    let record_bytes = settings.geometry.record_bytes_max() as u64;
    Options {
        // A server with one region has no room for large values, so they cross to another.
        memory_bytes: pick(&[1, 2, 4]) * REGION_BYTES,
        clients_max: pick(&[10, 32]),
        ring_bytes: (2 * record_bytes).next_power_of_two() << pick(&[0, 0, 3]),
        wal_budget_bytes: weighted(&[(2, 1), (16, 4), (64, 5), (1024, 5)]) * record_bytes,
        checkpoint_age: settings.lease * pick(&[1, 4, 1000]),
        snapshot_budget_bytes: pick(&[None, None, None, Some(32 << 10)]),
        ..Options::new("", "")
    }
}

fn client(lease: Duration) -> ClientPlan {
    ClientPlan {
        workers: pick(&[1, 2, 3, 5]),
        cache_bytes: pick(&[0, 4 << 10, 1 << 20, 1 << 20, 1 << 20]),
        timeout: lease * pick(&[1, 4, 8]) / 2,
        never_cancels: chance(0.25),
        gathers: chance(0.7),
    }
}

fn faults(durability: Durability) -> Vec<Fault> {
    let possible =
        Fault::WEIGHTS.iter().filter(|(fault, _)| durability != Durability::None || !fault.needs_disks());
    let weights: Vec<_> = possible.map(|&(fault, weight)| (fault, weight * pick(&[1, 1, 8]))).collect();
    (0..pick(&[0, 2, 4, 5, 6, 10])).map(|_| weighted(&weights)).collect()
}
