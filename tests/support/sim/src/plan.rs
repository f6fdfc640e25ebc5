//! The configuration of a run, which its seed decides before it starts.
//!
//! Plans differ widely from seed to seed, and each leaves out some kinds of calls and faults. The kinds that
//! remain then happen often enough to meet each other (swarm testing).

use std::time::Duration;

use farleaf_common::{Bug, Durability, Settings};
use farleaf_layout::{Geometry, REGION_BYTES, mix};
use farleaf_memserver::Options;

use crate::world::clock::{MICRO, MILLI};
use crate::world::random::{self, chance, index, number, pick, weighted};
use crate::{CallKind, FabricModel, Fault, FaultRates};

/// The configuration of one run. Equal plans give identical runs.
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
    pub fabric_model: FabricModel,
    /// How often the hardware reorders, tears and delays things.
    pub fault_rates: FaultRates,
    /// How far wall clocks are off, in nanoseconds.
    pub skew: u64,
    /// The options of the memory servers. Server `i` takes entry `i` modulo the length, and its addresses are
    /// filled in.
    pub memservers: Vec<Options>,
    /// The log size at which the coordinator writes a checkpoint.
    pub coordinator_checkpoint_bytes: u64,
    /// The clients. One that dies is replaced by a new process with the same plan.
    pub clients: Vec<ClientPlan>,
    /// How many calls the clients make in total, before the faults stop.
    pub operations: u64,
    /// The kinds of call that they make, each with its weight.
    pub mix: Vec<(CallKind, u32)>,
    /// The probability that a call is cancelled, by dropping its future.
    pub cancel_probability: f32,
    /// The probability that a value is too large to be stored in its leaf.
    pub large_values: f32,
    /// How many keys each permanent bucket has.
    pub keys: usize,
    /// Whether the keys of transactions may be in the bucket that is filled and drained. If not, that bucket's
    /// tree can become empty.
    pub mixes_transaction_keys: bool,
    /// Whether single-key calls use only the linked keys, which transactions also use and which are checked as one
    /// group.
    pub only_linked_keys: bool,
    /// The faults. Each is injected once, at a random step.
    pub faults: Vec<Fault>,
    /// Crashes at exact steps of one disk.
    pub disk_crashes: Option<DiskCrashes>,
    /// Whether every server loses power after the last flush.
    pub ends_in_power_loss: bool,
    /// Whether the final checks delete every key, and require that all memory comes back.
    pub ends_empty: bool,
}

/// One client.
#[derive(Clone, Copy, Debug)]
pub struct ClientPlan {
    /// How many calls it keeps in flight.
    pub workers: usize,
    /// The size of its cache.
    pub cache_bytes: usize,
    /// The timeout of each call.
    pub timeout: Duration,
    /// Whether it uses a `never_cancelled` handle. Its calls are cancelled as often as any client's, since the
    /// data must be safe even then.
    pub never_cancels: bool,
    /// `Options::gathers_on_shm`. It has no effect unless the fabric behaves like shared memory.
    pub gathers: bool,
}

impl ClientPlan {
    /// One call at a time, with a cache that holds everything.
    pub fn plain(timeout: Duration) -> Self {
        Self { workers: 1, cache_bytes: 1 << 20, timeout, never_cancels: false, gathers: true }
    }
}

/// Crashes of one server at exact disk steps: the first in its first process, the second in the restarted one, and
/// so on.
#[derive(Clone, Debug)]
pub struct DiskCrashes {
    /// Whether the server is the coordinator. Otherwise it is the first memory server.
    pub of_coordinator: bool,
    /// For each crash, how many disk steps the process takes first, and how it then goes down.
    pub steps: Vec<(u64, CrashKind)>,
}

/// How a server goes down.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CrashKind {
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
        random::reset(mix(!seed));
        let settings = settings();
        let lease = settings.lease.as_nanos() as u64;
        Self {
            seed,
            bug: None,
            is_traced: false,
            settings,
            fabric_model: pick(&[FabricModel::Verbs, FabricModel::Verbs, FabricModel::Shm]),
            fault_rates: fault_rates(lease),
            skew: pick(&[0, 0, 2 * MILLI, 2 * lease]),
            memservers: (0..3).map(|_| memserver(&settings)).collect(),
            coordinator_checkpoint_bytes: pick(&[128, 512, 1 << 20]),
            clients: (0..index(3..=4)).map(|_| client(settings.lease)).collect(),
            operations: number(400..=700),
            mix: CallKind::WEIGHTS
                .map(|(kind, weight)| (kind, weight * kind.random_weight_factor()))
                .to_vec(),
            cancel_probability: pick(&[0.0, 0.01, 0.04]),
            large_values: pick(&[0.0, 0.05, 0.2, 0.6]),
            keys: pick(&[20, 40, 80, 120]),
            mixes_transaction_keys: chance(0.6),
            only_linked_keys: chance(0.05),
            faults: faults(settings.durability),
            disk_crashes: None,
            ends_in_power_loss: chance(0.3),
            ends_empty: chance(0.2),
        }
    }

    /// Whether the clients make calls of this kind.
    pub fn has_calls_of(&self, kind: CallKind) -> bool {
        self.mix.iter().any(|&(other, weight)| other == kind && weight > 0)
    }

    /// Whether a `Full` error can be legitimate. Nodes, large values and objects each take whole regions, and a
    /// region stays reserved for objects for a while after the last one in it is deleted.
    pub(crate) fn can_fill_up(&self) -> bool {
        let regions_needed = if self.has_calls_of(CallKind::Object) { 4 } else { 2 };
        let mut founders = self.memservers.iter().take(self.settings.founders);
        self.faults.contains(&Fault::MemoryPressure)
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

fn fault_rates(lease: u64) -> FaultRates {
    FaultRates {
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
        // A server with one region has no room for large values, so its leaves store theirs on another server.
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
