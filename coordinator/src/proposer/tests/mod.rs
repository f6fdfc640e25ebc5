//! The proposer and the state, driven directly with no sockets and no disk.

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

use super::Proposer;
use crate::state::{FixedSettings, State};

const SERVER: ServerId = ServerId(0);
const MIB: u64 = 1 << 20;

fn fixed(durable: bool) -> FixedSettings {
    FixedSettings { id: 7, founders: 1, geometry: Geometry::STANDARD, durable }
}

/// A request to join, with a `run` that is larger than any epoch in these tests.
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
    proposer: Proposer,
    checkpoint: Vec<u8>,
    /// What the server would report next.
    report: Report,
}

impl Rig {
    fn new(regions: u32) -> Self {
        let mut proposer = Proposer::new(State::new(fixed(true)));
        let checkpoint = postcard::to_stdvec(proposer.state()).unwrap();
        let joined = proposer.join(join(1, "a:1", regions)).unwrap();
        let report = Report {
            server: SERVER,
            order: (joined.incarnation, 0),
            keep: joined.regions,
            want: 0,
            sessions: LiveSessions::default(),
            vacate: Vacate::Nothing,
            released: Vec::new(),
        };
        Self { proposer, checkpoint, report }
    }

    /// Logs what is proposed, and recovers from the last checkpoint and that log. The result must be the draft.
    fn restart(&mut self) {
        let mut recovered: State = postcard::from_bytes(&self.checkpoint).unwrap();
        let logged = postcard::to_stdvec(self.proposer.proposed()).unwrap();
        recovered.apply(postcard::from_bytes(&logged).unwrap()).unwrap();
        assert_eq!(postcard::to_stdvec(recovered.tables()), postcard::to_stdvec(&self.proposer.draft));
        assert_eq!(recovered.object_count() as u64, self.proposer.statistics().objects);

        assert_eq!(
            postcard::to_stdvec(self.proposer.state()).unwrap(),
            self.checkpoint,
            "a decision changed the state"
        );
        self.proposer.apply_logged();
        self.checkpoint = postcard::to_stdvec(&recovered).unwrap();
        assert_eq!(self.checkpoint, postcard::to_stdvec(self.proposer.state()).unwrap());
        self.proposer = Proposer::new(recovered);
    }

    fn report(&mut self, change: impl FnOnce(&mut Report)) -> Grant {
        self.report.order.1 += 1;
        let mut report = self.report.clone();
        change(&mut report);
        self.proposer.report(report).unwrap()
    }

    /// Reports that of the sessions up to `newest`, only `live` are left.
    fn report_sessions(&mut self, newest: u64, live: &[u64]) {
        let live = live.iter().map(|&number| holder(number).session).collect();
        self.report.sessions = LiveSessions { newest: holder(newest).session, live };
        self.report(|_| ());
    }

    fn reserve(&mut self, session: u64, round: u64, bytes: u64) -> Result<Reserved> {
        self.proposer.reserve(Reserve { round, holder: holder(session), min_bytes: bytes, want_bytes: bytes })
    }

    fn place(&mut self, session: u64, bytes: u64) -> Location {
        location(self.reserve(session, 0, bytes).unwrap().ranges[0].start, bytes)
    }

    fn register(&mut self, session: u64, round: u64, key: &str, location: Location) -> Result<bool> {
        let objects =
            vec![Registration { key: key.into(), written: Some((holder(session).session, location)) }];
        Ok(self.proposer.register(Register { round, objects })?[0])
    }

    fn store(&mut self, session: u64, key: &str, bytes: u64) -> Location {
        let location = self.place(session, bytes);
        assert!(self.register(session, 0, key, location).unwrap());
        location
    }

    fn lookup(&mut self, session: u64, round: u64, key: &str) -> Option<Found> {
        self.proposer.lookup(Lookup { round, holders: vec![holder(session)], keys: vec![key.into()] })[0]
    }

    fn unpin(&mut self, session: u64, round: u64, offsets: &[u64]) -> bool {
        self.proposer.unpin(Unpin { round, pins: vec![(holder(session), offsets.to_vec())] })
    }

    fn reconcile(&mut self, session: u64, round: u64, space: Vec<Range<u64>>, pins: Vec<(u64, u64)>) {
        self.proposer.reconcile(Reconcile {
            round,
            statements: vec![Statement { holder: holder(session), space, pins }],
        });
    }

    fn delete(&mut self, key: &str) -> bool {
        self.proposer.delete(vec![key.into()])[0]
    }

    fn figures(&self) -> ServerStatistics {
        self.proposer.statistics().servers[0]
    }
}
