//! Requests about the keys of objects.
//!
//! Registering is a single change that gives the object its key and takes its space from the writer's session. So no
//! crash can leave an object whose space is freed with that session, or space that nothing owns.

use farleaf_common::protocol::objects::{
    Found, Holder, Location, Lookup, OBJECT_BYTES_MAX, OBJECT_UNIT_BYTES, Register, Registration,
};
use farleaf_common::{ErrorKind, Result};
use farleaf_layout::KEY_BYTES_MAX;

use super::Proposer;
use super::sessions::ended;
use crate::state::Change;

impl Proposer {
    pub fn register(&mut self, Register { round, objects }: Register) -> Result<Vec<bool>> {
        self.check_registrations(round, &objects)?;
        let register = |object: Registration| {
            let is_first = self.object(&object.key).is_none();
            if is_first {
                self.propose(Change::Registered(object));
            }
            is_first
        };
        Ok(objects.into_iter().map(register).collect())
    }

    fn check_registrations(&mut self, round: u64, objects: &[Registration]) -> Result<()> {
        let invalid =
            |problem| Err(ErrorKind::InvalidInput.because(format_args!("cannot register {problem}")));
        if objects.iter().any(|object| object.key.len() > KEY_BYTES_MAX) {
            return invalid("a key that is too long");
        }
        let mut written: Vec<_> = objects.iter().filter_map(|object| object.written).collect();
        for &(session, location) in &written {
            let holder = Holder { server: location.server, session };
            if !self
                .object_session(holder, round)
                .ok_or_else(|| ended(holder))?
                .space
                .contains(&location.range())
            {
                return invalid("an object outside the space of its session");
            }
            if location.len as usize > OBJECT_BYTES_MAX || !location.offset.is_multiple_of(OBJECT_UNIT_BYTES)
            {
                return invalid("an object that is too large, or not aligned");
            }
        }
        written.sort_unstable_by_key(|(_, location)| (location.server, location.offset));
        let overlap = |a: Location, b: Location| a.server == b.server && b.offset < a.range().end;
        if written.windows(2).any(|pair| overlap(pair[0].1, pair[1].1)) {
            return invalid("objects that overlap");
        }
        Ok(())
    }

    pub fn lookup(&mut self, Lookup { round, holders, keys }: Lookup) -> Vec<Option<Found>> {
        let find = |key: Vec<u8>| {
            let Some(location) = self.object(&key)? else { return Some(Found::Empty) };
            let holder = holders.iter().find(|holder| holder.server == location.server);
            let Some(object_session) = holder.and_then(|&holder| self.object_session(holder, round)) else {
                return Some(Found::Unpinned(location.server));
            };
            if let Some(pins) = &mut object_session.pins {
                *pins.entry(location.offset).or_default() += 1;
            }
            Some(Found::Pinned(location))
        };
        keys.into_iter().map(find).collect()
    }

    pub fn exists(&self, keys: &[Vec<u8>]) -> Vec<bool> {
        keys.iter().map(|key| self.object(key).is_some()).collect()
    }

    pub fn delete(&mut self, keys: Vec<Vec<u8>>) -> Vec<bool> {
        let delete = |key: Vec<u8>| {
            let Some(location) = self.object(&key) else { return false };
            self.propose(Change::Deleted(key));
            location.inspect(|location| self.free_unpinned(location.server, [location.offset]));
            true
        };
        keys.into_iter().map(delete).collect()
    }
}
