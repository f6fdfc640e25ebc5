//! The one source of chance.

use std::cell::RefCell;
use std::ops::RangeBounds;

use fastrand::Rng;

thread_local!(static DICE: RefCell<Rng> = const { RefCell::new(Rng::with_seed(0)) });

pub fn reset(seed: u64) {
    DICE.set(Rng::with_seed(seed));
}

pub fn number(range: impl RangeBounds<u64>) -> u64 {
    DICE.with_borrow_mut(|dice| dice.u64(range))
}

pub fn index(range: impl RangeBounds<usize>) -> usize {
    DICE.with_borrow_mut(|dice| dice.usize(range))
}

pub fn chance(probability: f32) -> bool {
    probability > 0.0 && DICE.with_borrow_mut(Rng::f32) < probability
}

pub fn pick<T: Copy>(choices: &[T]) -> T {
    choices[index(..choices.len())]
}

pub fn weighted<T: Copy>(choices: &[(T, u32)]) -> T {
    let mut roll = number(..choices.iter().map(|&(_, weight)| u64::from(weight)).sum::<u64>()) as i64;
    let chosen = choices.iter().find(|&&(_, weight)| {
        roll -= i64::from(weight);
        roll < 0
    });
    chosen.expect("the roll is below the sum").0
}

/// Up to `most`, with each of the eight powers of two below it as likely as the next.
pub fn spread(most: u64) -> u64 {
    let ceiling = most >> number(..8);
    number(ceiling / 2..=ceiling)
}

pub fn shuffle<T>(items: &mut [T]) {
    DICE.with_borrow_mut(|dice| dice.shuffle(items));
}
