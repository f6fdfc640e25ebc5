//! The keys of a run, and which of them a call takes.
//!
//! Transactions mostly keep to two small groups of keys, each judged as a whole; any other key is judged
//! alone, which keeps the checker's search short. *Linked* keys also get plain calls. *Accounts* get only
//! transfers, so they always add up to zero.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use farleaf_compute::KeyRange;
use farleaf_history::Key;

use super::LASTING;
use crate::Plan;
use crate::world::dice::{self, chance, index, pick};

/// A bucket that comes and goes has only the first few keys.
const PASSING_KEYS: usize = 14;

/// A key of a bucket, both by number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Spot {
    pub bucket: usize,
    pub key: usize,
}

/// Keys that are judged together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Group {
    Linked,
    Accounts,
    Alone(Spot),
}

/// A scan to make.
#[derive(Clone, Debug)]
pub struct Span {
    pub bucket: usize,
    /// Never empty.
    pub keys: Range<usize>,
    pub reverse: bool,
    pub limit: usize,
}

pub struct Keys {
    /// Sorted.
    names: Vec<Vec<u8>>,
    pub linked: Vec<Spot>,
    pub accounts: Vec<Spot>,
    groups: BTreeMap<Spot, Group>,
    hot: [Spot; 2],
    /// The keys that come and go, in the order in which they do.
    shore: Vec<Spot>,
    tide: Cell<usize>,
}

impl Keys {
    pub fn new(plan: &Plan) -> Self {
        let longest = plan.settings.geometry.key_bytes_max.min(pick(&[4, 16, 1024]));
        let mut names = BTreeSet::from([Vec::new()]);
        while names.len() < plan.keys {
            // Few letters give long common prefixes, and so long fences.
            let stem = std::iter::repeat_n(b'k', pick(&[0, 0, longest - 3]));
            names.insert(stem.chain((0..index(1..=3)).map(|_| pick(b"\0abcdef\xff"))).collect());
        }
        let main = index(..LASTING);
        let spots = |bucket| (0..plan.keys).map(move |key| Spot { bucket, key });
        let mut others: Vec<_> = spots(1 - main).chain(spots(main).filter(|_| plan.mingles)).collect();
        dice::shuffle(&mut others);
        let (linked, accounts) = (others[..pick(&[2, 4, 8])].to_vec(), others[8..][..pick(&[3, 6])].to_vec());
        let groups: BTreeMap<_, _> = (linked.iter().map(|&spot| (spot, Group::Linked)))
            .chain(accounts.iter().map(|&spot| (spot, Group::Accounts)))
            .collect();
        let mut shore: Vec<_> = spots(main).filter(|spot| !accounts.contains(spot)).collect();
        match index(..3) {
            0 => dice::shuffle(&mut shore),
            1 => shore.reverse(),
            _ => {}
        }
        let (names, hot) = (names.into_iter().collect(), [pick(&shore), pick(&shore)]);
        Self { names, linked, accounts, groups, hot, shore, tide: Cell::new(0) }
    }

    pub fn name(&self, spot: Spot) -> &[u8] {
        &self.names[spot.key]
    }

    pub fn find(&self, bucket: usize, name: &[u8]) -> Option<Spot> {
        self.names.binary_search_by(|other| other[..].cmp(name)).ok().map(|key| Spot { bucket, key })
    }

    /// The key as the history knows it.
    pub fn label(&self, spot: Spot) -> Key {
        [&[b'0' + (spot.bucket / 10) as u8, b'0' + (spot.bucket % 10) as u8, b'/'], self.name(spot)].concat()
    }

    pub fn group(&self, spot: Spot) -> Group {
        self.groups.get(&spot).copied().unwrap_or(Group::Alone(spot))
    }

    fn count_in(&self, bucket: usize) -> usize {
        if bucket < LASTING { self.names.len() } else { PASSING_KEYS }
    }

    /// A key for a plain call in a lasting bucket.
    pub fn pick(&self) -> Spot {
        let near_tide = self.shore[(self.tide.get() + self.shore.len() - index(..8)) % self.shore.len()];
        dice::weighted(&[
            (pick(&self.hot), 2),
            (near_tide, 3),
            (pick(&self.shore), 3),
            (pick(&self.linked), 2),
        ])
    }

    /// A key for a plain call in this bucket.
    pub fn pick_in(&self, bucket: usize) -> Spot {
        loop {
            let spot = Spot { bucket, key: index(..self.count_in(bucket)) };
            if self.group(spot) != Group::Accounts {
                return spot;
            }
        }
    }

    /// Every key of a bucket that plain calls may write.
    pub fn plain_spots(&self, bucket: usize) -> impl Iterator<Item = Spot> {
        let spots = (0..self.count_in(bucket)).map(move |key| Spot { bucket, key });
        spots.filter(|&spot| self.group(spot) != Group::Accounts)
    }

    pub fn is_ebbing(&self) -> bool {
        self.tide.get() / self.shore.len() % 2 == 1
    }

    /// The next key to come or go, and whether it goes.
    pub fn next_of_tide(&self) -> (Spot, bool) {
        let is_ebbing = self.is_ebbing();
        (self.shore[self.tide.replace(self.tide.get() + 1) % self.shore.len()], is_ebbing)
    }

    pub fn whole(&self, bucket: usize) -> Span {
        Span { bucket, keys: 0..self.count_in(bucket), reverse: chance(0.5), limit: usize::MAX }
    }

    pub fn span_near(&self, Spot { bucket, key }: Spot) -> Span {
        let (whole, reach) = (self.whole(bucket), pick(&[2, 8, 8, 30, 200]));
        let keys = key.saturating_sub(index(..reach))..whole.keys.end.min(key + index(1..=reach));
        Span { keys, limit: pick(&[1, 3, 10, usize::MAX, usize::MAX]), ..whole }
    }

    pub fn range(&self, span: &Span) -> KeyRange {
        let start = &self.names[span.keys.start];
        self.names.get(span.keys.end).map_or((start..).into(), |end| (start..end).into())
    }
}

impl Span {
    /// The keys that a scan has passed, once it has stopped at `last`, or else run to its end.
    pub fn covered(&self, last: Option<Spot>) -> Range<usize> {
        match last {
            Some(last) if self.reverse => last.key..self.keys.end,
            Some(last) => self.keys.start..last.key + 1,
            None => self.keys.clone(),
        }
    }
}
