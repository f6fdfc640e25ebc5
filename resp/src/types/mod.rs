//! The commands on data: a module for each of Redis's types, and the commands that take keys of any type.
//!
//! A handler gets a [`Context`] and its arguments. It knows nothing of connections, of `MULTI`, or of whether it runs
//! in a transaction. It must keep three rules:
//!
//! - Check the arguments in the order that Redis does, so that the same error comes first.
//! - Return any refusal, and reserve any memory, before the first write to a key.
//! - Have no effect but through the context, because it runs again after a conflict.

mod bounds;
pub mod collections;
mod context;
pub mod databases;
pub mod expiry;
pub mod hash;
pub mod keys;
pub mod listing;
pub mod string;
pub mod zset;

pub use context::Context;
