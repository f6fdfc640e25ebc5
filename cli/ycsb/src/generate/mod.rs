//! Generates the operations, keys and values of a workload. Nothing here allocates per operation or reads a
//! clock.

mod chooser;
mod key;
mod records;
pub mod value;
mod zipfian;

pub use chooser::Chooser;
pub use key::{scramble, write_key};
pub use records::Records;
pub use zipfian::Zipfian;
