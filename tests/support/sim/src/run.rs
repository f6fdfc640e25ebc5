//! Runs a plan from start to verdict, and runs many plans on several threads.

use std::cell::Cell;
use std::ops::{ControlFlow, Range};
use std::panic::{self, AssertUnwindSafe};
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use farleaf_layout::mix;
use futures_util::future::join_all;
use parking_lot::Mutex;

use crate::cluster::{Cluster, run_process};
use crate::faults::FaultInjector;
use crate::final_checks::{self, RECOVERY_LEASES, as_operator, retry_until_success};
use crate::workload::{ClientDriver, Workload};
use crate::world::executor::{self, sleep, wait_for};
use crate::world::process::{self, Process};
use crate::world::recorder::{self, Recording, Tally, trace};
use crate::world::{clock, random};
use crate::{CallKind, ClientPlan, FaultRates, Plan, fabric, network};

/// The executor turns allowed for each call, before a run counts as a livelock. Correct runs need far fewer.
const TURNS_PER_OPERATION_MAX: u64 = 10_000;
const CLIENTS_ON_HOT_KEYS_MAX: usize = 16;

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
    /// For each of the plan's disk crashes that was injected, whether its server had finished recovering by then.
    pub disk_crashes: Vec<bool>,
    /// How many disk calls failed because of an injected fault.
    pub disk_errors: u64,
    /// Every call, verb, disk step, mark and fault, if the plan asked for them.
    pub trace: String,
}

/// Runs a plan on this thread.
pub fn run(plan: &Plan) -> Report {
    clock::reset();
    random::reset(mix(plan.seed));
    process::reset();
    recorder::reset(plan.is_traced);
    plan.fault_rates.apply();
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
        recorder::fail(format!("panicked: {}", text.unwrap_or_default()));
    }
    let Recording { tally, trace, failure } = recorder::take();
    process::kill_all();
    network::clear();
    executor::clear();
    fabric::clear();

    let failure = failure.or_else(|| cluster.history.check().err().map(|violation| violation.to_string()));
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

/// Runs the plan of each number on `threads` threads. Each report is passed to `take`, which can stop the
/// remaining runs.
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

/// The course of every run: set up, run the clients under faults, stop the faults, and make the final checks.
async fn scenario(cluster: Rc<Cluster>) {
    let workload = Workload::new(&cluster);
    wait_for(|| cluster.is_up()).await;
    let shared = workload.clone();
    as_operator(&workload, async move |driver| {
        retry_until_success(&shared, "create a bucket", async || driver.create_second_bucket().await).await;
        if shared.cluster.plan.has_calls_of(CallKind::Deadline) {
            retry_until_success(&shared, "create a bucket", async || driver.create_deadline_bucket().await)
                .await;
        }
    })
    .await;

    let (injector, have_faults_stopped) = (FaultInjector::start(&cluster), Rc::new(Cell::new(false)));
    let stop_faults = async {
        wait_for(|| workload.is_done()).await;
        injector.stop().await;
        trace!(Process::WORLD, "the faults have stopped");
        FaultRates { stall: 0.0, ..cluster.plan.fault_rates }.apply();
        workload.stop_asking_for_room();
        have_faults_stopped.set(true);
        sleep(8 * RECOVERY_LEASES * cluster.lease()).await;
        recorder::fail("a client hangs, though the faults have stopped".to_owned());
    };
    let clients = cluster.plan.clients.iter().enumerate().map(|(index, &plan)| {
        let (workload, injector, have_faults_stopped) = (&workload, &injector, &have_faults_stopped);
        async move {
            let has_finished = Rc::new(Cell::new(false));
            while !has_finished.get() {
                let process = Process::start(format!("client{index}"));
                injector.clients.borrow_mut()[index] = process;
                run_process(
                    process,
                    client(
                        workload.clone(),
                        process,
                        plan,
                        have_faults_stopped.clone(),
                        has_finished.clone(),
                    ),
                )
                .await;
                sleep(random::log_uniform(workload.cluster.lease() / 4)).await;
            }
        }
    });
    tokio::select! {
        biased;
        _ = join_all(clients) => {}
        () = stop_faults => {}
    }
    final_checks::run(&workload).await;
}

/// One client process. It runs the workload, and once the faults have stopped it must show that it can still
/// write, read and commit.
async fn client(
    workload: Rc<Workload>,
    process: Process,
    plan: ClientPlan,
    have_faults_stopped: Rc<Cell<bool>>,
    has_finished: Rc<Cell<bool>>,
) {
    let (client, wall_clock) = match workload.cluster.connect(process, plan).await {
        Ok((client, wall_clock)) if plan.never_cancels => (client.never_cancelled(), wall_clock),
        Ok(connected) => connected,
        Err(error) if error.is_retryable() => return,
        Err(error) => return recorder::fail(format!("cannot connect: {error:?}")),
    };
    let driver = ClientDriver::new(&workload, process, client, wall_clock);
    driver.work(plan.workers).await;
    wait_for(|| have_faults_stopped.get()).await;
    // All clients get here at once. Hundreds of overlapping calls on the few hot keys would be too many to check.
    let is_large_cluster = workload.cluster.plan.clients.len() > CLIENTS_ON_HOT_KEYS_MAX;
    let pick_key = || if is_large_cluster { workload.keys.pick_in(0) } else { workload.keys.pick() };
    let key_id = pick_key();
    retry_until_success(&workload, "put", async || driver.put(key_id).await).await;
    retry_until_success(&workload, "get", async || driver.get(pick_key()).await).await;
    retry_until_success(&workload, "transfer", async || driver.transfer().await).await;
    let _ = driver.client.close().await;
    has_finished.set(true);
}
