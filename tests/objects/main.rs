//! Objects, through the library and the command line.

mod basics;
mod child_client;
mod command;
mod processes;
mod restarts;
mod space;
mod support;
