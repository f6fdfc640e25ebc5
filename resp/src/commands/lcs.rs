//! `LCS`: the longest common subsequence of two strings.

use crate::context::Context;
use crate::fault::{Fault, Outcome, SYNTAX};
use crate::number::integer;
use crate::protocol::{Args, Limits, Replies, Word};
use crate::store::View;

/// Bytes that are side by side in both strings.
struct Run {
    starts: [usize; 2],
    len: usize,
}

pub async fn lcs(cx: &mut Context, args: Args<'_>) -> Outcome {
    let (first, second) = (operand(&mut cx.view, &args[1]).await?, operand(&mut cx.view, &args[2]).await?);
    let ([mut wants_len, mut wants_runs, mut wants_run_lens], mut run_len_min) = ([false; 3], 0);
    let mut options = args.from(3);
    while let Some(option) = options.next() {
        match Word::new(option).get() {
            b"len" => wants_len = true,
            b"idx" => wants_runs = true,
            b"withmatchlen" => wants_run_lens = true,
            b"minmatchlen" => run_len_min = integer(options.next().ok_or(SYNTAX)?)?.max(0) as usize,
            _ => return Err(SYNTAX),
        }
    }
    if wants_len && wants_runs {
        return Err(Fault::fixed("ERR If you want both the length and indexes, please just use IDX."));
    }
    if (first.len() + 1) * (second.len() + 1) > Limits::BULK_BYTES_MAX / size_of::<u32>() {
        return Err(Fault::fixed(
            "ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len",
        ));
    }
    let mut runs = common_runs(&first, &second).await;
    let len = runs.iter().map(|run| run.len).sum();
    if wants_runs {
        runs.retain(|run| run.len >= run_len_min);
        write_runs(&mut cx.out, &runs, wants_run_lens, len);
    } else if wants_len {
        cx.out.count(len);
    } else {
        cx.out.bulk(
            runs.iter().rev().map(|run| &first[run.starts[0]..][..run.len]).collect::<Vec<_>>().concat(),
        );
    }
    Ok(())
}

async fn operand(view: &mut View, key: &[u8]) -> Outcome<Vec<u8>> {
    match view.read(key).await? {
        Some(item) if item.attributes.tag != 0 => {
            Err(Fault::fixed("ERR The specified keys must contain string values"))
        }
        item => Ok(item.map(|item| item.value).unwrap_or_default()),
    }
}

/// From the last run to the first.
async fn common_runs(first: &[u8], second: &[u8]) -> Vec<Run> {
    // The size limit keeps the shorter string, and so every length, within 16 bits.
    let width = second.len() + 1;
    let mut lengths = vec![0u16; (first.len() + 1) * width];
    for (row, a) in first.iter().enumerate() {
        for (column, b) in second.iter().enumerate() {
            let at = (row + 1) * width + column + 1;
            lengths[at] =
                if a == b { lengths[at - width - 1] + 1 } else { lengths[at - width].max(lengths[at - 1]) };
        }
        tokio::task::coop::consume_budget().await;
    }
    let (mut runs, mut row, mut column) = (Vec::<Run>::new(), first.len(), second.len());
    while row > 0 && column > 0 {
        let at = row * width + column;
        if first[row - 1] == second[column - 1] {
            let joined = runs.pop_if(|run| run.starts == [row, column]).map_or(0, |run| run.len);
            (row, column) = (row - 1, column - 1);
            runs.push(Run { starts: [row, column], len: joined + 1 });
        } else if lengths[at - width] > lengths[at - 1] {
            row -= 1;
        } else {
            column -= 1;
        }
    }
    runs
}

fn write_runs(out: &mut Replies, runs: &[Run], with_lens: bool, len: usize) {
    out.map(2);
    out.bulk("matches");
    out.array(runs.len());
    for run in runs {
        out.array(2 + usize::from(with_lens));
        for start in run.starts {
            out.array(2);
            out.count(start);
            out.count(start + run.len - 1);
        }
        if with_lens {
            out.count(run.len);
        }
    }
    out.bulk("len");
    out.count(len);
}
