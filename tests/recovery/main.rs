//! What survives the death of real processes, and the failure of their disks.

mod breakpoint;
mod chaos;
mod child;
mod damage;
mod dead_clients;
mod failing_disks;
mod formats;
mod full_disks;
mod invalid_records;
mod lost_log;
mod memory;
mod pid_namespaces;
mod processes;
mod sample;
mod support;
