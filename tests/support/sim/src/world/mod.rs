//! The simulated machine: virtual time, random numbers, processes and their tasks.
//!
//! All of this state is thread-local and is reset for each run, so different threads can run different seeds.
//! Handles such as `Process` are plain indices into the thread's tables. That makes them `Send`, which the
//! product's traits require, although they never leave the thread.

pub mod clock;
pub mod executor;
pub mod fault_rates;
pub mod process;
pub mod random;
pub mod recorder;
pub mod trigger;
