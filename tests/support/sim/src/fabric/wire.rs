//! The verbs of one link that have not landed, and the orders in which they may.

use std::collections::VecDeque;
use std::ops::Range;

use farleaf_fabric::Verb;

use crate::world::clock::{self, Nanos};
use crate::world::dice;
use crate::world::weather::Weather;

/// Past this many words a verb is torn into runs, and never word by word.
const SCATTERED_WORDS_MAX: usize = 64;

/// An atomic, or some words of a READ or WRITE. It lands in one step.
#[derive(Clone, Copy, Debug)]
pub struct Piece {
    pub ticket: u64,
    pub verb: Verb,
    pub arrives: Nanos,
    /// Whether others get their turn after it.
    pub pauses: bool,
}

#[derive(Default)]
pub struct Wire(pub VecDeque<Piece>);

impl Wire {
    /// Queues a verb, whole or in shuffled pieces.
    pub fn push(&mut self, ticket: u64, verb: Verb, arrives: Nanos) {
        let (Weather { tear, pause, .. }, words) = (Weather::now(), verb.span().2 / 8);
        if words <= 1 || !dice::chance(tear) {
            return self.0.push_back(Piece { ticket, verb, arrives, pauses: dice::chance(pause) });
        }
        let mut cuts: Vec<_> = match words <= SCATTERED_WORDS_MAX && dice::chance(0.2) {
            true => (1..words).collect(),
            false => (0..dice::index(1..4)).map(|_| dice::index(1..words)).collect(),
        };
        cuts.extend([0, words]);
        cuts.sort_unstable();
        cuts.dedup();
        let mut runs: Vec<_> = cuts.windows(2).map(|pair| pair[0] * 8..pair[1] * 8).collect();
        dice::shuffle(&mut runs);
        let odds = 1.5 / runs.len() as f32;
        let piece = |run| Piece { ticket, verb: part(verb, run), arrives, pauses: dice::chance(odds) };
        self.0.extend(runs.into_iter().map(piece));
    }

    /// Takes a piece that may land now. Nothing passes a WRITE, and no READ passes an atomic.
    pub fn pop(&mut self, overtake: f32) -> Option<Piece> {
        let (mut chosen, mut is_behind_atomic) = (None, false);
        for (index, piece) in self.0.iter().enumerate().take_while(|(_, piece)| piece.arrives <= clock::now())
        {
            let is_read = matches!(piece.verb, Verb::Read { .. });
            if !(is_read && is_behind_atomic) {
                chosen = Some(index);
                if matches!(piece.verb, Verb::Write { .. }) || !dice::chance(overtake) {
                    break;
                }
            }
            is_behind_atomic |= !is_read;
        }
        self.0.remove(chosen?)
    }
}

fn part(verb: Verb, bytes: Range<usize>) -> Verb {
    let (remote, local, _) = verb.span();
    let (remote, local, len) = (remote + bytes.start as u64, local + bytes.start, bytes.len());
    match verb {
        Verb::Read { .. } => Verb::Read { remote, local, len },
        _ => Verb::Write { remote, local, len },
    }
}
