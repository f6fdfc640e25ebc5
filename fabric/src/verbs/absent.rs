//! Stands in for the `verbs` fabric in a build without its cargo feature.

use std::sync::Arc;

use crate::rdma::Port;
use crate::{Fabric, FabricError, Host, HostOptions, VerbsOptions};

pub(crate) fn open(_: &VerbsOptions) -> Result<Arc<dyn Fabric>, FabricError> {
    Err(absent())
}

pub(crate) fn host(_: &HostOptions) -> Result<Arc<dyn Host>, FabricError> {
    Err(absent())
}

pub(crate) fn ports() -> Result<Vec<Port>, FabricError> {
    Err(absent())
}

fn absent() -> FabricError {
    FabricError::new(
        "this build has no RDMA support: rebuild with `--features verbs` (which needs cmake and libclang), or use \
         the shm or tcp fabric",
    )
}
