//! What all of Farleaf's processes share: errors, settings, control messages, and the files of a data folder.
//!
//! Protocol logic reaches time, tasks and sockets only through [`Runtime`], and files only through [`Disk`].
//! [`System`] and [`Folder`] are the real implementations. The simulator has its own, and so it runs the same code
//! that ships.
//!
//! Control traffic has three layers: [`net`] carries authenticated frames over TCP, [`rpc`] matches replies to
//! calls, and [`protocol`] defines the messages.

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
