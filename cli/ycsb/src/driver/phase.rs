//! One phase: connects its threads, starts them together and adds up what they measured.

use std::panic::resume_unwind;
use std::sync::mpsc;
use std::thread;
use std::time::Instant;

use fastrand::Rng;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::Options;
use super::measurements::Measurements;
use super::schedule::Plan;
use super::slot::Shared;
use super::worker::Worker;
use crate::generate::Records;
use crate::verify::Verifier;
use crate::{Error, PhaseReport, Store, Workload};

/// The load or the run, ready to be performed.
pub struct Phase<'a> {
    shared: Shared<'a>,
    plan: Plan,
    options: &'a Options,
}

impl<'a> Phase<'a> {
    pub fn load(workload: &'a Workload, options: &'a Options, threads: usize) -> Self {
        let plan = Plan { threads, operations: Some(workload.records()), time_limit: None, per_second: None };
        Self::new(workload, options, plan, Records::new(0..0, workload.loaded.start), true)
    }

    pub fn run(workload: &'a Workload, options: &'a Options, threads: usize) -> Self {
        let (operations, time_limit) = (workload.operation_count, workload.time_limit);
        let plan = Plan { threads, operations, time_limit, per_second: workload.target_per_second };
        Self::new(
            workload,
            options,
            plan,
            Records::new(workload.loaded.clone(), workload.record_count),
            false,
        )
    }

    fn new(
        workload: &'a Workload,
        options: &'a Options,
        plan: Plan,
        records: Records,
        loading: bool,
    ) -> Self {
        let shared = Shared {
            workload,
            loading,
            records,
            verifier: Verifier::new(workload),
            time_every: if plan.per_second.is_some() { 1 } else { options.time_every },
            failure_timeout: options.failure_timeout,
            gave_up: false.into(),
            progress: progress_bar(if loading { "load" } else { "run" }, plan.operations, options.progress),
        };
        Self { shared, plan, options }
    }

    pub fn perform(self, store: &impl Store) -> Result<PhaseReport, Error> {
        let Self { shared, plan, options } = &self;
        let mut rng = options.seed.map_or_else(Rng::new, Rng::with_seed);
        // The threads start together through channels and not a barrier. A thread that fails or panics drops
        // its end of the channel, so the others do not wait for it for ever.
        thread::scope(|scope| {
            let mut threads = Vec::new();
            for index in 0..plan.threads {
                let (ready, is_ready) = mpsc::channel();
                let (start, started) = mpsc::channel();
                let rng = rng.fork();
                let work = move || {
                    let worker =
                        Worker::connect(store, shared, options.depth, plan.per_second.is_some(), rng)?;
                    let start = ready.send(()).ok().and_then(|()| started.recv().ok());
                    Ok(start.map(|start| worker.work(plan.schedule(index, start))))
                };
                let thread = thread::Builder::new().name(format!("ycsb-{index}")).spawn_scoped(scope, work);
                threads.push((thread.map_err(Error::Thread)?, is_ready, start));
            }
            let all_ready = threads.iter().all(|(_, is_ready, _)| is_ready.recv().is_ok());
            let started = Instant::now();
            let threads: Vec<_> = threads
                .into_iter()
                .map(|(thread, _, start)| {
                    if all_ready {
                        start.send(started).expect("a thread that is ready waits for the start");
                    }
                    thread
                })
                .collect();
            let (mut total, mut ended) = (Measurements::new(), started);
            for thread in threads {
                let outcome: Result<_, Error> = thread.join().unwrap_or_else(|panic| resume_unwind(panic));
                if let Some((measurements, finished)) = outcome? {
                    total.merge(measurements);
                    ended = ended.max(finished);
                }
            }
            Ok(total.into_report(ended - started, shared.has_given_up()))
        })
    }
}

/// The phase's progress bar. It is drawn on standard error, and only if that is a terminal.
fn progress_bar(name: &'static str, length: Option<u64>, wanted: bool) -> ProgressBar {
    let (bar, template) = match length {
        _ if !wanted => return ProgressBar::hidden(),
        Some(length) => {
            (ProgressBar::new(length), "{prefix:4} {wide_bar} {human_pos}/{human_len}, {eta} left")
        }
        None => (ProgressBar::no_length(), "{prefix:4} {human_pos} operations in {elapsed}"),
    };
    let style = ProgressStyle::with_template(template).expect("the templates are well formed");
    bar.with_style(style).with_prefix(name).with_finish(ProgressFinish::AndClear)
}
