//! Waiting for disks: flushes, and the question "is this stamp durable?".

use std::sync::Arc;

use async_recursion::async_recursion as boxed;
use farleaf_common::{Bug, Durability, ErrorKind, Mark, Result};
use farleaf_fabric::{Role, Verb};
use farleaf_layout::{ClientSlot, FRONTIER_ROW_BYTES, FrontierRow, ServerId, Stamp};
use futures_util::future::try_join_all;

use crate::op::{Op, persist};
use crate::session::Session;

impl Op<'_> {
    /// Makes durable every record that is in the server's memory now, and every one that `session` has posted.
    #[boxed]
    pub async fn flush(&self, session: &Session) -> Result<()> {
        let posted_end = session.posted_end();
        loop {
            self.request_flush(session, None).await?;
            // The request travels on the control connection, and may have overtaken records on the link.
            if session.frontiers.get(session.client_slot) >= posted_end || Bug::TrustFlushReply.is_on() {
                return Ok(());
            }
            self.pause(&format!("a record to reach the log of {}", session.server)).await?;
        }
    }

    /// See [`Session::flush`]. The caller checks the frontier that it needs afterwards.
    #[boxed]
    pub async fn request_flush(&self, session: &Session, enough: Option<Stamp>) -> Result<()> {
        let flushed = self.runtime().within(self.limit(), session.flush(enough)).await;
        flushed.ok_or_else(|| self.timed_out(&format_args!("the disk of {}", session.server)))?
    }

    /// Flushes every server, or only those that this client has written to since they were last flushed.
    #[boxed]
    pub async fn flush_writes(&self, everywhere: bool) -> Result<()> {
        let flush = |server| async move {
            let session = persist!(self, self.flush_server(server).await)?;
            if self.cluster.take_loss(&session) && self.cluster.settings.durability == Durability::Buffered {
                return Err(ErrorKind::OutcomeUnknown.because(format_args!(
                    "{server} has restarted, and may have lost writes that this client made just before"
                )));
            }
            Ok(())
        };
        let servers =
            self.cluster.servers().filter(|&server| everywhere || self.cluster.has_unflushed(server));
        try_join_all(servers.map(flush).collect::<Vec<_>>()).await.map(drop)
    }

    async fn flush_server(&self, server: ServerId) -> Result<Arc<Session>> {
        let session = self.session(server).await?;
        self.flush(&session).await.map(|()| session)
    }

    /// Waits until no crash can undo the record of `stamp`, which was seen through `session`.
    pub async fn await_durable(&self, session: &Session, stamp: Stamp) -> Result<()> {
        if self.is_durable(session, stamp) { Ok(()) } else { self.make_durable(session, stamp).await }
    }

    #[inline]
    pub fn is_durable(&self, session: &Session, stamp: Stamp) -> bool {
        self.cluster.settings.durability == Durability::None || session.frontiers.covers(stamp)
    }

    #[boxed]
    async fn make_durable(&self, session: &Session, stamp: Stamp) -> Result<()> {
        if stamp.client_slot() != session.client_slot || !session.has_unflushed() {
            self.read_frontier_row(session, stamp.client_slot()).await?;
            if session.frontiers.covers(stamp) {
                return Ok(());
            }
        }
        // A flush takes in only the records that the server's CPU can see, so its reply proves nothing about this
        // one. Only a frontier past the stamp does. The reply carries this session's frontier and no other.
        loop {
            match self.request_flush(session, Some(stamp)).await {
                Ok(()) if Bug::TrustFlushReply.is_on() => return Ok(()),
                Ok(()) if session.frontiers.covers(stamp) => return Ok(()),
                Err(error) if error.kind() != ErrorKind::Storage => return Err(error),
                // A failed disk flushes nothing, but the frontier table still says what was durable before it failed.
                flushed => {
                    self.read_frontier_row(session, stamp.client_slot()).await?;
                    if session.frontiers.covers(stamp) {
                        return Ok(());
                    }
                    flushed?;
                }
            }
            self.pause(&format!("a record to reach the log of {}", session.server)).await?;
        }
    }

    /// In `sync` mode, waits until what a caller is about to be told is durable.
    pub async fn await_safe_to_tell(&self, session: &Arc<Session>, stamp: Stamp) -> Result<()> {
        if self.is_safe_to_tell(session, stamp) {
            return Ok(());
        }
        if let Some(deferred) = self.deferred {
            deferred.note(session, stamp);
            return Ok(());
        }
        Mark::ReadWait.hit();
        self.await_durable(session, stamp).await
    }

    #[inline]
    pub fn is_safe_to_tell(&self, session: &Session, stamp: Stamp) -> bool {
        self.cluster.settings.durability != Durability::Sync || session.frontiers.covers(stamp)
    }

    /// A client slot's row, if it could be read whole. The session notes its frontier.
    pub async fn read_frontier_row(
        &self,
        session: &Session,
        client_slot: ClientSlot,
    ) -> Result<Option<FrontierRow>> {
        let mut batch = self.buffer(Role::Verify)?;
        batch.push(Verb::Read {
            remote: session.map.frontier_row(client_slot),
            local: 0,
            len: FRONTIER_ROW_BYTES,
        });
        let row = FrontierRow::parse(self.run(session, batch).await?.bytes());
        Ok(row.inspect(|row| session.frontiers.advance(client_slot, row.frontier)))
    }
}
