//! Errors, settings, control messages and log files that Farleaf's processes share.
//!
//! Protocol logic reaches time, tasks, sockets and files only through [`Runtime`] and [`Disk`], so the
//! simulator runs the very code that ships.

mod bug;
mod deadline;
mod disk;
mod error;
pub mod journal;
mod mark;
pub mod net;
pub mod protocol;
mod ranges;
pub mod rpc;
mod runtime;
mod settings;
mod system;
mod token;

pub use bug::Bug;
pub use deadline::Deadline;
pub use disk::{Disk, File, Folder};
pub use error::{Error, ErrorKind, Result};
pub use mark::Mark;
pub use ranges::Ranges;
pub use runtime::{BoxFuture, Channel, Runtime};
pub use settings::{Durability, FabricKind, Settings};
pub use system::System;
pub use token::Token;
