//! Range scans, and reads from snapshots.

use farleaf_compute::Scan;
use farleaf_history::Action;

use super::call::{Call, ReadWriteSet};
use super::keys::{KeyId, ScanSpec};
use super::plain::id;
use super::values::Value;
use super::{ClientDriver, PERMANENT_BUCKETS};
use crate::world::clock::{self, MILLI};
use crate::world::executor::sleep;
use crate::world::random::{self, chance};
use crate::world::recorder::require;
use crate::{Fault, Race};

pub type Pairs = Vec<(KeyId, Value)>;

impl ClientDriver {
    pub(super) fn identify_pair(&self, spec: &ScanSpec, key: &[u8], bytes: &[u8]) -> Option<(KeyId, Value)> {
        let key_id =
            self.workload.keys.find(spec.bucket, key).filter(|key_id| spec.keys.contains(&key_id.key));
        require!(key_id.is_some(), "a scan of {spec:?} returned the key \"{}\"", key.escape_ascii());
        key_id.zip(self.identify(Some(bytes)))
    }

    /// Checks the order of a scan's result, and turns it into one read of each key that the scan covered. A key
    /// that it did not return counts as read absent.
    pub(super) fn reads_of(&self, spec: &ScanSpec, pairs: &Pairs) -> Vec<(KeyId, Option<u64>)> {
        let is_ordered = pairs.is_sorted_by(|(a, _), (b, _)| if spec.reverse { a > b } else { a < b });
        require!(is_ordered && pairs.len() <= spec.limit, "a scan of {spec:?} is out of order or too long");
        let last = pairs.last().filter(|_| pairs.len() == spec.limit).map(|&(key_id, _)| key_id);
        let found = |key_id| pairs.iter().find(|&&(other, _)| other == key_id).map(|(_, value)| value.id);
        spec.covered(last)
            .map(|key| KeyId { bucket: spec.bucket, key })
            .map(|key_id| (key_id, found(key_id)))
            .collect()
    }

    /// Reads a scan to its end. A scan can be continued after an error, so this does that once.
    async fn drain(&self, call: &Call<'_>, spec: &ScanSpec, mut scan: Scan) -> Option<Pairs> {
        scan = if spec.reverse { scan.reverse() } else { scan };
        scan = if spec.limit < usize::MAX { scan.limit(spec.limit) } else { scan };
        let (mut pairs, mut has_failed) = (Pairs::new(), false);
        loop {
            match call.check_partial(scan.next().await) {
                Some(Some((key, bytes))) => pairs.push(self.identify_pair(spec, key, bytes)?),
                Some(None) => return Some(pairs),
                None if std::mem::replace(&mut has_failed, true) => return None,
                None => {}
            }
            if chance(0.03) {
                sleep(random::log_uniform(MILLI)).await;
            }
        }
    }

    pub async fn scan(&self, spec: ScanSpec) -> Option<()> {
        let (bucket, call) = (self.bucket(spec.bucket).await?, self.call("scan", spec.bucket));
        let pairs = self.drain(&call, &spec, bucket.range(self.workload.keys.range(&spec))).await?;
        let passed = self.reads_of(&spec, &pairs);
        let (start, mut end) = (self.label(passed.first()?.0), self.label(passed.last()?.0));
        end.push(0);
        let pairs = pairs.iter().map(|(key_id, value)| (self.label(*key_id), value.id)).collect();
        call.record(Action::Scan { start, end: Some(end), reverse: spec.reverse, pairs });
        Some(())
    }

    /// Reads the accounts, the linked keys and a range from one snapshot, while writers go on.
    pub async fn snapshot(&self) -> Option<()> {
        let (keys, buckets) = (&self.workload.keys, self.permanent_buckets().await?);
        let mut call = self.call("snapshot", 0);
        let servers_before = self.workload.cluster.servers_ready();
        let snapshot = call.check(self.client.snapshot().await)?;
        let has_grown = self.workload.cluster.servers_ready() > servers_before;
        Race::JoinDuringSnapshot
            .count_if(has_grown && self.workload.cluster.plan.faults.contains(&Fault::Join));
        call.returned = Some(clock::tick());
        let (mut accesses, mut total) = (ReadWriteSet::default(), 0);
        for &key_id in keys.accounts.iter().chain(&keys.linked) {
            if chance(0.15) {
                sleep(random::log_uniform(2 * MILLI)).await;
            }
            let found =
                self.identify(call.check(snapshot.get(&buckets[key_id.bucket], self.name(key_id)).await)?);
            total += found.as_ref().map_or(0, |value| value.amount);
            accesses.reads.push((key_id, id(&found)));
        }
        require!(total == 0, "the accounts add up to {total} in a snapshot");
        let spec = if chance(0.3) {
            keys.whole(random::index(..PERMANENT_BUCKETS))
        } else {
            keys.scan_near(keys.pick())
        };
        let pairs = self.drain(&call, &spec, snapshot.range(&buckets[spec.bucket], keys.range(&spec))).await;
        accesses.reads.extend(pairs.iter().flat_map(|pairs| self.reads_of(&spec, pairs)));
        call.actions(&accesses).into_iter().for_each(|action| call.record(action));
        pairs.map(drop)
    }
}
