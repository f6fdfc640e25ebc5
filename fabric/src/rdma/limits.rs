//! What a device says that it can hold.

use crate::{FabricError, REGION_BYTES};

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Limits {
    /// `max_mr`. All processes of the host share it.
    pub registrations_max: u64,
    /// `max_mr_size`.
    pub registration_bytes_max: u64,
}

impl Limits {
    /// Refuses a server at its start that would otherwise fail much later, when it exposes one region too many.
    pub fn check_regions(&self, device: &str, regions: usize) -> Result<(), FabricError> {
        let Self { registrations_max, registration_bytes_max } = *self;
        if registration_bytes_max < REGION_BYTES {
            return Err(FabricError::new(format!(
                "{device} can register only {registration_bytes_max} bytes at once (max_mr_size), and a region has \
                 {REGION_BYTES}: use another device, or the tcp fabric"
            )));
        }
        if regions as u64 > registrations_max {
            return Err(FabricError::new(format!(
                "{device} can register only {registrations_max} memory regions (max_mr), and this server needs \
                 {regions}, one for each 16 MiB: give it less --memory or fewer --max-clients"
            )));
        }
        Ok(())
    }
}
