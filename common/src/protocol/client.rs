//! A connection to the coordinator that is opened again after it breaks.
//!
//! Each new connection names the one before it. The coordinator fences that one, so that a request which was given
//! up cannot be carried out after a later one.

use std::sync::Arc;
use std::time::Duration;

use crate::protocol::coordinator::{Greet, Request};
use crate::rpc::{Call, Caller};
use crate::{ErrorKind, Result, Runtime};

/// Calls the coordinator. It remembers the cluster that it first finds at the address, and refuses any other.
pub struct CoordinatorClient {
    runtime: Arc<dyn Runtime>,
    address: String,
    state: tokio::sync::Mutex<State>,
}

#[derive(Default)]
struct State {
    cluster: Option<u64>,
    caller: Option<Arc<Caller>>,
    /// The name of that caller's connection.
    name: Option<u64>,
}

impl CoordinatorClient {
    /// A client that connects when it is first used.
    pub fn new(runtime: Arc<dyn Runtime>, address: String) -> Self {
        Self { runtime, address, state: tokio::sync::Mutex::default() }
    }

    /// See [`Caller::call`].
    pub async fn call<C: Call<Service = Request>>(&self, call: C, limit: Duration) -> Result<C::Reply> {
        let caller = self.caller(limit).await?;
        caller.call(call, limit).await.inspect_err(|error| Self::close_if_silent(&caller, error.kind()))
    }

    /// See [`Caller::call_once`].
    pub async fn call_once<C: Call<Service = Request>>(&self, call: C, limit: Duration) -> Result<C::Reply> {
        let caller = self.caller(limit).await?;
        caller.call_once(call, limit).await.inspect_err(|error| Self::close_if_silent(&caller, error.kind()))
    }

    /// A host that has lost power never closes its connections. So after a missing reply the connection is
    /// closed, and the next call opens a new one.
    fn close_if_silent(caller: &Caller, kind: ErrorKind) {
        if matches!(kind, ErrorKind::Unavailable | ErrorKind::OutcomeUnknown) {
            caller.close();
        }
    }

    async fn caller(&self, limit: Duration) -> Result<Arc<Caller>> {
        let connecting = async {
            let mut state = self.state.lock().await;
            if let Some(caller) = state.caller.clone().filter(|caller| !caller.is_closed()) {
                return Ok(caller);
            }
            let caller = Caller::connect(&self.runtime, "the coordinator", &self.address).await?;
            let name = self.runtime.random();
            let cluster = caller.call(Greet { name, previous: state.name }, limit).await?;
            if *state.cluster.get_or_insert(cluster) != cluster {
                return Err(ErrorKind::Refused.because(format_args!(
                    "{} now serves another cluster; restart it with its old --dir, or restart this process",
                    caller.peer()
                )));
            }
            state.name = Some(name);
            Ok(state.caller.insert(Arc::new(caller)).clone())
        };
        self.runtime.within(limit, connecting).await.unwrap_or_else(|| {
            Err(ErrorKind::Unavailable.because(format_args!(
                "cannot reach the coordinator at {}: no answer in time; check that it is running",
                self.address
            )))
        })
    }
}
