//! Work on whole trees, which runs beside live readers and writers.
//!
//! | Module | Job |
//! |---|---|
//! | [`sweep`] | Garbage collection: freeing and finishing what dead clients and crashes left behind. |
//! | [`expiry`] | Freeing keys whose deadline has passed. |
//! | [`buckets`] | Creating and dropping trees. |
//! | [`mod@check`] | Verifying every invariant. |

pub mod buckets;
mod check;
mod expiry;
mod inventory;
mod sweep;

pub use self::check::{CheckReport, check};
pub use self::expiry::delete_expired_keys_forever;
pub use self::sweep::{SweepReport, Sweeper};
