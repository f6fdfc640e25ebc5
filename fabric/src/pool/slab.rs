//! One allocation, cut into buffers that do not overlap.

use std::any::Any;
use std::ptr::NonNull;
use std::sync::Arc;

use crate::FabricError;

/// Makes memory reachable by a NIC.
pub(crate) trait Registrar: Send + Sync {
    /// # Safety
    ///
    /// The memory must stay allocated until the registration is dropped.
    unsafe fn register(&self, start: NonNull<u8>, len: usize) -> Result<Registration, FabricError>;
}

/// Memory stays registered under `key` until this is dropped.
pub(crate) struct Registration {
    pub key: u32,
    pub _guard: Box<dyn Any + Send + Sync>,
}

pub(super) struct Slab {
    words: NonNull<[u64]>,
    registration: Option<Registration>,
}

// SAFETY: a slab only owns the allocation. Its bytes are reached through `Space`s, which do not overlap.
unsafe impl Send for Slab {}
// SAFETY: as above.
unsafe impl Sync for Slab {}

impl Slab {
    /// Allocates and registers zeroed spaces of the given sizes, which are multiples of 8.
    pub fn cut(
        sizes: impl Iterator<Item = usize>,
        registrar: Option<&dyn Registrar>,
    ) -> Result<Vec<Space>, FabricError> {
        let sizes: Vec<usize> = sizes.collect();
        let total: usize = sizes.iter().sum();
        let words = NonNull::from(Box::leak(vec![0u64; total.div_ceil(8)].into_boxed_slice()));
        let mut slab = Slab { words, registration: None };
        if let Some(registrar) = registrar {
            // SAFETY: `drop` ends the registration before it frees the words.
            slab.registration = Some(unsafe { registrar.register(words.cast(), total) }?);
        }
        let slab = Arc::new(slab);
        let mut next = words.cast::<u8>();
        let carve = |len| {
            let start = next;
            // SAFETY: the sizes add up to no more than the allocation.
            next = unsafe { next.add(len) };
            Space { start, len, slab: slab.clone() }
        };
        Ok(sizes.into_iter().map(carve).collect())
    }
}

impl Drop for Slab {
    fn drop(&mut self) {
        self.registration = None;
        // SAFETY: the words were leaked from a box, and every `Space` in them is gone.
        drop(unsafe { Box::from_raw(self.words.as_ptr()) });
    }
}

/// The sole owner of part of a slab.
pub(crate) struct Space {
    start: NonNull<u8>,
    len: usize,
    slab: Arc<Slab>,
}

// SAFETY: a space owns its bytes as a `Box<[u8]>` does.
unsafe impl Send for Space {}
// SAFETY: as above.
unsafe impl Sync for Space {}

impl Space {
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        // SAFETY: the bytes are initialised, ours alone, and kept alive by `slab`.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }

    #[inline]
    pub fn bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `bytes`, and `self` is borrowed exclusively.
        unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr(), self.len) }
    }

    /// The address and key by which a NIC knows this space, if it is registered.
    pub fn registered(&self) -> Option<(u64, u32)> {
        let key = self.slab.registration.as_ref()?.key;
        Some((self.start.as_ptr().expose_provenance() as u64, key))
    }
}
