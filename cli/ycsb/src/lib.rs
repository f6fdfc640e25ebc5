//! A YCSB workload generator and driver, over a small [`Store`] trait so that every store runs the same code.
//!
//! Keys, distributions, property names and defaults are those of YCSB's `CoreWorkload`. A record is one value
//! of `fieldcount` × `fieldlength` bytes, always read and written whole.
//!
//! Every value checks itself against its key, so any process can verify what another loaded. That catches
//! missing, misplaced, torn and damaged values. It does not catch a stale one.
//!
//! ```
//! use farleaf_ycsb::{Error, Options, Report, Store, Workload};
//!
//! fn bench(store: &impl Store) -> Result<Report, Error> {
//!     let workload = Workload::open("a", &["recordcount=100000", "operationcount=1000000"])?;
//!     farleaf_ycsb::run(store, &workload, &Options { depth: 32, ..Options::default() })
//! }
//! ```

mod driver;
mod error;
mod generate;
mod operation;
mod report;
mod store;
mod verify;
mod workload;

pub use driver::{Options, Phases, run};
pub use error::Error;
pub use generate::{Zipfian, scramble};
pub use operation::Operation;
pub use report::{OperationReport, PhaseReport, Report};
pub use store::{Cost, Handle, Session, Store, StoreError};
pub use workload::Workload;
