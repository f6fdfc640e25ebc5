//! Starting and stopping the coordinator, and passing the requests of its connections to its one [`Task`].

use std::sync::Arc;

use farleaf_common::rpc::next_request;
use farleaf_common::{Channel, Disk, Durability, Error, ErrorKind, Result, Runtime, Settings};
use tokio::sync::{mpsc, watch};

use crate::connections::Connection;
use crate::proposer::Proposer;
use crate::state::{FixedSettings, State};
use crate::store::Store;
use crate::task::{Arrival, GROUP_MAX, Task};

/// A running coordinator. Clones are handles to the same one.
#[derive(Clone)]
pub struct Coordinator {
    runtime: Arc<dyn Runtime>,
    /// `None` asks the task to stop.
    requests: mpsc::Sender<Option<Arrival>>,
    ended: watch::Receiver<Option<Result<()>>>,
    disk_full: watch::Receiver<Option<Error>>,
}

impl Coordinator {
    /// The usual value for `checkpoint_bytes`, which is the log size at which a checkpoint is written. If the
    /// state is larger than that, the log may grow to the state's size.
    pub const CHECKPOINT_BYTES: u64 = 16 << 20;

    /// Recovers the cluster on `disk`, or creates one. Only durability `none` can do without a disk.
    pub async fn start(
        runtime: Arc<dyn Runtime>,
        mut settings: Settings,
        disk: Option<Arc<dyn Disk>>,
        checkpoint_bytes: u64,
    ) -> Result<Self> {
        settings.validate()?;
        let durable = settings.durability != Durability::None;
        let fixed = FixedSettings {
            id: runtime.random(),
            founders: settings.founders,
            geometry: settings.geometry,
            durable,
        };
        let (store, state) = match disk {
            None if durable => {
                return Err(
                    ErrorKind::InvalidInput.because("give the coordinator a --dir, or use --durability none")
                );
            }
            None => (None, State::new(fixed)),
            Some(disk) => {
                let (owner, approve) = (runtime.random(), move |stored: &State| {
                    same_durability(&stored.tables().fixed, durable)
                });
                let open = move || Store::open(disk, State::new(fixed), owner, checkpoint_bytes, approve);
                let (store, state) = runtime.unblock(open).await?;
                (Some(store), state)
            }
        };
        let fixed = state.tables().fixed;
        (settings.founders, settings.geometry) = (fixed.founders, fixed.geometry);
        tracing::info!(cluster = format_args!("{:016x}", fixed.id), "the coordinator is ready");

        let (requests, inbox) = mpsc::channel(GROUP_MAX);
        let (end, ended) = watch::channel(None);
        let (full, disk_full) = watch::channel(None);
        let task = Task { runtime: runtime.clone(), settings, inbox, disk_full: full }
            .run(Proposer::new(state), store);
        runtime.spawn(async move { drop(end.send(Some(task.await))) });
        Ok(Self { runtime, requests, ended, disk_full })
    }

    /// Why it refuses requests for now, if it does.
    pub fn trouble(&self) -> Option<Error> {
        self.disk_full.borrow().clone()
    }

    /// Serves a connection until either end stops.
    pub fn accept(&self, mut channel: Channel) {
        let (this, connection) = (self.clone(), Connection::default());
        self.runtime.spawn(async move {
            let forward = async {
                while let Some((request, to)) = next_request(&mut channel).await
                    && this.requests.send(Some((connection.clone(), request, to))).await.is_ok()
                {
                }
            };
            tokio::select! {
                biased;
                _ = this.ended() => {}
                () = connection.replaced() => {}
                () = forward => {}
            }
        });
    }

    /// Answers the requests that have arrived, then stops.
    pub async fn shut_down(&self) -> Result<()> {
        let _ = self.requests.send(None).await;
        self.ended().await
    }

    /// Waits until the coordinator has stopped: by request, or with the error of its disk.
    pub async fn ended(&self) -> Result<()> {
        let mut ended = self.ended.clone();
        ended.wait_for(Option::is_some).await.ok().and_then(|result| result.clone()).unwrap_or(Ok(()))
    }
}

fn same_durability(stored: &FixedSettings, durable: bool) -> Result<()> {
    match (stored.durable, durable) {
        (true, false) => Err(ErrorKind::InvalidInput.because(
            "this cluster keeps its data on disk; use --durability sync or buffered, or a new --dir",
        )),
        (false, true) => Err(ErrorKind::InvalidInput
            .because("this cluster was created with --durability none; keep that, or use a new --dir")),
        _ => Ok(()),
    }
}
