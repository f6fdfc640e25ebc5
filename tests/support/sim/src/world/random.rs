//! The only source of randomness in a run. Every choice is drawn from one seeded generator, so a run replays
//! exactly.

use std::cell::RefCell;
use std::ops::RangeBounds;

use fastrand::Rng;

thread_local!(static GENERATOR: RefCell<Rng> = const { RefCell::new(Rng::with_seed(0)) });

pub fn reset(seed: u64) {
    GENERATOR.set(Rng::with_seed(seed));
}

pub fn number(range: impl RangeBounds<u64>) -> u64 {
    GENERATOR.with_borrow_mut(|generator| generator.u64(range))
}

pub fn index(range: impl RangeBounds<usize>) -> usize {
    GENERATOR.with_borrow_mut(|generator| generator.usize(range))
}

/// True with this probability.
pub fn chance(probability: f32) -> bool {
    probability > 0.0 && GENERATOR.with_borrow_mut(Rng::f32) < probability
}

pub fn pick<T: Copy>(choices: &[T]) -> T {
    choices[index(..choices.len())]
}

/// One of `choices`, with a probability in proportion to its weight.
pub fn weighted<T: Copy>(choices: &[(T, u32)]) -> T {
    let mut remaining = number(..choices.iter().map(|&(_, weight)| u64::from(weight)).sum::<u64>()) as i64;
    let chosen = choices.iter().find(|&&(_, weight)| {
        remaining -= i64::from(weight);
        remaining < 0
    });
    chosen.expect("the roll is below the sum").0
}

/// A number up to `most`, spread evenly over the eight powers of two below it. Short and long delays are then
/// about equally common.
pub fn log_uniform(most: u64) -> u64 {
    let ceiling = most >> number(..8);
    number(ceiling / 2..=ceiling)
}

pub fn shuffle<T>(items: &mut [T]) {
    GENERATOR.with_borrow_mut(|generator| generator.shuffle(items));
}
