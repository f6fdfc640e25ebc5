//! Time, chance, processes and their tasks. All of it belongs to the thread, and starts anew for each run.
//!
//! Handles are plain numbers into these tables, which is how they can be `Send` as the shipping code wants.

pub mod clock;
pub mod dice;
pub mod executor;
pub mod notes;
pub mod process;
pub mod tripwire;
pub mod weather;
