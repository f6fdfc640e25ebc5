//! Waiting for disks.
//!
//! A log record's *stamp* is its ring and its position there. For each ring, the server publishes a *durable
//! frontier*: the position before which every record has been synced. So "is this stamp durable?" is one comparison,
//! and a frontier past the stamp is the only proof that is accepted.

use std::sync::Arc;

use async_recursion::async_recursion as boxed;
use farleaf_common::{Bug, Durability, ErrorKind, Mark, Result};
use farleaf_fabric::{Role, Verb};
use farleaf_layout::{ClientSlot, FRONTIER_ROW_BYTES, FrontierRow, ServerId, Stamp};
use futures_util::future::try_join_all;

use super::{Deferred, Request, Session, retry};

impl Request<'_> {
    /// Whether the cluster's servers keep a log on disk.
    #[inline]
    pub fn is_logged(&self) -> bool {
        self.settings().durability != Durability::None
    }

    /// Whether no crash can undo the record of `stamp`, by the last frontier that `session` has seen. With no log
    /// there is nothing to wait for, so every record counts as durable.
    #[inline]
    pub fn is_durable(&self, session: &Session, stamp: Stamp) -> bool {
        !self.is_logged() || session.frontiers.covers(stamp)
    }

    /// Waits until no crash can undo the record of `stamp`, which was seen through `session`. Steps that span servers
    /// call this in `buffered` mode too.
    pub async fn await_durable(&self, session: &Session, stamp: Stamp) -> Result<()> {
        if self.is_durable(session, stamp) { Ok(()) } else { self.make_durable(session, stamp).await }
    }

    #[boxed]
    async fn make_durable(&self, session: &Session, stamp: Stamp) -> Result<()> {
        // Another client's record has often been synced already, which one READ can show.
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

    /// Whether a caller may be told what the record of `stamp` wrote. In `sync` mode it must be durable first, or a
    /// crash could undo something that was read.
    #[inline]
    pub fn is_reportable(&self, session: &Session, stamp: Stamp) -> bool {
        self.settings().durability != Durability::Sync || session.frontiers.covers(stamp)
    }

    /// Waits until the result of a read [may be reported](Self::is_reportable).
    pub async fn await_reportable(&self, session: &Arc<Session>, stamp: Stamp) -> Result<()> {
        if self.is_reportable(session, stamp) {
            return Ok(());
        }
        if let Some(deferred) = self.deferred {
            deferred.add(session, stamp);
            return Ok(());
        }
        Mark::ReadWait.hit();
        self.await_durable(session, stamp).await
    }

    /// Waits until a write that has been applied may be acknowledged: in `sync` mode, until it is durable. If that
    /// fails, a crash may or may not undo the write, so the error is `OutcomeUnknown`.
    pub async fn acknowledge(&self, session: &Arc<Session>, stamp: Stamp) -> Result<()> {
        if self.settings().durability != Durability::Sync || Bug::AckBeforeSync.is_on() {
            return Ok(());
        }
        if let Some(deferred) = self.deferred {
            deferred.add(session, stamp);
            return Ok(());
        }
        self.await_durable(session, stamp).await.map_err(|error| {
            ErrorKind::OutcomeUnknown.because(format_args!("the write is not known to be on disk: {error}"))
        })
    }

    /// Does all the waiting that has been put off into `deferred`.
    #[boxed]
    pub async fn await_deferred(&self, deferred: &Deferred) -> Result<()> {
        let records = deferred.take();
        let waits: Vec<_> =
            records.iter().map(|(session, stamp)| self.await_durable(session, *stamp)).collect();
        try_join_all(waits).await.map(drop).map_err(|error| ErrorKind::OutcomeUnknown.because(error))
    }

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

    /// [`Session::request_flush`], within this request's time. The caller checks the frontier afterwards.
    #[boxed]
    pub(super) async fn request_flush(&self, session: &Session, until_durable: Option<Stamp>) -> Result<()> {
        let flushed = self.runtime().within(self.wait_limit(), session.request_flush(until_durable)).await;
        flushed.ok_or_else(|| self.timed_out(&format_args!("the disk of {}", session.server)))?
    }

    /// Flushes every server, or unless `everywhere`, only those that may have unsynced writes of this client. In
    /// `buffered` mode it fails if a server has restarted while it had such writes.
    #[boxed]
    pub async fn flush_servers(&self, everywhere: bool) -> Result<()> {
        let flush = |server| async move {
            let session = retry!(self, self.connect_and_flush(server).await)?;
            if self.cluster.take_possible_loss(&session) && self.settings().durability == Durability::Buffered
            {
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

    async fn connect_and_flush(&self, server: ServerId) -> Result<Arc<Session>> {
        let session = self.session(server).await?;
        self.flush(&session).await.map(|()| session)
    }

    /// Reads one ring's row of the server's frontier table, and records its frontier in the session. `None` if the
    /// read was torn.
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
        let row = FrontierRow::parse(self.round_trip(session, batch).await?.bytes());
        Ok(row.inspect(|row| session.frontiers.advance(client_slot, row.frontier)))
    }
}
