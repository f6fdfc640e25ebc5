//! Runs a command, or the commands of an `EXEC`, atomically.
//!
//! A command on one key is first tried without a transaction. Everything else runs in one, and is tried again after a
//! conflict until the engine's timeout. Only an attempt that is known to have changed nothing is repeated, and its
//! replies are taken back first, so the client sees the command run once.

use farleaf_compute::engine::{Error, ErrorKind, NoRoom};

use super::Client;
use super::command::{Access, Command};
use crate::keyspace::{Isolation, Watch};
use crate::protocol::{Args, CommandError, Outcome};
use crate::types::Context;

/// After this many conflicts, a job that only reads takes a snapshot, which cannot conflict.
const CONFLICTS_BEFORE_SNAPSHOT: u32 = 2;
/// The largest value that [`get_batch`] handles.
const BATCHED_VALUE_BYTES_MAX: usize = 16 << 10;

/// A reply of up to this size is kept even if the memory budget has no room for it.
const UNRESERVED_REPLY_BYTES: usize = 4 << 10;

pub type Call<'a> = (&'static Command, Args<'a>);

/// The commands that are to take effect at one moment.
struct Job<'a> {
    calls: &'a [Call<'a>],
    /// `None` for a lone command. An `EXEC` has a list, even if it is empty, and replies with an array.
    watches: Option<&'a [Watch]>,
}

/// Runs a command outside `MULTI`. After `NoRoom` it has changed nothing and written no reply.
pub async fn command(
    cx: &mut Context,
    client: &mut Client,
    command: &'static Command,
    args: Args<'_>,
) -> Result<(), NoRoom> {
    let (mark, mut error) = (cx.out.mark(), None);
    if command.is_single_key(args) {
        cx.view.begin_single_key(command.access == Access::Write);
        error = command.run(cx, client, args).await.err();
        // A write has made room for its reply beforehand. Any other command can simply run again.
        if cx.out.mark() - mark > UNRESERVED_REPLY_BYTES
            && matches!(command.access, Access::Connection | Access::Read)
        {
            error = error.or(cx.reserve_replies().err().map(CommandError::from));
        }
        cx.view.memory.end_command();
        if error.is_none() {
            return Ok(());
        }
        cx.out.rewind(mark);
    }
    match error {
        Some(refusal @ CommandError::Refusal(_)) => cx.out.error(refusal),
        Some(CommandError::NeedsMemory) => return Err(NoRoom),
        _ => Box::pin(Job { calls: &[(command, args)], watches: None }.run(cx, client, error)).await?,
    }
    Ok(())
}

/// Runs the commands of an `EXEC`, unless a watched key has changed.
pub async fn transaction(
    cx: &mut Context,
    client: &mut Client,
    calls: &[Call<'_>],
    watches: &[Watch],
) -> Result<(), NoRoom> {
    Job { calls, watches: Some(watches) }.run(cx, client, None).await
}

/// Answers consecutive `GET`s of a pipeline in two round trips. They are read in a transaction, since reads that
/// merely overlapped could seem to have happened out of order. Returns false, with nothing answered, if they must run
/// one by one after all.
pub async fn get_batch(cx: &mut Context, keys: &[&[u8]]) -> bool {
    let mark = cx.out.mark();
    let attempt = async {
        cx.view.begin(Isolation::Transaction, false).await?;
        cx.view.prefetch(keys).await?;
        for key in keys {
            let summary = cx.view.summarize(key).await?;
            if summary.is_some_and(|found| found.attributes.tag != 0 || found.len > BATCHED_VALUE_BYTES_MAX) {
                return Outcome::Ok(false);
            }
            cx.out.bulk_or_null(cx.view.read(key).await?.map(|item| item.value));
            cx.reserve_replies()?;
        }
        Ok(cx.view.commit().await.is_ok())
    };
    let is_answered = attempt.await.unwrap_or(false);
    cx.view.abandon();
    if !is_answered {
        cx.out.rewind(mark);
    }
    is_answered
}

impl Job<'_> {
    fn writes(&self) -> bool {
        self.calls.iter().any(|(command, _)| matches!(command.access, Access::Write | Access::Flush))
    }

    /// `error` is how the attempt without a transaction failed, if there was one.
    async fn run(
        &self,
        cx: &mut Context,
        client: &mut Client,
        error: Option<CommandError>,
    ) -> Result<(), NoRoom> {
        let (keyspace, mark) = (cx.view.keyspace.clone(), cx.out.mark());
        // Commands inside `MULTI` can change these, so a failed attempt has to restore them.
        let before = (cx.view.database(), cx.out.version, client.info.clone());
        let mut isolation = if error.is_some() { Isolation::SingleKey } else { Isolation::Transaction };
        let written = self.calls.iter().filter(|(command, _)| command.access == Access::Write);
        let keys: Vec<_> = written.flat_map(|(command, args)| command.keys(*args)).collect();
        let _locks = keyspace.key_locks.lock(&keys).await;
        let (retry, mut conflicts) = (keyspace.engine.retry(), 0);
        let mut outcome = match error {
            Some(error) => Err(error),
            None => self.attempt(cx, client, isolation, true).await,
        };
        while let Err(error) = outcome {
            cx.view.abandon();
            cx.out.rewind(mark);
            (cx.out.version, client.info) = (before.1, before.2.clone());
            if matches!(&error, CommandError::Cluster(error) if error.kind() == ErrorKind::NoSuchBucket) {
                keyspace.forget_databases();
            }
            let verdict = match (error, cx.view.select(before.0).await) {
                (CommandError::NeedsTransaction, Ok(())) if isolation == Isolation::SingleKey => {
                    isolation = Isolation::Transaction;
                    Ok(())
                }
                (CommandError::NeedsMemory, Ok(())) => return Err(NoRoom),
                (CommandError::Cluster(error), Ok(())) if is_transient(&error) => {
                    conflicts += 1;
                    retry.after(Error::new(ErrorKind::Conflict, error)).await.map_err(CommandError::from)
                }
                (error, _) => Err(error),
            };
            if let Err(error) = verdict {
                cx.out.error(error);
                return Ok(());
            }
            if !self.writes()
                && conflicts >= CONFLICTS_BEFORE_SNAPSHOT
                && self.watches.is_none_or(<[_]>::is_empty)
            {
                isolation = Isolation::Snapshot;
            }
            outcome = self.attempt(cx, client, isolation, false).await;
        }
        Ok(())
    }

    async fn attempt(
        &self,
        cx: &mut Context,
        client: &mut Client,
        isolation: Isolation,
        is_first: bool,
    ) -> Outcome {
        cx.view.begin(isolation, self.writes()).await?;
        if let Some(watches) = self.watches {
            for watch in watches {
                if !watch.holds(&mut cx.view, is_first).await? {
                    cx.view.abandon();
                    cx.out.null_array();
                    return Ok(());
                }
            }
            cx.out.array(self.calls.len());
        }
        for &(command, args) in self.calls {
            let mark = cx.out.mark();
            cx.expect_room()?;
            match command.run(cx, client, args).await {
                // A refusal is that command's reply. The commit checks the reads that led to it, like any others.
                Err(refusal @ CommandError::Refusal(_)) => {
                    cx.out.rewind(mark);
                    cx.out.error(refusal);
                }
                outcome => outcome?,
            }
            cx.view.memory.end_command();
            tokio::task::coop::consume_budget().await;
        }
        // Outside a transaction a write has taken effect by now, so it must not be refused and run again.
        if !cx.view.is_single_key() || !self.writes() {
            cx.reserve_replies()?;
        }
        Ok(cx.view.commit().await?)
    }
}

/// Whether another attempt may succeed. `Unavailable` does not count, since the engine has waited out its timeout.
fn is_transient(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Conflict | ErrorKind::SnapshotLost | ErrorKind::NoSuchBucket)
}
