//! A pool of buffers that are allocated and registered once, and then reused, so that the hot path does neither.
//!
//! Each [`Role`] has a free list behind a lock. In front of the free lists, each thread caches the last buffer of
//! each role that it returned. A thread that runs one operation after another therefore needs no atomic instruction,
//! and finds its buffer in the CPU's cache. A pool never shrinks: its size is the most that was ever in use at once.

mod role;
mod slab;

use std::cell::Cell;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use role::FREE_LISTS;
pub use role::Role;
use slab::Space;
pub(crate) use slab::{Registrar, Slab};

use crate::{Batch, FabricError, Verb};

/// How many buffers of each role a registered pool starts with.
const INITIAL_BUFFERS: usize = 2;
/// Registering is slow, so an empty free list grows by about this much at once.
const SLAB_BYTES: usize = 256 << 10;

type FreeLists = [Mutex<Vec<Box<Buffer>>>; FREE_LISTS];

thread_local! {
    static THREAD_CACHE: [Cell<Option<Box<Buffer>>>; FREE_LISTS] = const { [const { Cell::new(None) }; FREE_LISTS] };
}

/// Lends [`Batch`]es. It grows when a free list is empty, and never waits for a batch to come back.
pub struct BufferPool {
    free_lists: Arc<FreeLists>,
    registrar: Option<Box<dyn Registrar>>,
}

impl BufferPool {
    /// A pool of plain memory, which starts empty and grows one buffer at a time.
    pub fn unregistered() -> Self {
        Self { free_lists: Arc::default(), registrar: None }
    }

    pub(crate) fn registered(registrar: Box<dyn Registrar>) -> Result<Self, FabricError> {
        let pool = Self { free_lists: Arc::default(), registrar: Some(registrar) };
        pool.grow(Role::all().flat_map(|role| [role; INITIAL_BUFFERS]))?;
        Ok(pool)
    }

    /// A batch with no verbs and a buffer of [`Role::bytes`]. Fails only if more memory cannot be registered.
    #[inline]
    pub fn borrow(&self, role: Role) -> Result<Batch, FabricError> {
        match THREAD_CACHE.try_with(|cache| cache[role.free_list()].take()) {
            Ok(Some(buffer)) if self.owns(&buffer) => return Ok(Batch::new(buffer)),
            Ok(Some(foreign)) => foreign.return_to_pool(),
            _ => {}
        }
        self.borrow_from_free_list(role)
    }

    fn borrow_from_free_list(&self, role: Role) -> Result<Batch, FabricError> {
        loop {
            if let Some(buffer) = self.free_lists[role.free_list()].lock().pop() {
                return Ok(Batch::new(buffer));
            }
            let count = if self.registrar.is_some() { (SLAB_BYTES / role.bytes()).max(1) } else { 1 };
            self.grow(std::iter::repeat_n(role, count))?;
        }
    }

    /// Adds one buffer for each of `roles`, all in one new slab.
    fn grow(&self, roles: impl Iterator<Item = Role> + Clone) -> Result<(), FabricError> {
        let spaces = Slab::allocate(roles.clone().map(Role::bytes), self.registrar.as_deref())?;
        for (role, space) in roles.zip(spaces) {
            let pool = Arc::downgrade(&self.free_lists);
            Box::new(Buffer {
                verbs: Vec::with_capacity(8),
                space,
                free_list: role.free_list(),
                pool,
                is_leaked: false,
            })
            .return_to_pool();
        }
        Ok(())
    }

    #[inline]
    fn owns(&self, buffer: &Buffer) -> bool {
        buffer.pool.as_ptr() == Arc::as_ptr(&self.free_lists)
    }
}

impl Drop for BufferPool {
    /// Frees this thread's cached buffers. Other threads free theirs when they next borrow for that role, or exit.
    fn drop(&mut self) {
        let _ = THREAD_CACHE.try_with(|cache| {
            for place in cache {
                place.set(place.take().filter(|buffer| !self.owns(buffer)));
            }
        });
    }
}

/// What a [`Batch`] points to.
pub(crate) struct Buffer {
    pub verbs: Vec<Verb>,
    pub space: Space,
    free_list: usize,
    pool: Weak<FreeLists>,
    /// Set if a device may still read or write the bytes, so that they must never be used again.
    pub is_leaked: bool,
}

impl Buffer {
    /// Puts the buffer in this thread's cache, and returns the one that it displaces to its pool.
    #[inline]
    pub fn recycle(mut self: Box<Self>) {
        if self.is_leaked {
            return std::mem::forget(self);
        }
        self.verbs.clear();
        let free_list = self.free_list;
        let mut spare = Some(self);
        let _ = THREAD_CACHE.try_with(|cache| spare = cache[free_list].replace(spare.take()));
        if let Some(spare) = spare {
            spare.return_to_pool();
        }
    }

    fn return_to_pool(self: Box<Self>) {
        if let Some(free_lists) = self.pool.upgrade() {
            free_lists[self.free_list].lock().push(self);
        }
    }
}
