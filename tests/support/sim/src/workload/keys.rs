//! The keys of a run, and how calls choose among them.
//!
//! The linearizability check is exponential in the size of a group of keys that are used together. So transactions
//! mostly keep to two small groups, each checked as a whole, and every other key is checked alone. *Linked* keys
//! are used by transactions and by single-key calls. *Accounts* are changed only by transfers, so they always add
//! up to zero.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use farleaf_compute::KeyRange;
use farleaf_history::Key;

use super::PERMANENT_BUCKETS;
use crate::Plan;
use crate::world::random::{self, chance, index, pick};

/// A temporary bucket uses only this many keys.
const TEMPORARY_BUCKET_KEYS: usize = 14;

/// A key of a bucket, both by number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct KeyId {
    pub bucket: usize,
    pub key: usize,
}

/// A set of keys whose history is checked together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Group {
    Linked,
    Accounts,
    Alone(KeyId),
}

/// A scan to make.
#[derive(Clone, Debug)]
pub struct ScanSpec {
    pub bucket: usize,
    /// The indices of the keys in its range. The range is never empty.
    pub keys: Range<usize>,
    pub reverse: bool,
    pub limit: usize,
}

pub struct Keys {
    /// The bytes of every key, sorted. All buckets use the same ones.
    names: Vec<Vec<u8>>,
    pub linked: Vec<KeyId>,
    pub accounts: Vec<KeyId>,
    groups: BTreeMap<KeyId, Group>,
    /// Two keys that get a large share of the calls.
    hot: [KeyId; 2],
    /// The keys with which the tree is filled and drained, in that order.
    fill_order: Vec<KeyId>,
    /// How many fill or drain steps have been taken. Even passes over the keys put them, and odd ones delete them.
    fill_steps: Cell<usize>,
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
        let main = index(..PERMANENT_BUCKETS);
        let key_ids = |bucket| (0..plan.keys).map(move |key| KeyId { bucket, key });
        let mut others: Vec<_> =
            key_ids(1 - main).chain(key_ids(main).filter(|_| plan.mixes_transaction_keys)).collect();
        random::shuffle(&mut others);
        let (linked, accounts) = (others[..pick(&[2, 4, 8])].to_vec(), others[8..][..pick(&[3, 6])].to_vec());
        let groups: BTreeMap<_, _> = (linked.iter().map(|&key_id| (key_id, Group::Linked)))
            .chain(accounts.iter().map(|&key_id| (key_id, Group::Accounts)))
            .collect();
        let mut fill_order: Vec<_> = key_ids(main).filter(|key_id| !accounts.contains(key_id)).collect();
        match index(..3) {
            0 => random::shuffle(&mut fill_order),
            1 => fill_order.reverse(),
            _ => {}
        }
        let (names, hot) = (names.into_iter().collect(), [pick(&fill_order), pick(&fill_order)]);
        Self { names, linked, accounts, groups, hot, fill_order, fill_steps: Cell::new(0) }
    }

    pub fn name(&self, key_id: KeyId) -> &[u8] {
        &self.names[key_id.key]
    }

    pub fn find(&self, bucket: usize, name: &[u8]) -> Option<KeyId> {
        self.names.binary_search_by(|other| other[..].cmp(name)).ok().map(|key| KeyId { bucket, key })
    }

    /// The key as the history knows it.
    pub fn label(&self, key_id: KeyId) -> Key {
        [&[b'0' + (key_id.bucket / 10) as u8, b'0' + (key_id.bucket % 10) as u8, b'/'], self.name(key_id)]
            .concat()
    }

    pub fn group(&self, key_id: KeyId) -> Group {
        self.groups.get(&key_id).copied().unwrap_or(Group::Alone(key_id))
    }

    fn count_in(&self, bucket: usize) -> usize {
        if bucket < PERMANENT_BUCKETS { self.names.len() } else { TEMPORARY_BUCKET_KEYS }
    }

    /// A key for a single-key call in a permanent bucket. It favours hot keys and those that were just put or
    /// deleted.
    pub fn pick(&self) -> KeyId {
        let recent = self.fill_order
            [(self.fill_steps.get() + self.fill_order.len() - index(..8)) % self.fill_order.len()];
        random::weighted(&[
            (pick(&self.hot), 2),
            (recent, 3),
            (pick(&self.fill_order), 3),
            (pick(&self.linked), 2),
        ])
    }

    /// A key for a plain call in this bucket.
    pub fn pick_in(&self, bucket: usize) -> KeyId {
        loop {
            let key_id = KeyId { bucket, key: index(..self.count_in(bucket)) };
            if self.group(key_id) != Group::Accounts {
                return key_id;
            }
        }
    }

    /// Every key of a bucket that plain calls may write.
    pub fn plain_keys(&self, bucket: usize) -> impl Iterator<Item = KeyId> {
        let key_ids = (0..self.count_in(bucket)).map(move |key| KeyId { bucket, key });
        key_ids.filter(|&key_id| self.group(key_id) != Group::Accounts)
    }

    pub fn is_draining(&self) -> bool {
        self.fill_steps.get() / self.fill_order.len() % 2 == 1
    }

    /// The next key of the fill or drain, and whether to delete it.
    pub fn next_fill_or_drain(&self) -> (KeyId, bool) {
        let is_draining = self.is_draining();
        (
            self.fill_order[self.fill_steps.replace(self.fill_steps.get() + 1) % self.fill_order.len()],
            is_draining,
        )
    }

    /// A scan of a whole bucket.
    pub fn whole(&self, bucket: usize) -> ScanSpec {
        ScanSpec { bucket, keys: 0..self.count_in(bucket), reverse: chance(0.5), limit: usize::MAX }
    }

    /// A scan of a random range around a key.
    pub fn scan_near(&self, KeyId { bucket, key }: KeyId) -> ScanSpec {
        let (whole, reach) = (self.whole(bucket), pick(&[2, 8, 8, 30, 200]));
        let keys = key.saturating_sub(index(..reach))..whole.keys.end.min(key + index(1..=reach));
        ScanSpec { keys, limit: pick(&[1, 3, 10, usize::MAX, usize::MAX]), ..whole }
    }

    pub fn range(&self, spec: &ScanSpec) -> KeyRange {
        let start = &self.names[spec.keys.start];
        self.names.get(spec.keys.end).map_or((start..).into(), |end| (start..end).into())
    }
}

impl ScanSpec {
    /// The keys that a scan has covered if it stopped at `last`, or ran to its end if that is `None`.
    pub fn covered(&self, last: Option<KeyId>) -> Range<usize> {
        match last {
            Some(last) if self.reverse => last.key..self.keys.end,
            Some(last) => self.keys.start..last.key + 1,
            None => self.keys.clone(),
        }
    }
}
