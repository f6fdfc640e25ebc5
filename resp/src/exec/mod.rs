//! Turns a client's requests into commands, and runs each command or `EXEC` atomically.
//!
//! A [`Session`] takes one parsed request at a time, and leaves the reply in its context's sink. It does no I/O, so it
//! does not matter to it where requests come from. The commands about the connection and the server are here too,
//! since they need state that the commands on data must not see.

mod client_commands;
mod clients;
mod command;
mod describe;
mod info;
mod job;
mod password;
mod session;
mod table;

pub use clients::{Client, Clients, Figures};
pub use job::get_batch;
pub use password::Password;
pub use session::Session;
