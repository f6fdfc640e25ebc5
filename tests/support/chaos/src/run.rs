//! The course of a chaos run: start the cluster, inject faults under load, audit the result, and check the
//! history.

use std::fmt;
use std::path::Path;
use std::time::Instant;

use farleaf::FabricKind;
use farleaf_common::Mark;
use farleaf_history::Operation;

use crate::cluster::{Cluster, Member, copy_folder, expect_uninterrupted};
use crate::faults::FaultSchedule;
use crate::history_log::{self, HistoryLog, Section};
use crate::network::Network;
use crate::worker::{KEY_GROUPS, STOP_FILE, Task};
use crate::{Counts, Length, Outcome, Plan};

/// The checker's step limit for one pair of keys, which is the largest set that an operation uses atomically.
const STEPS_MAX: u64 = 50_000_000;

/// What a run that passed has done.
#[derive(Clone, Debug, Default)]
pub struct Report {
    /// Calls that succeeded, by kind.
    pub operations: Counts,
    /// Calls that failed, by the kind of their error.
    pub errors: Counts,
    /// Faults, by kind.
    pub faults: Counts,
    /// The rare branches that clients took.
    pub branches: Counts,
    /// How many operations the linearizability check covered.
    pub judged: usize,
    /// Those of them whose outcome is unknown.
    pub unknown: usize,
    /// Why a run on `tcp` had no partitions, if it should have had.
    pub no_partitions: Option<String>,
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { operations, errors, faults, branches, judged, unknown, no_partitions } = self;
        for (title, counts) in
            [("operations", operations), ("errors", errors), ("faults", faults), ("branches", branches)]
        {
            let parts: Vec<_> = counts.iter().map(|(name, count)| format!("{name} {count}")).collect();
            writeln!(f, "{title:<10} {:>8}  {}", counts.values().sum::<u64>(), parts.join(", "))?;
        }
        write!(f, "judged     {judged:>8}  {unknown} of unknown outcome")?;
        no_partitions.iter().try_for_each(|why| write!(f, "\n{why}"))
    }
}

/// Runs `plan` in the empty `folder`. No process or namespace is left when it returns.
pub fn run(plan: &Plan, folder: &Path) -> Outcome<Report> {
    let mut report = Report::default();
    let network = (plan.fabric == FabricKind::Tcp && !plan.only_kills)
        .then(|| Network::new(Member::all(plan).len(), &folder.join("network.log")))
        .transpose()
        .unwrap_or_else(|error| {
            let why = format!(
                "NO PARTITIONS: cannot make network namespaces ({error}); \
                 install iproute2, and run as root or under `unshare --map-root-user`"
            );
            eprintln!("{}", report.no_partitions.insert(why));
            None
        });
    HistoryLog::prepare(folder, KEY_GROUPS)?;
    let mut cluster = Cluster::new(plan, folder, network)?;
    let exercised = exercise(&mut cluster, &mut report);
    cluster.kill(&Member::all(plan));
    exercised?;
    for (name, &count) in cluster.tallies.sum()? {
        let is_branch = Mark::ALL.iter().any(|mark| mark.name() == name);
        match name.strip_prefix("error ") {
            Some(kind) => report.errors.insert(kind.to_owned(), count),
            None if is_branch => report.branches.insert(name.clone(), count),
            None => report.operations.insert(name.clone(), count),
        };
    }
    check_history(folder, &cluster.crashes, &mut report).map(|()| report)
}

fn exercise(cluster: &mut Cluster<'_>, report: &mut Report) -> Outcome {
    let (plan, servers, workers) = (cluster.plan, Member::servers(), Member::workers(cluster.plan));
    let old_copy = |cluster: &Cluster<'_>, server| cluster.data(server).with_extension("old");
    cluster.start(&servers)?;
    cluster.perform(Task::OpenAccounts)?;
    if plan.roll_back {
        cluster.kill(&servers);
        servers
            .iter()
            .try_for_each(|&server| copy_folder(&cluster.data(server), &old_copy(cluster, server)))?;
        cluster.start(&servers)?;
    }
    cluster.start(&workers)?;
    inject_faults(cluster, &mut report.faults)?;
    std::fs::write(cluster.folder.join(STOP_FILE), "")?;
    cluster.await_exits(&workers, "every thread to succeed again after the last fault")?;

    // Audit the cluster as the faults left it, and again after a restart from the disks alone.
    cluster.perform(Task::Audit)?;
    cluster.kill(&servers);
    if plan.roll_back {
        servers
            .iter()
            .try_for_each(|&server| copy_folder(&old_copy(cluster, server), &cluster.data(server)))?;
    }
    cluster.start(&servers)?;
    cluster.perform(Task::Audit)
}

fn inject_faults(cluster: &mut Cluster<'_>, faults: &mut Counts) -> Outcome {
    let (mut schedule, started) =
        (FaultSchedule::new(cluster.plan, cluster.network.is_some()), Instant::now());
    let is_over = |injected| match cluster.plan.length {
        Length::Time(time) => started.elapsed() >= time,
        Length::Faults(count) => injected >= count,
    };
    for _ in (0..).take_while(|&injected| !is_over(injected)) {
        // A fault proves little if the cluster has not resumed work since the last one, so wait for a split first.
        let name = Mark::CrossSplit.name();
        let before = cluster.tallies.count(name)?;
        cluster.wait_for("a split across servers", |cluster| Ok(cluster.tallies.count(name)? > before))?;
        *faults.entry(format!("{:?}", schedule.inject_next(cluster)?)).or_default() += 1;
    }
    Ok(())
}

fn check_history(folder: &Path, crashes: &[Operation], report: &mut Report) -> Outcome {
    let flushes = history_log::read(folder, Section::Flushes)?;
    for key_group in 0..KEY_GROUPS {
        expect_uninterrupted()?;
        let mut history = history_log::read(folder, Section::KeyGroup(key_group))?;
        report.judged += history.len();
        report.unknown += history.iter().filter(|operation| operation.returned.is_none()).count();
        history.extend(crashes.iter().chain(&flushes).cloned());
        farleaf_history::check(&history, STEPS_MAX)?;
    }
    Ok(())
}
