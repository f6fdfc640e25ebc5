//! One run from start to verdict, and many on all cores.

use std::cell::Cell;
use std::ops::{ControlFlow, Range};
use std::panic::{self, AssertUnwindSafe};
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use farleaf_layout::mix;
use futures_util::future::join_all;
use parking_lot::Mutex;

use crate::cluster::{Cluster, live};
use crate::ending::{self, RECOVERY_LEASES, as_operator, insist};
use crate::faults::Nemesis;
use crate::workload::{Actor, Workload};
use crate::world::executor::{self, sleep, wait_for};
use crate::world::notes::{self, Notes, Tally, trace};
use crate::world::process::{self, Process};
use crate::world::{clock, dice};
use crate::{ClientPlan, Kind, Plan, Weather, fabric, network};

/// Far more than sound runs need.
const TURNS_PER_OPERATION_MAX: u64 = 10_000;

/// What came of a run.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Report {
    /// The plan's seed.
    pub seed: u64,
    /// The first thing that went wrong.
    pub failure: Option<String>,
    /// What happened.
    pub tally: Tally,
    /// When it ended, in virtual nanoseconds.
    pub ended: u64,
    /// For each of the plan's disk crashes that struck, whether its server was ready by then.
    pub disk_crashes: Vec<bool>,
    /// How many disk calls failed because of an injected fault.
    pub disk_errors: u64,
    /// Every call, verb, disk step, mark and fault, if the plan asked for them.
    pub trace: String,
}

/// Runs a plan on this thread.
pub fn run(plan: &Plan) -> Report {
    clock::reset();
    dice::reset(mix(plan.seed));
    process::reset();
    notes::reset(plan.is_traced);
    plan.weather.begin();
    #[cfg(debug_assertions)]
    farleaf_common::Bug::set(plan.bug);

    let (cluster, is_done) = (Cluster::start(plan.clone()), Rc::new(Cell::new(false)));
    let (shared, ends) = (cluster.clone(), is_done.clone());
    executor::spawn(Process::WORLD, async move {
        scenario(shared).await;
        ends.set(true);
    });
    let turns_max = TURNS_PER_OPERATION_MAX * (plan.operations + 500);
    if let Err(panic) = panic::catch_unwind(AssertUnwindSafe(|| executor::run(turns_max, || is_done.get()))) {
        let text =
            panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
        notes::fail(format!("panicked: {}", text.unwrap_or_default()));
    }
    let Notes { tally, trace, failure } = notes::take();
    process::kill_all();
    network::clear();
    executor::clear();
    fabric::clear();

    let failure = failure.or_else(|| cluster.history.judge().err().map(|violation| violation.to_string()));
    Report {
        seed: plan.seed,
        failure,
        tally,
        ended: clock::now(),
        disk_crashes: cluster.disk_crashes.take(),
        disk_errors: cluster.disk_errors(),
        trace,
    }
}

/// Runs the plan of each number on `threads` threads, and hands over each report until `take` breaks off.
pub fn run_many(
    numbers: Range<u64>,
    threads: usize,
    plan: impl Fn(u64) -> Plan + Sync,
    take: impl FnMut(Report) -> ControlFlow<()> + Send,
) {
    let (next, has_stopped, take) = (AtomicU64::new(numbers.start), AtomicBool::new(false), Mutex::new(take));
    let work = || {
        while let number = next.fetch_add(1, Relaxed)
            && number < numbers.end
            && !has_stopped.load(Relaxed)
        {
            let report = run(&plan(number));
            has_stopped.fetch_or(take.lock()(report).is_break(), Relaxed);
        }
    };
    std::thread::scope(|scope| (0..threads).for_each(|_| _ = scope.spawn(work)));
}

async fn scenario(cluster: Rc<Cluster>) {
    let workload = Workload::new(&cluster);
    wait_for(|| cluster.is_up()).await;
    let shared = workload.clone();
    as_operator(&workload, async move |actor| {
        insist(&shared, "create a bucket", async || actor.create_second_bucket().await).await;
        if shared.cluster.plan.has_calls_of(Kind::Deadline) {
            insist(&shared, "create a bucket", async || actor.create_deadline_bucket().await).await;
        }
    })
    .await;

    let (nemesis, is_calm) = (Nemesis::start(&cluster), Rc::new(Cell::new(false)));
    let calm_down = async {
        wait_for(|| workload.is_done()).await;
        nemesis.stop().await;
        trace!(Process::WORLD, "the faults have stopped");
        Weather { stall: 0.0, ..cluster.plan.weather }.begin();
        workload.ease_off();
        is_calm.set(true);
        sleep(8 * RECOVERY_LEASES * cluster.lease()).await;
        notes::fail("a client hangs, though the faults have stopped".to_owned());
    };
    let clients = cluster.plan.clients.iter().enumerate().map(|(place, &plan)| {
        let (workload, nemesis, is_calm) = (&workload, &nemesis, &is_calm);
        async move {
            let has_left = Rc::new(Cell::new(false));
            while !has_left.get() {
                let process = Process::start(format!("client{place}"));
                nemesis.clients.borrow_mut()[place] = process;
                live(process, client(workload.clone(), process, plan, is_calm.clone(), has_left.clone()))
                    .await;
                sleep(dice::spread(workload.cluster.lease() / 4)).await;
            }
        }
    });
    tokio::select! {
        biased;
        _ = join_all(clients) => {}
        () = calm_down => {}
    }
    ending::conclude(&workload).await;
}

/// Works, and once the faults have stopped shows that it can still write and read.
async fn client(
    workload: Rc<Workload>,
    process: Process,
    plan: ClientPlan,
    is_calm: Rc<Cell<bool>>,
    has_left: Rc<Cell<bool>>,
) {
    let (client, wall_clock) = match workload.cluster.connect(process, plan).await {
        Ok((client, wall_clock)) if plan.never_cancels => (client.never_cancelled(), wall_clock),
        Ok(connected) => connected,
        Err(error) if error.is_retryable() => return,
        Err(error) => return notes::fail(format!("cannot connect: {error:?}")),
    };
    let actor = Actor::new(&workload, process, client, wall_clock);
    actor.work(plan.workers).await;
    wait_for(|| is_calm.get()).await;
    let spot = workload.keys.pick();
    insist(&workload, "put", async || actor.put(spot).await).await;
    insist(&workload, "get", async || actor.get(workload.keys.pick()).await).await;
    insist(&workload, "transfer", async || actor.transfer().await).await;
    let _ = actor.client.close().await;
    has_left.set(true);
}
