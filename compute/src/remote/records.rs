//! Changing a server's memory. Every change is a log record, which [`Session::try_post_record`] turns into one batch.
//!
//! When these functions return, the change has been made but may not be durable. The stamp that they give is what
//! to wait for.

use farleaf_common::{ErrorKind, Mark, Result};
use farleaf_fabric::Role;
use farleaf_layout::{RecordWriter, Stamp};

use super::{Request, Session};

impl Request<'_> {
    /// Posts a record that changes what keys hold. `build` may decline by returning false, which gives `None`.
    ///
    /// If the link fails once the batch may have left, the error is `OutcomeUnknown`. This is the only place in a
    /// write where that can happen.
    #[inline]
    pub fn post_visible_record(
        &self,
        session: &Session,
        build: impl FnMut(&mut RecordWriter<'_>) -> bool,
    ) -> impl Future<Output = Result<Option<Stamp>>> {
        self.post(session, self.geometry().record_bytes_max(), ErrorKind::OutcomeUnknown, build)
    }

    /// Posts a record whose effect no user can see, such as a split. A failure is therefore safe to retry.
    pub async fn post_record(
        &self,
        session: &Session,
        build: impl FnMut(&mut RecordWriter<'_>),
    ) -> Result<Stamp> {
        self.post_record_of_size(session, self.geometry().record_bytes_max(), build).await
    }

    /// Like [`Self::post_record`], for a record of up to `bytes_max`.
    pub(super) async fn post_record_of_size(
        &self,
        session: &Session,
        bytes_max: usize,
        mut build: impl FnMut(&mut RecordWriter<'_>),
    ) -> Result<Stamp> {
        let build = |record: &mut RecordWriter<'_>| {
            build(record);
            true
        };
        let stamp = self.post(session, bytes_max, ErrorKind::Unavailable, build).await?;
        Ok(stamp.expect("the record was not declined"))
    }

    /// `if_in_doubt` is the kind of error to give when the record may or may not have arrived.
    async fn post(
        &self,
        session: &Session,
        bytes_max: usize,
        if_in_doubt: ErrorKind,
        mut build: impl FnMut(&mut RecordWriter<'_>) -> bool,
    ) -> Result<Option<Stamp>> {
        session.ensure_writable()?;
        let role = if bytes_max <= self.geometry().record_bytes_max() { Role::Record } else { Role::Bulk };
        let mut batch = self.buffer(role)?;
        loop {
            batch = match session.try_post_record(batch, bytes_max, |batch| self.count(batch), &mut build) {
                Err(unused) => unused,
                Ok(None) => return Ok(None),
                Ok(Some((stamp, in_flight))) => {
                    let kind =
                        |maybe_applied| if maybe_applied { if_in_doubt } else { ErrorKind::Unavailable };
                    return in_flight
                        .await
                        .map(|_| Some(stamp))
                        .map_err(|error| session.close_after(&error, kind(error.maybe_applied)));
                }
            };
            self.await_ring_space(session, bytes_max).await?;
        }
    }

    /// Waits until the session's log ring has room for `bytes`. Writers call this before they take a lock, so that
    /// they seldom have to wait while holding one.
    pub async fn await_ring_space(&self, session: &Session, bytes: usize) -> Result<()> {
        while !session.has_ring_space(bytes) {
            Mark::RingFull.hit();
            self.check_deadline(&"room in the log")?;
            self.request_flush(session, None).await?;
        }
        Ok(())
    }
}
