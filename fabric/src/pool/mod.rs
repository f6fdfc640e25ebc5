//! Buffers that are allocated and registered once, and then lent again and again.
//!
//! Each role has a shelf behind a lock. In front of the shelves, each thread keeps the buffer of each role that
//! it returned last, so that one operation after another needs no atomic instruction and finds its buffer in
//! the CPU's cache. A pool never shrinks: its size is the most that was ever in flight.

mod role;
mod slab;

use std::cell::Cell;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

pub use role::Role;
use role::SHELVES;
use slab::Space;
pub(crate) use slab::{Registrar, Slab};

use crate::{Batch, FabricError, Verb};

/// Buffers of each role in a new registered pool.
const STOCK: usize = 2;
/// Registering is slow, so an empty shelf gets about this much at once.
const SLAB_BYTES: usize = 256 << 10;

type Shelves = [Mutex<Vec<Box<Buffer>>>; SHELVES];

thread_local! {
    static AT_HAND: [Cell<Option<Box<Buffer>>>; SHELVES] = const { [const { Cell::new(None) }; SHELVES] };
}

/// Lends [`Batch`]es. It grows when a shelf is empty, and never waits for one to come back.
pub struct BufferPool {
    shelves: Arc<Shelves>,
    registrar: Option<Box<dyn Registrar>>,
}

impl BufferPool {
    /// A pool of plain memory, which starts empty and grows one buffer at a time.
    pub fn unregistered() -> Self {
        Self { shelves: Arc::default(), registrar: None }
    }

    pub(crate) fn registered(registrar: Box<dyn Registrar>) -> Result<Self, FabricError> {
        let pool = Self { shelves: Arc::default(), registrar: Some(registrar) };
        pool.stock(Role::all().flat_map(|role| [role; STOCK]))?;
        Ok(pool)
    }

    /// A batch with no verbs and a buffer of [`Role::bytes`]. Fails only if more memory cannot be registered.
    #[inline]
    pub fn borrow(&self, role: Role) -> Result<Batch, FabricError> {
        match AT_HAND.try_with(|at_hand| at_hand[role.shelf()].take()) {
            Ok(Some(buffer)) if self.owns(&buffer) => return Ok(Batch::new(buffer)),
            Ok(Some(foreign)) => foreign.shelve(),
            _ => {}
        }
        self.borrow_from_shelf(role)
    }

    fn borrow_from_shelf(&self, role: Role) -> Result<Batch, FabricError> {
        loop {
            if let Some(buffer) = self.shelves[role.shelf()].lock().pop() {
                return Ok(Batch::new(buffer));
            }
            let count = if self.registrar.is_some() { (SLAB_BYTES / role.bytes()).max(1) } else { 1 };
            self.stock(std::iter::repeat_n(role, count))?;
        }
    }

    fn stock(&self, roles: impl Iterator<Item = Role> + Clone) -> Result<(), FabricError> {
        let spaces = Slab::allocate(roles.clone().map(Role::bytes), self.registrar.as_deref())?;
        for (role, space) in roles.zip(spaces) {
            let home = Arc::downgrade(&self.shelves);
            Box::new(Buffer { verbs: Vec::with_capacity(8), space, shelf: role.shelf(), home }).shelve();
        }
        Ok(())
    }

    #[inline]
    fn owns(&self, buffer: &Buffer) -> bool {
        buffer.home.as_ptr() == Arc::as_ptr(&self.shelves)
    }
}

impl Drop for BufferPool {
    /// Other threads let go of what they have at hand when they next use that role, or end.
    fn drop(&mut self) {
        let _ = AT_HAND.try_with(|at_hand| {
            for place in at_hand {
                place.set(place.take().filter(|buffer| !self.owns(buffer)));
            }
        });
    }
}

/// What a [`Batch`] points to.
pub(crate) struct Buffer {
    pub verbs: Vec<Verb>,
    pub space: Space,
    shelf: usize,
    home: Weak<Shelves>,
}

impl Buffer {
    #[inline]
    pub fn recycle(mut self: Box<Self>) {
        self.verbs.clear();
        let shelf = self.shelf;
        let mut spare = Some(self);
        let _ = AT_HAND.try_with(|at_hand| spare = at_hand[shelf].replace(spare.take()));
        if let Some(spare) = spare {
            spare.shelve();
        }
    }

    fn shelve(self: Box<Self>) {
        if let Some(shelves) = self.home.upgrade() {
            shelves[self.shelf].lock().push(self);
        }
    }
}
