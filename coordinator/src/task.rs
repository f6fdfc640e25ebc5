//! The task that answers requests: it decides a group of them, logs their changes, applies those, and replies.
//!
//! If the log fails, the task stops without sending the group's replies. The callers are left with an unknown
//! outcome, which is the truth: the command may or may not have reached the disk. A full disk only pauses it.

use std::sync::Arc;

use farleaf_common::journal::WriteError;
use farleaf_common::protocol::coordinator::Request;
use farleaf_common::rpc::Responder;
use farleaf_common::{Error, ErrorKind, Result, Runtime, Settings};
use tokio::sync::{mpsc, watch};

use crate::connections::{Connection, Connections};
use crate::dispatch::decide;
use crate::proposer::Proposer;
use crate::store::Store;

/// The most requests that share one sync.
pub const GROUP_MAX: usize = 1024;

pub type Arrival = (Connection, Request, Responder);

pub struct Task {
    pub runtime: Arc<dyn Runtime>,
    pub settings: Settings,
    /// `None` asks the task to stop.
    pub inbox: mpsc::Receiver<Option<Arrival>>,
    /// Set while the task waits for room on the disk.
    pub disk_full: watch::Sender<Option<Error>>,
}

impl Task {
    /// Runs until it is told to stop, or its disk fails. With no `store`, commands are applied at once.
    pub async fn run(mut self, mut proposer: Proposer, mut store: Option<Store>) -> Result<()> {
        let (mut group, mut connections) = (Vec::new(), Connections::default());
        while self.inbox.recv_many(&mut group, GROUP_MAX).await > 0 {
            if group.iter().any(Option::is_none) {
                self.inbox.close();
            }
            let replies: Vec<_> = group
                .drain(..)
                .flatten()
                .filter(|(from, request, _)| connections.admit(from, request))
                .map(|(_, request, to)| decide(&mut proposer, self.settings, request, to))
                .collect();
            match store.take_if(|_| !proposer.proposed().is_empty()) {
                Some(disk) => {
                    let done = self.commit(disk, proposer).await;
                    let done = done.inspect_err(|error| tracing::error!(%error, "the coordinator stops"))?;
                    (store, proposer) = (Some(done.0), done.1);
                }
                None => proposer.apply_logged(),
            }
            replies.into_iter().for_each(|reply| reply.send());
        }
        if let Some(store) = store {
            self.runtime.unblock(move || store.close()).await;
        }
        Ok(())
    }

    /// Logs and applies the proposed command. On a full disk it tries again until there is room.
    async fn commit(&mut self, mut store: Store, mut proposer: Proposer) -> Result<(Store, Proposer)> {
        loop {
            let job = move || (log_and_apply(&mut store, &mut proposer), store, proposer);
            let outcome;
            (outcome, store, proposer) = self.runtime.unblock(job).await;
            match outcome {
                Ok(()) => break,
                Err(WriteError::Full(error)) => self.wait_for_room(error).await?,
                Err(WriteError::Failed(error)) => return Err(error),
            }
        }
        if self.disk_full.send_replace(None).is_some() {
            tracing::info!("the disk has room again; the coordinator resumes");
        }
        Ok((store, proposer))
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

/// It blocks. After [`WriteError::Full`] the command is still only proposed.
fn log_and_apply(store: &mut Store, proposer: &mut Proposer) -> Result<(), WriteError> {
    store.log(proposer.proposed(), proposer.state())?;
    proposer.apply_logged();
    Ok(store.checkpoint_if_due(proposer.state())?)
}
