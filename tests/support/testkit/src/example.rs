//! The hidden part of the examples in the library's documentation.

use farleaf_common::{Durability, Result};
use farleaf_compute::Client;

use crate::Setup;

/// Runs `body` with a client of a new, empty cluster.
pub fn example<C: From<Client>>(body: impl FnOnce(C) -> Result<()>) {
    let cluster = Setup::new(1, Durability::None).start();
    body(cluster.connect().into()).unwrap();
}
