//! One thread's random choices. As in YCSB, `uniform` and `hotspot` keep to the loaded records, while
//! `zipfian` and `latest` also reach those that the run inserts.

use fastrand::Rng;

use super::Records;
use super::key::scramble;
use super::zipfian::Zipfian;
use crate::workload::Distribution;
use crate::{Operation, Workload};

/// YCSB draws a rank among this many and hashes it onto the records, whatever their number.
const SCRAMBLED_RANKS: u64 = 10_000_000_000;
const REDRAWS_MAX: usize = 16;

pub struct Chooser<'a> {
    workload: &'a Workload,
    rng: Rng,
    /// Each operation in use, with the running total of proportions.
    mix: Vec<(Operation, f64)>,
    ranks: Zipfian,
    scan_ranks: Zipfian,
    /// The number of records onto which Zipfian ranks are hashed: the loaded ones plus twice the expected
    /// inserts, as in YCSB. It does not grow with the inserts, since that would change which keys are hot.
    scrambled_records: u64,
}

impl<'a> Chooser<'a> {
    pub fn new(workload: &'a Workload, rng: Rng) -> Self {
        let in_use = Operation::ALL.into_iter().filter(|&operation| workload.proportion(operation) > 0.0);
        let mix = in_use.scan(0.0, |total, operation| {
            *total += workload.proportion(operation);
            Some((operation, *total))
        });
        let inserts = workload.operation_count.unwrap_or(0) as f64 * workload.proportion(Operation::Insert);
        Self {
            workload,
            rng,
            mix: mix.collect(),
            ranks: Zipfian::new(SCRAMBLED_RANKS),
            scan_ranks: Zipfian::new(workload.scan_lengths.end() - workload.scan_lengths.start() + 1),
            scrambled_records: workload.records() + (2.0 * inserts) as u64,
        }
    }

    #[inline]
    pub fn operation(&mut self) -> Operation {
        let draw = self.rng.f64();
        let passed = self.mix[..self.mix.len() - 1].iter().filter(|&&(_, total)| total <= draw).count();
        self.mix[passed].0
    }

    /// A random version for a value that is about to be written.
    #[inline]
    pub fn version(&mut self) -> u64 {
        self.rng.u64(..)
    }

    pub fn scan_length(&mut self) -> usize {
        let lengths = self.workload.scan_lengths.clone();
        let length = match self.workload.zipfian_scan_lengths {
            true => lengths.start() + self.scan_ranks.sample(&mut self.rng),
            false => self.rng.u64(lengths),
        };
        length as usize
    }

    /// The number of a record that is known to exist.
    #[inline]
    pub fn record(&mut self, records: &Records) -> u64 {
        let loaded = records.loaded();
        records.number(match self.workload.distribution {
            Distribution::Uniform => self.rng.u64(..loaded),
            Distribution::Zipfian => self.scrambled(records.available()),
            Distribution::Latest => self.latest(records.available()),
            Distribution::Hotspot { data_fraction, operation_fraction } => {
                let hot = (loaded as f64 * data_fraction) as u64;
                let is_hot = hot == loaded || (hot > 0 && self.rng.f64() < operation_fraction);
                self.rng.u64(if is_hot { 0..hot } else { hot..loaded })
            }
        })
    }

    /// A Zipfian choice among the `available` records, with the hot ones spread over the key space.
    fn scrambled(&mut self, available: u64) -> u64 {
        for _ in 0..REDRAWS_MAX {
            let index = scramble(self.ranks.sample(&mut self.rng)) % self.scrambled_records;
            if index < available {
                return index;
            }
        }
        // Few of the expected records exist yet, so more draws could take longer than the operation itself.
        scramble(self.ranks.sample(&mut self.rng)) % available
    }

    /// A Zipfian choice in which the newest record is the most likely.
    fn latest(&mut self, available: u64) -> u64 {
        if self.ranks.items() != available {
            self.ranks = Zipfian::new(available);
        }
        available - 1 - self.ranks.sample(&mut self.rng)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share of draws that falls on each of 1,000 records.
    fn shares(overrides: &[&str]) -> Vec<f64> {
        let workload = Workload::open("c", overrides).unwrap();
        let (mut chooser, records) =
            (Chooser::new(&workload, Rng::with_seed(1)), Records::new(0..1000, 1000));
        let mut shares = vec![0.0; 1000];
        (0..200_000).for_each(|_| shares[chooser.record(&records) as usize] += 1.0 / 200_000.0);
        shares
    }

    #[track_caller]
    fn assert_near(share: f64, expected: f64) {
        assert!((share - expected).abs() < 0.004, "{share} should be about {expected}");
    }

    #[test]
    fn each_distribution_has_its_shape() {
        assert!(
            shares(&["requestdistribution=uniform"]).iter().all(|share| (0.0006..0.0014).contains(share))
        );

        let zipfian = shares(&[]);
        assert_near(zipfian[scramble(0) as usize % 1000], 1.0 / 26.469);
        assert_near(zipfian[scramble(1) as usize % 1000], 0.5035 / 26.469);

        let latest = shares(&["requestdistribution=latest"]);
        assert_near(latest[999], 1.0 / 7.729);
        assert_near(latest[998], 0.5035 / 7.729);

        assert_near(shares(&["requestdistribution=hotspot"])[..200].iter().sum(), 0.8);
        for fraction in ["hotspotdatafraction=0", "hotspotdatafraction=1"] {
            assert_near(shares(&["requestdistribution=hotspot", fraction])[..200].iter().sum(), 0.2);
        }
    }

    #[test]
    fn scan_lengths_cover_their_range() {
        for distribution in ["scanlengthdistribution=uniform", "scanlengthdistribution=zipfian"] {
            let workload =
                Workload::open("e", &["minscanlength=5", "maxscanlength=9", distribution]).unwrap();
            let mut chooser = Chooser::new(&workload, Rng::with_seed(1));
            let lengths: std::collections::BTreeSet<_> = (0..1000).map(|_| chooser.scan_length()).collect();
            assert!(lengths.into_iter().eq(5..=9));
        }
    }
}
