//! `LCS`: the longest common subsequence of two strings.

use crate::keyspace::View;
use crate::protocol::number::integer;
use crate::protocol::{Args, Limits, ReplySink, Word};
use crate::protocol::{CommandError, Outcome, SYNTAX};
use crate::types::Context;

/// A part of the subsequence that is contiguous in both strings.
struct Match {
    starts: [usize; 2],
    len: usize,
}

pub async fn lcs(cx: &mut Context, args: Args<'_>) -> Outcome {
    let (first, second) = (operand(&mut cx.view, &args[1]).await?, operand(&mut cx.view, &args[2]).await?);
    let ([mut wants_len, mut wants_matches, mut wants_match_lens], mut match_len_min) = ([false; 3], 0);
    let mut options = args.from(3);
    while let Some(option) = options.next() {
        match Word::new(option).get() {
            b"len" => wants_len = true,
            b"idx" => wants_matches = true,
            b"withmatchlen" => wants_match_lens = true,
            b"minmatchlen" => match_len_min = integer(options.next().ok_or(SYNTAX)?)?.max(0) as usize,
            _ => return Err(SYNTAX),
        }
    }
    if wants_len && wants_matches {
        return Err(CommandError::fixed("ERR If you want both the length and indexes, please just use IDX."));
    }
    // This is Redis's limit, which is on a table of 32-bit lengths.
    if (first.len() + 1) * (second.len() + 1) > Limits::BULK_BYTES_MAX / size_of::<u32>() {
        return Err(CommandError::fixed(
            "ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len",
        ));
    }
    let mut matches = common_matches(&mut cx.view, &first, &second).await?;
    let len = matches.iter().map(|found| found.len).sum();
    if wants_matches {
        matches.retain(|found| found.len >= match_len_min);
        write_matches(&mut cx.out, &matches, wants_match_lens, len);
    } else if wants_len {
        cx.out.count(len);
    } else {
        cx.out.bulk(
            matches
                .iter()
                .rev()
                .map(|found| &first[found.starts[0]..][..found.len])
                .collect::<Vec<_>>()
                .concat(),
        );
    }
    Ok(())
}

async fn operand(view: &mut View, key: &[u8]) -> Outcome<Vec<u8>> {
    match view.read(key).await? {
        Some(item) if item.attributes.tag != 0 => {
            Err(CommandError::fixed("ERR The specified keys must contain string values"))
        }
        item => {
            let value = item.map(|item| item.value).unwrap_or_default();
            view.reserve(value.len()).map(|()| value)
        }
    }
}

/// The usual table of lengths, with a row for each byte of the first string and a column for each of the second.
///
/// Along a row the length grows by 0 or 1, so one bit holds a cell, and one addition computes 64 cells. This is
/// the bit-vector algorithm of Crochemore, Iliopoulos, Pinzon and Reid.
struct Table {
    /// A cell's bit is 0 if its length is greater than that of the cell to its left.
    bits: Vec<u8>,
    row_bytes: usize,
}

impl Table {
    async fn fill(view: &mut View, first: &[u8], second: &[u8]) -> Outcome<Self> {
        let (row_bytes, row_words) = (second.len().div_ceil(8), second.len().div_ceil(64));
        view.reserve(first.len() * row_bytes + (first.len().min(256) + 1) * row_words * 8)?;
        let mut table = Self { bits: Vec::with_capacity(first.len() * row_bytes), row_bytes };
        // For each byte of the first string, the columns in which the second has it.
        let (mut columns_of, mut row) = (vec![Vec::new(); 256], vec![u64::MAX; row_words]);
        for &byte in first {
            let columns = &mut columns_of[usize::from(byte)];
            if columns.is_empty() {
                let mask =
                    |chunk: &[u8]| chunk.iter().rfold(0, |mask, &other| mask << 1 | u64::from(other == byte));
                columns.extend(second.chunks(64).map(mask));
            }
            let (mut carry, end) = (false, table.bits.len() + row_bytes);
            for (word, &matches) in row.iter_mut().zip(&*columns) {
                let sum;
                (sum, carry) = word.carrying_add(*word & matches, carry);
                *word = sum | *word & !matches;
                table.bits.extend_from_slice(&word.to_le_bytes()[..8.min(end - table.bits.len())]);
            }
            tokio::task::coop::consume_budget().await;
        }
        Ok(table)
    }

    fn exceeds_left(&self, row: usize, column: usize) -> bool {
        self.bits[row * self.row_bytes + column / 8] >> (column % 8) & 1 == 0
    }
}

/// The matches from last to first. Among subsequences of equal length, it picks the one that Redis does.
async fn common_matches(view: &mut View, first: &[u8], second: &[u8]) -> Outcome<Vec<Match>> {
    let table = Table::fill(view, first, second).await?;
    let (mut matches, mut row, mut column) = (Vec::<Match>::new(), first.len(), second.len());
    while row > 0 && column > 0 {
        if first[row - 1] == second[column - 1] {
            let joined = matches.pop_if(|found| found.starts == [row, column]).map_or(0, |found| found.len);
            (row, column) = (row - 1, column - 1);
            matches.push(Match { starts: [row, column], len: joined + 1 });
        } else if table.exceeds_left(row - 1, column - 1) {
            row -= 1;
        } else {
            column -= 1;
        }
    }
    Ok(matches)
}

fn write_matches(out: &mut ReplySink, matches: &[Match], with_lens: bool, len: usize) {
    out.map(2);
    out.bulk("matches");
    out.array(matches.len());
    for found in matches {
        out.array(2 + usize::from(with_lens));
        for start in found.starts {
            out.array(2);
            out.count(start);
            out.count(start + found.len - 1);
        }
        if with_lens {
            out.count(found.len);
        }
    }
    out.bulk("len");
    out.count(len);
}
