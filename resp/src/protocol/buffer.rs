//! Reusing and freeing the buffers that requests and replies pass through.

/// Drops the first `done` bytes, and sets `done` to zero. It waits until they are at least half of the buffer, so
/// that moving the rest costs constant time for each byte.
#[inline]
pub fn discard_front(buffer: &mut Vec<u8>, done: &mut usize) {
    if *done > 0 && *done >= buffer.len() / 2 {
        buffer.drain(..std::mem::take(done));
    }
}

/// Replaces a buffer that is mostly empty, and larger than `kept_bytes`, by one that just fits its contents.
pub fn shrink(buffer: &mut Vec<u8>, kept_bytes: usize) {
    if buffer.capacity() > kept_bytes && buffer.len() <= buffer.capacity() / 4 {
        // Shrinking in place would leave a small allocation in the middle of a large free one.
        *buffer = buffer.clone();
    }
}
