//! Splits a history into groups of keys that can be checked separately, and turns each scan into reads of single
//! keys.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ops::Bound;

use crate::{Action, Key, Operation, Seen, Violation, ViolationKind};

/// The operations on some keys, with every crash and the flushes that matter, in the order of their calls.
pub type Group<'a> = Vec<Cow<'a, Operation>>;

pub fn by_keys(history: &[Operation]) -> Result<Vec<Group<'_>>, Violation> {
    let group_numbers = group_numbers(history);
    let mut groups = BTreeMap::<usize, Group<'_>>::new();
    for operation in history {
        if let Some(key) = operation.action.keys().next() {
            groups.entry(group_numbers[key]).or_default().push(Cow::Borrowed(operation));
        }
        for (key, seen) in scanned(operation, &group_numbers)? {
            let read = Operation { action: Action::read(key.clone(), seen), ..*operation };
            groups.entry(group_numbers[key]).or_default().push(Cow::Owned(read));
        }
    }
    let is_lossy = history.iter().any(|operation| operation.action == Action::Crash);
    let everywhere: Group<'_> = history
        .iter()
        .filter(|operation| is_lossy && matches!(operation.action, Action::Crash | Action::Flush))
        .map(Cow::Borrowed)
        .collect();
    for group in groups.values_mut() {
        group.extend(everywhere.iter().cloned());
        group.sort_by_key(|operation| operation.called);
    }
    Ok(groups.into_values().collect())
}

/// Gives each key a group number, by union-find. Keys that appear in the same operation get the same number.
fn group_numbers(history: &[Operation]) -> BTreeMap<&Key, usize> {
    fn find(parents: &mut [usize], mut index: usize) -> usize {
        while parents[index] != index {
            parents[index] = parents[parents[index]];
            index = parents[index];
        }
        index
    }
    let (mut indices, mut parents) = (BTreeMap::new(), Vec::new());
    for Operation { action, .. } in history {
        let mut first = None;
        for key in action.keys() {
            let index = *indices.entry(key).or_insert_with(|| {
                parents.push(parents.len());
                parents.len() - 1
            });
            let root = find(&mut parents, index);
            parents[root] = *first.get_or_insert(root);
        }
    }
    indices.into_iter().map(|(key, index)| (key, find(&mut parents, index))).collect()
}

/// What a scan has read of each key in its range. A key that it did not return counts as read absent.
fn scanned<'a>(scan: &Operation, keys: &BTreeMap<&'a Key, usize>) -> Result<Vec<(&'a Key, Seen)>, Violation> {
    let Action::Scan { start, end, reverse, pairs } = &scan.action else { return Ok(Vec::new()) };
    let violation = |kind| Err(Violation { kind, evidence: vec![scan.clone()] });
    let is_before_end = |key: &Key| end.as_ref().is_none_or(|end| key < end);
    if !pairs.is_sorted_by(|first, second| if *reverse { first.0 > second.0 } else { first.0 < second.0 })
        || !pairs.iter().all(|(key, _)| key >= start && is_before_end(key))
    {
        return violation(ViolationKind::Disorder);
    }
    if !pairs.iter().all(|(key, _)| keys.contains_key(key)) {
        return violation(ViolationKind::FromNowhere);
    }
    let found: BTreeMap<_, _> = pairs.iter().map(|(key, value)| (key, *value)).collect();
    let inside = keys.range::<Key, _>((Bound::Included(start), Bound::Unbounded)).map(|(&key, _)| key);
    Ok(inside.take_while(|key| is_before_end(key)).map(|key| (key, found.get(key).copied().into())).collect())
}
