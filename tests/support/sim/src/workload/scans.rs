//! Plain scans, and snapshots.

use farleaf_compute::Scan;
use farleaf_history::Action;

use super::call::{Call, Footprint};
use super::keys::{Span, Spot};
use super::plain::id;
use super::values::Value;
use super::{Actor, LASTING};
use crate::world::clock::{self, MILLI};
use crate::world::dice::{self, chance};
use crate::world::executor::sleep;
use crate::world::notes::require;
use crate::{Fault, Race};

pub type Pairs = Vec<(Spot, Value)>;

impl Actor {
    pub(super) fn recognise_pair(&self, span: &Span, key: &[u8], bytes: &[u8]) -> Option<(Spot, Value)> {
        let spot = self.workload.keys.find(span.bucket, key).filter(|spot| span.keys.contains(&spot.key));
        require!(spot.is_some(), "a scan of {span:?} returned the key \"{}\"", key.escape_ascii());
        spot.zip(self.recognise(Some(bytes)))
    }

    /// What an ordered list of pairs says of each key that the scan has passed.
    pub(super) fn reads_of(&self, span: &Span, pairs: &Pairs) -> Vec<(Spot, Option<u64>)> {
        let is_ordered = pairs.is_sorted_by(|(a, _), (b, _)| if span.reverse { a > b } else { a < b });
        require!(is_ordered && pairs.len() <= span.limit, "a scan of {span:?} is out of order or too long");
        let last = pairs.last().filter(|_| pairs.len() == span.limit).map(|&(spot, _)| spot);
        let found = |spot| pairs.iter().find(|&&(other, _)| other == spot).map(|(_, value)| value.id);
        span.covered(last)
            .map(|key| Spot { bucket: span.bucket, key })
            .map(|spot| (spot, found(spot)))
            .collect()
    }

    /// A scan goes on after an error, so this forgives one.
    async fn drain(&self, call: &Call<'_>, span: &Span, mut scan: Scan) -> Option<Pairs> {
        scan = if span.reverse { scan.reverse() } else { scan };
        scan = if span.limit < usize::MAX { scan.limit(span.limit) } else { scan };
        let (mut pairs, mut has_failed) = (Pairs::new(), false);
        loop {
            match call.judge_only(scan.next().await) {
                Some(Some((key, bytes))) => pairs.push(self.recognise_pair(span, key, bytes)?),
                Some(None) => return Some(pairs),
                None if std::mem::replace(&mut has_failed, true) => return None,
                None => {}
            }
            if chance(0.03) {
                sleep(dice::spread(MILLI)).await;
            }
        }
    }

    pub async fn scan(&self, span: Span) -> Option<()> {
        let (bucket, call) = (self.bucket(span.bucket).await?, self.call("scan", span.bucket));
        let pairs = self.drain(&call, &span, bucket.range(self.workload.keys.range(&span))).await?;
        let passed = self.reads_of(&span, &pairs);
        let (start, mut end) = (self.label(passed.first()?.0), self.label(passed.last()?.0));
        end.push(0);
        let pairs = pairs.iter().map(|(spot, value)| (self.label(*spot), value.id)).collect();
        call.did(Action::Scan { start, end: Some(end), reverse: span.reverse, pairs });
        Some(())
    }

    /// Reads every key of transactions, and some others, from one snapshot while writers go on.
    pub async fn snapshot(&self) -> Option<()> {
        let (keys, buckets) = (&self.workload.keys, self.lasting_buckets().await?);
        let mut call = self.call("snapshot", 0);
        let servers_before = self.workload.cluster.servers_ready();
        let snapshot = call.judge(self.client.snapshot().await)?;
        let has_grown = self.workload.cluster.servers_ready() > servers_before;
        Race::JoinDuringSnapshot
            .count_if(has_grown && self.workload.cluster.plan.faults.contains(&Fault::Join));
        call.returned = Some(clock::tick());
        let (mut footprint, mut total) = (Footprint::default(), 0);
        for &spot in keys.accounts.iter().chain(&keys.linked) {
            if chance(0.15) {
                sleep(dice::spread(2 * MILLI)).await;
            }
            let found =
                self.recognise(call.judge(snapshot.get(&buckets[spot.bucket], self.name(spot)).await)?);
            total += found.as_ref().map_or(0, |value| value.amount);
            footprint.reads.push((spot, id(&found)));
        }
        require!(total == 0, "the accounts add up to {total} in a snapshot");
        let span = if chance(0.3) { keys.whole(dice::index(..LASTING)) } else { keys.span_near(keys.pick()) };
        let pairs = self.drain(&call, &span, snapshot.range(&buckets[span.bucket], keys.range(&span))).await;
        footprint.reads.extend(pairs.iter().flat_map(|pairs| self.reads_of(&span, pairs)));
        call.actions(&footprint).into_iter().for_each(|action| call.did(action));
        pairs.map(drop)
    }
}
