//! The ranges that the InfiniBand specification gives the values in [`VerbsOptions`].

use std::time::Duration;

use crate::{FabricError, VerbsOptions};

pub(super) const MTUS: [u32; 5] = [256, 512, 1024, 2048, 4096];
/// The bits of a partition key that name the partition.
pub(super) const PARTITION_MASK: u16 = 0x7fff;
const SERVICE_LEVEL_MAX: u8 = 15;

/// A NIC's ack timeout is this unit times a power of two. The exponent has five bits, and 0 means "never".
const ACK_TIMEOUT_UNIT: Duration = Duration::from_nanos(4096);
const ACK_TIMEOUT_EXPONENT_MAX: u8 = 31;
/// About 0.5 s, which a busy soft-RoCE peer can need.
const ACK_TIMEOUT_EXPONENT_DEFAULT: u8 = 17;

/// Refuses a value that no device accepts.
pub(super) fn check(options: &VerbsOptions) -> Result<(), FabricError> {
    if let Some(mtu) = options.mtu.filter(|mtu| !MTUS.contains(mtu)) {
        return Err(FabricError::new(format!("{mtu} is not an RDMA MTU: use one of {MTUS:?}")));
    }
    if let Some(level) = options.service_level.filter(|level| *level > SERVICE_LEVEL_MAX) {
        let text = format!("{level} is not an RDMA service level: use 0 to {SERVICE_LEVEL_MAX}");
        return Err(FabricError::new(text));
    }
    if let Some(key) = options.partition_key.filter(|key| key & PARTITION_MASK == 0) {
        return Err(FabricError::new(format!("{key:#06x} is not a partition key: its low 15 bits are 0")));
    }
    ack_timeout_exponent(options).map(drop)
}

/// The exponent of the shortest ack timeout that is at least the requested one.
pub(crate) fn ack_timeout_exponent(options: &VerbsOptions) -> Result<u8, FabricError> {
    let Some(wanted) = options.ack_timeout else { return Ok(ACK_TIMEOUT_EXPONENT_DEFAULT) };
    let exponent =
        (1..=ACK_TIMEOUT_EXPONENT_MAX).find(|exponent| ACK_TIMEOUT_UNIT * (1 << exponent) >= wanted);
    exponent.filter(|_| !wanted.is_zero()).ok_or_else(|| {
        FabricError::new(format!("{wanted:?} is not an RDMA ack timeout: use more than 0, and at most 2h"))
    })
}
