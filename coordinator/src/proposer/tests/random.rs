//! Random requests and restarts, against a model of who has which unit of memory.

use std::collections::{BTreeMap, BTreeSet};

use super::*;

const UNIT: u64 = 2 * MIB;

#[derive(Default)]
struct Client {
    round: u64,
    places: Vec<Location>,
    pins: Vec<Location>,
}

impl Client {
    fn reconcile(&mut self, rig: &mut Rig, session: u64) {
        let mut pins = BTreeMap::new();
        self.pins.iter().for_each(|pin| *pins.entry(pin.offset).or_default() += 1);
        self.round += 2;
        let space = self.places.iter().map(Location::range).collect();
        rig.reconcile(session, self.round - 1, space, pins.into_iter().collect());
    }
}

fn units<'a>(locations: impl Iterator<Item = &'a Location>) -> BTreeSet<u64> {
    locations.flat_map(|location| location.range().step_by(UNIT as usize)).collect()
}

#[test]
fn no_byte_has_two_owners_and_none_leaks() {
    for seed in 0..30 {
        let (mut random, mut rig) = (fastrand::Rng::with_seed(seed), Rig::new(6));
        let mut clients: BTreeMap<u64, Client> =
            (1..=3).map(|session| (session, Client::default())).collect();
        let mut objects = BTreeMap::new();
        for _ in 0..500 {
            let held = clients.values().flat_map(|client| client.places.iter().chain(&client.pins));
            let (busy, key) = (units(held.chain(objects.values())), random.u8(..6).to_string());
            let (&session, client) = clients.iter_mut().nth(random.usize(..3)).unwrap();
            match random.u8(..20) {
                0..4 => {
                    let bytes = random.u64(1..10) * UNIT;
                    let ranges = rig.reserve(session, client.round, bytes).unwrap().ranges;
                    let places: Vec<_> = ranges.iter().map(|range| location(range.start, bytes)).collect();
                    assert!(units(places.iter()).is_disjoint(&busy), "seed {seed}");
                    client.places.extend(places);
                }
                4..8 if let Some(place) = client.places.pop() => {
                    assert_eq!(
                        rig.register(session, client.round, &key, place),
                        Ok(!objects.contains_key(&key))
                    );
                    objects.entry(key).or_insert(place);
                }
                8..10 => {
                    let expected = objects.get(&key).copied();
                    assert_eq!(rig.lookup(session, client.round, &key), expected.map(Found::Pinned));
                    client.pins.extend(expected);
                }
                10..12 if let Some(pin) = client.pins.pop() => {
                    _ = rig.unpin(session, client.round, &[pin.offset])
                }
                12..15 => assert_eq!(rig.delete(&key), objects.remove(&key).is_some()),
                15 | 16 => client.reconcile(&mut rig, session),
                17 => {
                    let newest = clients.keys().max().unwrap() + 1;
                    clients.remove(&session);
                    clients.insert(newest, Client::default());
                    rig.report_sessions(newest, &Vec::from_iter(clients.keys().copied()));
                }
                18 => {
                    let released = rig.report(|report| report.vacate = Vacate::All).vacated;
                    let regions = BTreeSet::from_iter(busy.iter().map(|unit| (unit / (16 * MIB)) as u32));
                    assert!(released.iter().all(|region| !regions.contains(region)), "seed {seed}");
                    rig.report(|report| report.released = released);
                }
                19 => rig.restart(),
                _ => {}
            }
        }
        clients.iter_mut().for_each(|(&session, client)| client.reconcile(&mut rig, session));
        let shown = units(clients.values().flat_map(|client| &client.pins).chain(objects.values()));
        let reserved = units(clients.values().flat_map(|client| &client.places));
        let expected = (shown.len() as u64 * UNIT, reserved.len() as u64 * UNIT);
        assert_eq!((rig.figures().object_bytes, rig.figures().reserved_bytes), expected, "seed {seed}");
        assert_eq!(
            rig.proposer.draft.members[0].heap.free.bytes(),
            80 * MIB - expected.0 - expected.1,
            "seed {seed}"
        );
    }
}
