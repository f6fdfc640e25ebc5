//! The task that owns the state: it takes requests in groups, logs each group, then replies.

use std::sync::Arc;

use farleaf_common::journal::WriteError;
use farleaf_common::protocol::coordinator::Request;
use farleaf_common::rpc::{Responder, next_request};
use farleaf_common::{Channel, Disk, Durability, Error, ErrorKind, Result, Runtime, Settings};
use tokio::sync::{mpsc, watch};

use crate::connections::{Connection, Connections};
use crate::dispatch::answer;
use crate::state::{Change, Charter, State};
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
    disk_full: watch::Receiver<Option<Error>>,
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
        let (full, disk_full) = watch::channel(None);
        let task = Task { runtime: runtime.clone(), settings, inbox, disk_full: full }.run(state, store);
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

/// The one task that answers requests.
struct Task {
    runtime: Arc<dyn Runtime>,
    settings: Settings,
    inbox: mpsc::Receiver<Option<Arrival>>,
    disk_full: watch::Sender<Option<Error>>,
}

impl Task {
    async fn run(mut self, mut state: State, mut store: Option<Store>) -> Result<()> {
        let (mut group, mut connections) = (Vec::new(), Connections::default());
        while self.inbox.recv_many(&mut group, GROUP_MAX).await > 0 {
            if group.iter().any(Option::is_none) {
                self.inbox.close();
            }
            let replies: Vec<_> = group
                .drain(..)
                .flatten()
                .filter(|(from, request, _)| connections.admit(from, request))
                .map(|(_, request, to)| answer(&mut state, self.settings, request, to))
                .collect();
            let changes = state.take_changes();
            if let Some(disk) = store.take_if(|_| !changes.is_empty()) {
                // Memory is now ahead of the disk. Stopping leaves the callers with an unknown outcome, which it is.
                let logged = self.log(disk, state, changes).await;
                let logged = logged.inspect_err(|error| tracing::error!(%error, "the coordinator stops"))?;
                (store, state) = (Some(logged.0), logged.1);
            }
            replies.into_iter().for_each(|reply| reply.send());
        }
        if let Some(store) = store {
            self.runtime.unblock(move || store.close()).await;
        }
        Ok(())
    }

    /// Makes `changes` durable. On a full disk it tries again until there is room.
    async fn log(
        &mut self,
        mut store: Store,
        mut state: State,
        mut changes: Vec<Change>,
    ) -> Result<(Store, State)> {
        loop {
            let outcome;
            (outcome, store, state, changes) =
                self.runtime.unblock(move || (store.log(&changes, &state), store, state, changes)).await;
            match outcome {
                Ok(()) => break,
                Err(WriteError::Full(error)) => self.wait_for_room(error).await?,
                Err(WriteError::Failed(error)) => return Err(error),
            }
        }
        if self.disk_full.send_replace(None).is_some() {
            tracing::info!("the disk has room again; the coordinator resumes");
        }
        Ok((store, state))
    }

    /// Refuses requests for a while. It fails with `error` if the coordinator is told to stop.
    ///
    /// Even reads are refused. One could show that a waiting change has not happened, and then it would happen.
    async fn wait_for_room(&mut self, error: Error) -> Result<()> {
        let refusal = ErrorKind::Unavailable.because(format_args!("the coordinator has paused: {error}"));
        if self.disk_full.send_replace(Some(error.clone())).is_none() {
            tracing::error!(%error, "the coordinator refuses requests until its disk has room");
        }
        let refuse = async {
            while let Some(Some((_, _, to))) = self.inbox.recv().await {
                to.fail(refusal.clone());
            }
        };
        match self.runtime.within(self.settings.heartbeat_interval(), refuse).await {
            Some(()) => Err(error),
            None => Ok(()),
        }
    }
}
