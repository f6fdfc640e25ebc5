//! The task that owns the state: it takes requests in groups, logs each group, then replies.

use std::sync::Arc;

use farleaf_common::protocol::coordinator::Request;
use farleaf_common::rpc::{Responder, next_request};
use farleaf_common::{Channel, Disk, Durability, Error, ErrorKind, Result, Runtime, Settings};
use tokio::sync::{mpsc, watch};

use crate::connections::{Connection, Connections};
use crate::dispatch::answer;
use crate::state::{Charter, State};
use crate::store::Store;

const GROUP_MAX: usize = 1024;

type Arrival = (Connection, Request, Responder);

/// A running coordinator. Clones are handles to the same one.
#[derive(Clone)]
pub struct Coordinator {
    runtime: Arc<dyn Runtime>,
    /// `None` asks the task to stop.
    requests: mpsc::Sender<Option<Arrival>>,
    ended: watch::Receiver<Option<Result<()>>>,
}

impl Coordinator {
    /// The log size at which a real coordinator writes a checkpoint, unless its state is larger still.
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
        let charter = Charter {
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
            None => (None, State::new(charter)),
            Some(disk) => {
                let (owner, approve) =
                    (runtime.random(), move |stored: &State| same_durability(&stored.charter, durable));
                let open = move || Store::open(disk, State::new(charter), owner, checkpoint_bytes, approve);
                let (store, state) = runtime.unblock(open).await?;
                (Some(store), state)
            }
        };
        (settings.founders, settings.geometry) = (state.charter.founders, state.charter.geometry);
        tracing::info!(cluster = format_args!("{:016x}", state.charter.id), "the coordinator is ready");

        let (requests, inbox) = mpsc::channel(GROUP_MAX);
        let (end, ended) = watch::channel(None);
        let task = run(runtime.clone(), settings, state, store, inbox);
        runtime.spawn(async move { drop(end.send(Some(task.await))) });
        Ok(Self { runtime, requests, ended })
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

fn same_durability(stored: &Charter, durable: bool) -> Result<()> {
    match (stored.durable, durable) {
        (true, false) => Err(ErrorKind::InvalidInput.because(
            "this cluster keeps its data on disk; use --durability sync or buffered, or a new --dir",
        )),
        (false, true) => Err(ErrorKind::InvalidInput
            .because("this cluster was created with --durability none; keep that, or use a new --dir")),
        _ => Ok(()),
    }
}

async fn run(
    runtime: Arc<dyn Runtime>,
    settings: Settings,
    mut state: State,
    mut store: Option<Store>,
    mut inbox: mpsc::Receiver<Option<Arrival>>,
) -> Result<()> {
    let (mut group, mut connections) = (Vec::new(), Connections::default());
    while inbox.recv_many(&mut group, GROUP_MAX).await > 0 {
        if group.iter().any(Option::is_none) {
            inbox.close();
        }
        let replies: Vec<_> = group
            .drain(..)
            .flatten()
            .filter(|(from, request, _)| connections.admit(from, request))
            .map(|(_, request, to)| answer(&mut state, settings, request, to))
            .collect();
        let changes = state.take_changes();
        if let Some(mut disk) = store.take_if(|_| !changes.is_empty()) {
            let logging = runtime.unblock(move || disk.log(&changes, &state).map(|()| (Some(disk), state)));
            // Memory is now ahead of the disk. Stopping leaves the callers with an unknown outcome, which it is.
            (store, state) = logging
                .await
                .inspect_err(|error: &Error| tracing::error!(%error, "the coordinator stops"))?;
        }
        replies.into_iter().for_each(|reply| reply.send());
    }
    Ok(())
}
