//! A server's settings.

use std::time::Duration;

use crate::exec::Password;
use crate::keyspace::Settings;

/// How a [`Server`](super::Server) behaves. The servers of one cluster need not agree.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// What clients must send with `AUTH` or `HELLO`.
    pub password: Option<Password>,
    /// Further connections get an error and are closed.
    pub connections_max: usize,
    /// A hash or sorted set with more elements is stored per element.
    pub small_elements_max: usize,
    /// A hash or sorted set with more bytes is stored per element.
    pub small_bytes_max: usize,
    /// When a client has this many bytes of replies to read, its next command waits.
    pub reply_backlog_bytes: usize,
    /// How many bytes of requests are read meanwhile, for clients that send a whole pipeline before they read.
    pub request_backlog_bytes: usize,
    /// How long a client may leave both backlogs full before it is disconnected.
    pub stall_max: Duration,
    /// The memory that all connections may borrow together, for large requests, replies and commands. Past it they
    /// wait, except for one at a time.
    pub memory_bytes: usize,
    /// How long a client may hold borrowed memory without progress. After that it is disconnected if others wait.
    pub hold_max: Duration,
    /// How long a write queues behind this server's other writes of its keys, before it competes with them.
    pub queue_max: Duration,
    /// How long a `SCAN` cursor lasts at least. It lasts twice that at most.
    pub cursor_life: Duration,
    /// The pause between two searches for the rows of deleted collections.
    pub collect_interval: Duration,
}

impl Config {
    pub(super) fn keyspace(&self) -> Settings {
        Settings {
            small_elements_max: self.small_elements_max,
            small_bytes_max: self.small_bytes_max,
            memory_bytes: self.memory_bytes,
            queue_max: self.queue_max,
            cursor_life: self.cursor_life,
            collect_interval: self.collect_interval,
        }
    }
}

impl Default for Config {
    fn default() -> Self {
        Self {
            password: None,
            connections_max: 10_000,
            small_elements_max: 128,
            small_bytes_max: 4 << 10,
            reply_backlog_bytes: 16 << 20,
            request_backlog_bytes: 64 << 20,
            stall_max: Duration::from_secs(60),
            memory_bytes: 512 << 20,
            hold_max: Duration::from_secs(10),
            queue_max: Duration::from_secs(10),
            cursor_life: Duration::from_secs(3600),
            collect_interval: Duration::from_secs(1),
        }
    }
}
