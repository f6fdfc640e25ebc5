//! Proves a new connection with one READ.
//!
//! Queue pairs connect without exchanging a packet. Without a probe, a wrong device, partition or firewall would
//! show only as the timeout of some later operation, with nothing to say which ends were tried.

use std::time::{Duration, Instant};

use crate::{Batch, FabricError, InFlight, Link, REGION_BYTES, Verb, VerbsOptions, block_on};

/// Enough for a few retransmissions, and short enough to try several ports within a client's default timeout.
const WAIT_MIN: Duration = Duration::from_secs(2);
const WAIT_MAX: Duration = Duration::from_secs(10);
const PAUSE_MAX: Duration = Duration::from_millis(5);

/// Reads the first word of `region` into `batch`. A failure closes the link.
pub(super) fn probe(
    link: &dyn Link,
    mut batch: Batch,
    region: usize,
    options: &VerbsOptions,
) -> Result<(), FabricError> {
    let wait_max = options.ack_timeout.unwrap_or_default().saturating_mul(3).clamp(WAIT_MIN, WAIT_MAX);
    batch.push(Verb::Read { remote: region as u64 * REGION_BYTES, local: 0, len: 8 });
    // Inside `block_on` the link starts no thread of its own for this batch. `progress` does the I/O.
    block_on(async {
        let (read, start) = (InFlight::post(link, batch), Instant::now());
        while link.progress().completed == 0 && !link.is_closed() {
            if start.elapsed() > wait_max {
                link.close();
                return Err(FabricError::new(format!("a READ got no answer within {wait_max:?}")));
            }
            std::thread::sleep(start.elapsed().min(PAUSE_MAX));
        }
        read.await.map(drop).map_err(|error| FabricError::new(format!("a READ failed: {error}")))
    })
}
