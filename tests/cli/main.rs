//! The client commands, as a script runs them, against real processes.

mod bench;
mod cluster;
mod demo;
mod files;
mod keys;
mod run;
