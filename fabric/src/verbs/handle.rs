//! Ownership of one libibverbs object.

use std::ffi::{CStr, c_char, c_int};
use std::io;
use std::ptr::null_mut;

use crate::fork::Creator;

type Destroy<T> = unsafe extern "C" fn(*mut T) -> c_int;

/// Destroys its object when it is dropped, and never panics over that.
///
/// After a NIC reset the kernel destroys the objects itself, and fails every call with `EIO`. The library then
/// keeps its own small part of each, which is leaked. A forked child destroys nothing, since the objects are still
/// its parent's.
pub(super) struct Handle<T> {
    /// Null once the object has been destroyed.
    object: *mut T,
    destroy: Destroy<T>,
    creator: Creator,
}

// SAFETY: libibverbs objects may be used from any thread, and from several at once.
unsafe impl<T> Send for Handle<T> {}
// SAFETY: as above.
unsafe impl<T> Sync for Handle<T> {}

impl<T> Handle<T> {
    /// Takes the result of a call that creates an object, or else returns null and sets `errno`.
    ///
    /// # Safety
    ///
    /// `destroy` must be the matching call, and the objects that this one was created from must outlive the handle.
    pub unsafe fn new(object: *mut T, destroy: Destroy<T>) -> io::Result<Self> {
        if object.is_null() {
            return Err(io::Error::last_os_error());
        }
        Ok(Self { object, destroy, creator: Creator::this_process() })
    }

    /// The object. Panics after a successful `try_destroy`.
    #[inline]
    pub fn get(&self) -> *mut T {
        assert!(!self.object.is_null(), "an RDMA object was used after it had been destroyed");
        self.object
    }

    /// Destroys the object now. After a failure this may be called again.
    pub fn try_destroy(&mut self) -> io::Result<()> {
        if !self.object.is_null() && self.creator.is_this_process() {
            // SAFETY: the object is alive and ours, and `new` was given the matching call.
            check(unsafe { (self.destroy)(self.object) })?;
        }
        self.object = null_mut();
        Ok(())
    }
}

impl<T> Drop for Handle<T> {
    fn drop(&mut self) {
        if let Err(error) = self.try_destroy() {
            tracing::debug!(%error, object = std::any::type_name::<T>(), "cannot destroy an RDMA object");
        }
    }
}

/// The result of a call that returns 0, or an error number, or -1 with the number in `errno`.
pub(super) fn check(code: c_int) -> io::Result<()> {
    match code {
        0 => Ok(()),
        -1 => Err(io::Error::last_os_error()),
        code => Err(io::Error::from_raw_os_error(code.saturating_abs())),
    }
}

/// The text in a fixed-size field of a C structure.
pub(super) fn text_of(field: &[c_char]) -> String {
    let bytes: Vec<u8> = field.iter().map(|byte| byte.to_ne_bytes()[0]).collect();
    CStr::from_bytes_until_nul(&bytes).unwrap_or_default().to_string_lossy().into_owned()
}
