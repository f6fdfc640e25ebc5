//! The verbs of one link that have not landed yet, and the orders in which they may land.

use std::collections::VecDeque;
use std::ops::Range;

use farleaf_fabric::Verb;

use crate::world::clock::{self, Nanos};
use crate::world::fault_rates::FaultRates;
use crate::world::random;

/// A verb of up to this many words may be torn word by word. A longer one is torn only into a few runs of words.
const SCATTERED_WORDS_MAX: usize = 64;

/// An atomic, or a run of words of a READ or WRITE. It lands in one step.
#[derive(Clone, Copy, Debug)]
pub struct Fragment {
    pub ticket: u64,
    pub verb: Verb,
    pub arrives: Nanos,
    /// Whether other tasks and links run after it, before the next fragment lands.
    pub pauses: bool,
}

#[derive(Default)]
pub struct Wire(pub VecDeque<Fragment>);

impl Wire {
    /// Queues a verb, either whole or as fragments in a random order.
    pub fn push(&mut self, ticket: u64, verb: Verb, arrives: Nanos) {
        let (FaultRates { tear, pause, .. }, words) = (FaultRates::current(), verb.span().2 / 8);
        if words <= 1 || !random::chance(tear) {
            return self.0.push_back(Fragment { ticket, verb, arrives, pauses: random::chance(pause) });
        }
        let mut cuts: Vec<_> = match words <= SCATTERED_WORDS_MAX && random::chance(0.2) {
            true => (1..words).collect(),
            false => (0..random::index(1..4)).map(|_| random::index(1..words)).collect(),
        };
        cuts.extend([0, words]);
        cuts.sort_unstable();
        cuts.dedup();
        let mut runs: Vec<_> = cuts.windows(2).map(|pair| pair[0] * 8..pair[1] * 8).collect();
        random::shuffle(&mut runs);
        let odds = 1.5 / runs.len() as f32;
        let fragment =
            |run| Fragment { ticket, verb: part(verb, run), arrives, pauses: random::chance(odds) };
        self.0.extend(runs.into_iter().map(fragment));
    }

    /// Takes a fragment that may land now. It may overtake earlier ones, except that nothing overtakes a WRITE and
    /// a READ does not overtake an atomic.
    pub fn pop(&mut self, overtake: f32) -> Option<Fragment> {
        let (mut chosen, mut is_behind_atomic) = (None, false);
        for (index, fragment) in
            self.0.iter().enumerate().take_while(|(_, fragment)| fragment.arrives <= clock::now())
        {
            let is_read = matches!(fragment.verb, Verb::Read { .. });
            if !(is_read && is_behind_atomic) {
                chosen = Some(index);
                if matches!(fragment.verb, Verb::Write { .. }) || !random::chance(overtake) {
                    break;
                }
            }
            is_behind_atomic |= !is_read;
        }
        self.0.remove(chosen?)
    }
}

/// The verb that moves only these `bytes` of a READ or WRITE.
fn part(verb: Verb, bytes: Range<usize>) -> Verb {
    let (remote, local, _) = verb.span();
    let (remote, local, len) = (remote + bytes.start as u64, local + bytes.start, bytes.len());
    match verb {
        Verb::Read { .. } => Verb::Read { remote, local, len },
        _ => Verb::Write { remote, local, len },
    }
}
