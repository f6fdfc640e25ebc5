//! The state machine, driven directly.

mod buckets;
mod members;
mod objects;
mod random;

use std::ops::Range;

use farleaf_common::Result;
use farleaf_common::protocol::coordinator::{Grant, Join, LiveSessions, Report, ServerStatistics, Vacate};
use farleaf_common::protocol::memserver::SessionId;
use farleaf_common::protocol::objects::*;
use farleaf_layout::{Geometry, ServerId};

use super::{Charter, State};

const SERVER: ServerId = ServerId(0);
const MIB: u64 = 1 << 20;

fn charter(durable: bool) -> Charter {
    Charter { id: 7, founders: 1, geometry: Geometry::STANDARD, durable }
}

/// Its run is past any epoch that these tests reach.
fn join(owner: u64, address: &str, regions: u32) -> Join {
    Join { owner, run: fastrand::u64(1 << 32..), address: address.to_owned(), regions }
}

fn holder(number: u64) -> Holder {
    Holder { server: SERVER, session: SessionId { incarnation: 1, number } }
}

fn location(offset: u64, len: u64) -> Location {
    Location { server: SERVER, offset, len: len as u32 }
}

/// A coordinator with one memory server.
struct Rig {
    state: State,
    checkpoint: Vec<u8>,
    /// What the server would report next.
    report: Report,
}

impl Rig {
    fn new(regions: u32) -> Self {
        let mut state = State::new(charter(true));
        let checkpoint = postcard::to_stdvec(&state).unwrap();
        let joined = state.join(join(1, "a:1", regions)).unwrap();
        let report = Report {
            server: SERVER,
            order: (joined.incarnation, 0),
            keep: joined.regions,
            want: 0,
            roll: LiveSessions::default(),
            vacate: Vacate::Nothing,
            released: Vec::new(),
        };
        Self { state, checkpoint, report }
    }

    /// Recovers from the last checkpoint and the log, which must give what a new checkpoint would.
    fn restart(&mut self) {
        let mut recovered: State = postcard::from_bytes(&self.checkpoint).unwrap();
        for change in self.state.take_changes() {
            recovered.apply(postcard::from_bytes(&postcard::to_stdvec(&change).unwrap()).unwrap()).unwrap();
        }
        self.checkpoint = postcard::to_stdvec(&recovered).unwrap();
        assert_eq!(self.checkpoint, postcard::to_stdvec(&self.state).unwrap());
        self.state = recovered;
    }

    fn report(&mut self, change: impl FnOnce(&mut Report)) -> Grant {
        self.report.order.1 += 1;
        let mut report = self.report.clone();
        change(&mut report);
        self.state.report(report).unwrap()
    }

    /// Reports that of the sessions up to `newest`, only `seated` are left.
    fn roll(&mut self, newest: u64, seated: &[u64]) {
        let seated = seated.iter().map(|&number| holder(number).session).collect();
        self.report.roll = LiveSessions { newest: holder(newest).session, seated };
        self.report(|_| ());
    }

    fn reserve(&mut self, session: u64, round: u64, bytes: u64) -> Result<Reserved> {
        self.state.reserve(Reserve { round, holder: holder(session), min_bytes: bytes, want_bytes: bytes })
    }

    fn place(&mut self, session: u64, bytes: u64) -> Location {
        location(self.reserve(session, 0, bytes).unwrap().ranges[0].start, bytes)
    }

    fn register(&mut self, session: u64, round: u64, key: &str, location: Location) -> Result<bool> {
        let objects =
            vec![Registration { key: key.into(), written: Some((holder(session).session, location)) }];
        Ok(self.state.register(Register { round, objects })?[0])
    }

    fn store(&mut self, session: u64, key: &str, bytes: u64) -> Location {
        let location = self.place(session, bytes);
        assert!(self.register(session, 0, key, location).unwrap());
        location
    }

    fn lookup(&mut self, session: u64, round: u64, key: &str) -> Option<Found> {
        self.state.lookup(Lookup { round, holders: vec![holder(session)], keys: vec![key.into()] })[0]
    }

    fn unpin(&mut self, session: u64, round: u64, offsets: &[u64]) -> bool {
        self.state.unpin(Unpin { round, pins: vec![(holder(session), offsets.to_vec())] })
    }

    fn settle(&mut self, session: u64, round: u64, space: Vec<Range<u64>>, pins: Vec<(u64, u64)>) {
        self.state.settle(Reconcile {
            round,
            statements: vec![Statement { holder: holder(session), space, pins }],
        });
    }

    fn delete(&mut self, key: &str) -> bool {
        self.state.delete(vec![key.into()])[0]
    }

    fn figures(&self) -> ServerStatistics {
        self.state.statistics().servers[0]
    }
}
