//! Zipfian ranks with YCSB's exponent, by the method of Gray and others that YCSB uses.
//!
//! YCSB sums one term per item to set it up. A closed form does that in constant time.

use fastrand::Rng;

const THETA: f64 = 0.99;
/// 1 / (1 - θ), which happens to be whole.
const ALPHA: i32 = 100;
/// Riemann's zeta function at θ.
const RIEMANN_ZETA: f64 = -99.423_512_978;

/// Draws ranks by Zipf's law.
pub struct Zipfian {
    items: u64,
    zeta: f64,
    zeta_of_two: f64,
    eta: f64,
}

impl Zipfian {
    /// A distribution over `items` ranks.
    pub fn new(items: u64) -> Self {
        let (zeta, zeta_of_two) = (zeta(items as f64), 1.0 + 0.5_f64.powf(THETA));
        let eta = (1.0 - (2.0 / items as f64).powf(1.0 - THETA)) / (1.0 - zeta_of_two / zeta);
        Self { items, zeta, zeta_of_two, eta }
    }

    /// How many ranks there are.
    pub fn items(&self) -> u64 {
        self.items
    }

    /// A rank below `items`, of which 0 is the most likely.
    #[inline]
    pub fn sample(&self, rng: &mut Rng) -> u64 {
        let uniform = rng.f64();
        let rank = match uniform * self.zeta {
            ..1.0 => 0,
            mass if mass < self.zeta_of_two => 1,
            _ => (self.items as f64 * (self.eta * (uniform - 1.0) + 1.0).powi(ALPHA)) as u64,
        };
        rank.min(self.items - 1)
    }
}

/// The sum of k^-θ for k from 1 to `items`, by the Euler-Maclaurin formula.
fn zeta(items: f64) -> f64 {
    RIEMANN_ZETA + items.powf(-THETA) * (items / (1.0 - THETA) + 0.5 - THETA / (12.0 * items))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_closed_form_equals_the_sum() {
        for items in [10, 1000, 100_000] {
            let sum: f64 = (1..=items).map(|k| f64::from(k).powf(-THETA)).sum();
            assert!((zeta(items.into()) - sum).abs() < 1e-5, "{items} items");
        }
        // The figure that YCSB has precomputed.
        assert!((zeta(1e10) - 26.469_028_2).abs() < 1e-6);
    }

    #[test]
    fn small_sets_are_covered_exactly() {
        let mut rng = Rng::with_seed(1);
        for items in 1..6 {
            let zipfian = Zipfian::new(items);
            let ranks: std::collections::BTreeSet<_> = (0..1000).map(|_| zipfian.sample(&mut rng)).collect();
            assert!(ranks.into_iter().eq(0..items));
        }
    }
}
