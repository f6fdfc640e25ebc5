//! Objects, through the library and the command line.

mod actor;
mod basics;
mod command;
mod processes;
mod restarts;
mod space;
mod support;
