//! `check`, `vacuum` and `flush`, each of which covers all buckets.

use farleaf_compute::{CheckReport, block_on};
use farleaf_text::{format_count, format_size};

use super::Target;
use crate::exit::{Failure, Outcome};
use crate::output::{print, remark};

pub fn check(target: &Target) -> Outcome {
    describe_check(&target.with_client(|client| Ok(block_on(client.check())?))?)
}

/// Prints what a check found, and fails if that is a problem.
pub fn describe_check(report: &CheckReport) -> Outcome {
    if !report.problems.is_empty() {
        // A closed pipe must not turn a failed check into exit status 0, so errors in printing are ignored.
        let _ = report.problems.iter().try_for_each(print);
        return Err(Failure::negative(format_args!("the check failed; problems: {}", report.problems.len())));
    }
    let by_server: Vec<_> = report.leaves.iter().copied().map(format_count).collect();
    print(format_args!(
        "check passed: keys {}, levels {}, inner nodes {}, leaves by server {}, pieces of large values {}",
        format_count(report.keys),
        report.levels,
        format_count(report.inner_nodes),
        by_server.join(" + "),
        format_count(report.pieces),
    ))?;
    let [strays, unfinished] = [report.strays, report.unfinished].map(format_count);
    if report.strays + report.unfinished > 0 {
        print(format_args!(
            "in use by writers, or left for vacuum: allocations {strays}, steps {unfinished}"
        ))?;
    }
    Ok(())
}

pub fn vacuum(target: &Target) -> Outcome {
    let report = target.with_client(|client| Ok(block_on(client.vacuum())?))?;
    let [merged, strays, expired, leftovers] =
        [report.merged_nodes, report.strays, report.expired_keys, report.transaction_leftovers]
            .map(format_count);
    if !report.is_complete {
        remark("some transactions are too recent to judge; a later vacuum will see to them");
    }
    print(format_args!(
        "freed {}: merged nodes {merged}, stray allocations {strays}, expired keys {expired}, leftovers of \
         transactions {leftovers}",
        format_size(report.freed_bytes)
    ))
}

pub fn flush(target: &Target) -> Outcome {
    target.with_client(|client| Ok(block_on(client.flush())?))
}
