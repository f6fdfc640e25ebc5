//! Counts the races that past bugs needed, so that a regression test can require that its race still happens.
//!
//! The product counts its own rare branches as marks. These races are seen from outside instead, in the calls, the
//! control messages and the verbs in flight.

use farleaf_common::protocol::memserver::Request;

use crate::fabric;
use crate::world::process::Process;
use crate::world::recorder;

/// A coincidence of events that the product has to handle.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Race {
    /// A put succeeded that began while its client had lost the link to the server with the most memory.
    PutWithoutLink,
    /// A check saw what looked like damage, and asked a server to wait for its writers before looking again.
    CheckSawApparentDamage,
    /// As [`Self::CheckSawApparentDamage`], while a frozen client had WRITEs outstanding on that server.
    CheckBesideFrozenWriter,
    /// A server was asked to prepare a snapshot while WRITEs were on their way to it.
    SnapshotBesideWrite,
    /// A new memory server began to serve while a snapshot was being opened.
    JoinDuringSnapshot,
    /// A commit was refused because a snapshot was opened between its validation and its decision.
    SnapshotBeforeDecision,
}

impl Race {
    /// Its name in a [`Tally`](crate::Tally).
    pub fn name(self) -> &'static str {
        match self {
            Self::PutWithoutLink => "put_without_link",
            Self::CheckSawApparentDamage => "check_saw_damage",
            Self::CheckBesideFrozenWriter => "check_frozen_writer",
            Self::SnapshotBesideWrite => "snapshot_beside_write",
            Self::JoinDuringSnapshot => "join_during_snapshot",
            Self::SnapshotBeforeDecision => "snapshot_in_commit",
        }
    }

    pub(crate) fn count_if(self, has_happened: bool) {
        if has_happened {
            recorder::count(|tally| &mut tally.races, self.name());
        }
    }
}

/// Looks at a request as it reaches the memory server `server`.
pub fn observe_request(server: Process, frame: &[u8]) {
    match postcard::from_bytes::<(u64, Request)>(frame) {
        Ok((_, Request::WaitForLocks(_))) => {
            Race::CheckSawApparentDamage.count_if(true);
            let is_frozen = |writer: &Process| writer.frozen_until().is_some();
            Race::CheckBesideFrozenWriter.count_if(fabric::clients_writing_to(server).iter().any(is_frozen));
        }
        Ok((_, Request::PrepareSnapshot(_))) => {
            Race::SnapshotBesideWrite.count_if(!fabric::clients_writing_to(server).is_empty());
        }
        _ => {}
    }
}
