//! One allocation, split into buffers that do not overlap.

use std::ptr::NonNull;
use std::sync::Arc;

use memmap2::{MmapOptions, MmapRaw};

use crate::error::Attempt;
use crate::{FabricError, fork};

/// Makes a pool's memory reachable by a NIC.
pub(crate) trait Registrar: Send + Sync {
    /// Called for each new slab before any of it is lent, so that a failure reaches the caller who borrows.
    fn register(&self, slab: &Arc<Slab>) -> Result<(), FabricError>;
}

/// Zeroed memory, which is freed when its last [`Space`] and its last registration have gone.
pub(crate) struct Slab {
    bytes: NonNull<[u8]>,
    /// Memory for a NIC has whole pages to itself, because `fork` treats memory by the page. Without this, the
    /// bytes are a boxed slice of words.
    mapping: Option<MmapRaw>,
}

// SAFETY: a slab only owns the allocation. Its bytes are reached through `Space`s, which do not overlap.
unsafe impl Send for Slab {}
// SAFETY: as above.
unsafe impl Sync for Slab {}

impl Slab {
    /// Allocates one slab, registers it if there is a registrar, and splits it into spaces of the given sizes,
    /// which are multiples of 8.
    pub fn allocate(
        sizes: impl Iterator<Item = usize>,
        registrar: Option<&dyn Registrar>,
    ) -> Result<Vec<Space>, FabricError> {
        let sizes: Vec<usize> = sizes.collect();
        let total: usize = sizes.iter().sum();
        let slab = Arc::new(if registrar.is_some() { Self::mapped(total)? } else { Self::on_heap(total) });
        if let Some(registrar) = registrar {
            registrar.register(&slab)?;
        }
        let mut next = slab.bytes.cast::<u8>();
        let take = |len| {
            let start = next;
            // SAFETY: the sizes add up to no more than the allocation.
            next = unsafe { next.add(len) };
            Space { start, len, slab: slab.clone() }
        };
        Ok(sizes.into_iter().map(take).collect())
    }

    fn on_heap(len: usize) -> Self {
        let words = NonNull::from(Box::leak(vec![0u64; len.div_ceil(8)].into_boxed_slice()));
        Self { bytes: NonNull::slice_from_raw_parts(words.cast(), words.len() * 8), mapping: None }
    }

    fn mapped(len: usize) -> Result<Self, FabricError> {
        let mut mapping = MmapOptions::new().len(len).map_anon().attempting("allocate buffers")?;
        let bytes = NonNull::from(&mut mapping[..]);
        let mapping = MmapRaw::from(mapping);
        fork::keep_from_children(&mapping).attempting("protect buffers against fork")?;
        Ok(Self { bytes, mapping: Some(mapping) })
    }

    /// Where the slab starts, and its length.
    pub fn span(&self) -> (*mut u8, usize) {
        (self.bytes.as_ptr().cast(), self.bytes.len())
    }
}

impl Drop for Slab {
    fn drop(&mut self) {
        if self.mapping.is_none() {
            let words = NonNull::slice_from_raw_parts(self.bytes.cast::<u64>(), self.bytes.len() / 8);
            // SAFETY: these words were leaked from a box, and every `Space` in them is gone.
            drop(unsafe { Box::from_raw(words.as_ptr()) });
        }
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

    /// The address by which a NIC knows this space, and the slab that it is in. None unless it is meant for a NIC.
    pub fn registered(&self) -> Option<(u64, &Arc<Slab>)> {
        self.slab.mapping.as_ref().map(|_| (self.start.as_ptr().expose_provenance() as u64, &self.slab))
    }
}
