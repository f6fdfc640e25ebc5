//! The snapshots that are open on this server. They are not logged, so a restart loses them.
//!
//! A snapshot is identified by an *epoch*, and sees the writes of earlier epochs. Opening one takes two steps. It is
//! first *prepared* on every server, which makes writers wait, and only then *opened* on each. So a write of the new
//! epoch on one server can never be followed by a write of the old epoch on another.

use std::collections::BTreeMap;

use farleaf_common::{ErrorKind, Result};
use farleaf_layout::{ClientSlot, Epochs};

#[derive(Debug)]
pub struct Snapshots {
    current: u64,
    preparing: Option<(u64, ClientSlot)>,
    open: BTreeMap<u64, ClientSlot>,
}

impl Snapshots {
    /// The first epoch is `incarnation`, which is larger than every epoch of earlier runs.
    pub fn new(incarnation: u64) -> Self {
        Self { current: incarnation, preparing: None, open: BTreeMap::new() }
    }

    /// What the server publishes for writers to READ.
    pub fn epochs(&self) -> Epochs {
        let newest_open = self.open.last_key_value().map_or(0, |(&epoch, _)| epoch);
        Epochs { current: self.current, newest_open, is_opening_snapshot: self.preparing.is_some() }
    }

    /// The oldest snapshot that is open, or about to be.
    pub fn oldest(&self) -> Option<u64> {
        self.open.keys().next().copied().or(self.preparing.map(|(epoch, _)| epoch))
    }

    /// The newest snapshot that could need memory that is freed now. One that is only prepared here counts,
    /// because it may be open on another server already.
    pub fn newest(&self) -> Option<u64> {
        self.preparing.map(|(epoch, _)| epoch).or(self.open.keys().next_back().copied())
    }

    pub fn prepare(&mut self, epoch: u64, client_slot: ClientSlot) -> Result<()> {
        if self.preparing.is_some() || epoch <= self.current {
            return Err(ErrorKind::Unavailable.because("another snapshot was being opened at the same time"));
        }
        self.preparing = Some((epoch, client_slot));
        Ok(())
    }

    pub fn open(&mut self, epoch: u64, client_slot: ClientSlot) -> Result<()> {
        if self.preparing.take_if(|preparing| *preparing == (epoch, client_slot)).is_none() {
            return Err(ErrorKind::Unavailable.because("opening the snapshot held writers up for too long"));
        }
        self.current = epoch;
        self.open.insert(epoch, client_slot);
        Ok(())
    }

    /// Lets writers go on, if this snapshot was prepared and never opened.
    pub fn stop_preparing(&mut self, epoch: u64) {
        self.preparing.take_if(|(preparing, _)| *preparing == epoch);
    }

    pub fn close(&mut self, epoch: u64) {
        self.stop_preparing(epoch);
        self.open.remove(&epoch);
    }

    pub fn close_all(&mut self, client_slot: ClientSlot) {
        self.preparing.take_if(|(_, owner)| *owner == client_slot);
        self.open.retain(|_, owner| *owner != client_slot);
    }
}
