//! Running commands atomically, and again after a conflict.
//!
//! Only an attempt that is known to have changed nothing is repeated. Its replies are taken back first.

use farleaf_compute::engine::{Error, ErrorKind, NoRoom};

use crate::commands::{Access, Command};
use crate::context::Context;
use crate::fault::{Fault, Outcome};
use crate::protocol::Args;
use crate::store::{Isolation, Watch};

/// After this many conflicts, a job that only reads takes a snapshot, which writers cannot spoil.
const CONFLICTS_BEFORE_SNAPSHOT: u32 = 2;
/// The largest value that [`get_together`] handles.
const TOGETHER_VALUE_BYTES_MAX: usize = 16 << 10;

/// A reply of up to this size is kept even if the memory budget has no room for it.
const UNRESERVED_REPLY_BYTES: usize = 4 << 10;

pub type Call<'a> = (&'static Command, Args<'a>);

/// What is to happen at one moment.
struct Job<'a> {
    calls: &'a [Call<'a>],
    /// For an `EXEC`.
    watches: Option<&'a [Watch]>,
}

pub async fn command(cx: &mut Context, command: &'static Command, args: Args<'_>) -> Result<(), NoRoom> {
    let (mark, mut fault) = (cx.out.mark(), None);
    if command.runs_alone(args) {
        cx.view.begin_alone(command.access == Access::Write);
        fault = command.run(cx, args).await.err();
        // A write has made room for its reply beforehand. Any other command can simply run again.
        if cx.out.mark() - mark > UNRESERVED_REPLY_BYTES
            && matches!(command.access, Access::Connection | Access::Read)
        {
            fault = fault.or(cx.reserve_replies().err().map(Fault::from));
        }
        cx.view.memory.end_command();
        if fault.is_none() {
            return Ok(());
        }
        cx.out.rewind(mark);
    }
    match fault {
        Some(refusal @ Fault::Refusal(_)) => cx.out.error(refusal),
        Some(Fault::NeedsMemory) => return Err(NoRoom),
        _ => Box::pin(Job { calls: &[(command, args)], watches: None }.run(cx, fault)).await?,
    }
    Ok(())
}

pub async fn transaction(cx: &mut Context, calls: &[Call<'_>], watches: &[Watch]) -> Result<(), NoRoom> {
    Job { calls, watches: Some(watches) }.run(cx, None).await
}

/// Answers a run of `GET`s in two round trips, as of one moment, which keeps their order. False, with nothing
/// answered, if they must go one by one after all.
pub async fn get_together(cx: &mut Context, keys: &[&[u8]]) -> bool {
    let mark = cx.out.mark();
    let attempt = async {
        cx.view.begin(Isolation::Transaction, false).await?;
        cx.view.prefetch(keys).await?;
        for key in keys {
            let summary = cx.view.summarize(key).await?;
            if summary.is_some_and(|found| found.attributes.tag != 0 || found.len > TOGETHER_VALUE_BYTES_MAX)
            {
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

    /// `fault` is what came of running it alone, if that was tried.
    async fn run(&self, cx: &mut Context, fault: Option<Fault>) -> Result<(), NoRoom> {
        let (store, mark) = (cx.view.store.clone(), cx.out.mark());
        let before = (cx.view.database(), cx.out.dialect, cx.profile.clone());
        let mut isolation = if fault.is_some() { Isolation::Alone } else { Isolation::Transaction };
        let written = self.calls.iter().filter(|(command, _)| command.access == Access::Write);
        let keys: Vec<_> = written.flat_map(|(command, args)| command.keys(*args)).collect();
        let _turns = store.take_turns(&keys).await;
        let (retry, mut conflicts) = (store.engine.retry(), 0);
        let mut outcome = match fault {
            Some(fault) => Err(fault),
            None => self.attempt(cx, isolation, true).await,
        };
        while let Err(fault) = outcome {
            cx.view.abandon();
            cx.out.rewind(mark);
            (cx.out.dialect, cx.profile) = (before.1, before.2.clone());
            if matches!(&fault, Fault::Store(error) if error.kind() == ErrorKind::NoSuchBucket) {
                store.forget_databases();
            }
            let verdict = match (fault, cx.view.select(before.0).await) {
                (Fault::NeedsTransaction, Ok(())) if isolation == Isolation::Alone => {
                    isolation = Isolation::Transaction;
                    Ok(())
                }
                (Fault::NeedsMemory, Ok(())) => return Err(NoRoom),
                (Fault::Store(error), Ok(())) if is_passing(&error) => {
                    conflicts += 1;
                    retry.after(Error::new(ErrorKind::Conflict, error)).await.map_err(Fault::from)
                }
                (fault, _) => Err(fault),
            };
            if let Err(fault) = verdict {
                cx.out.error(fault);
                return Ok(());
            }
            if !self.writes()
                && conflicts >= CONFLICTS_BEFORE_SNAPSHOT
                && self.watches.is_none_or(<[_]>::is_empty)
            {
                isolation = Isolation::Snapshot;
            }
            outcome = self.attempt(cx, isolation, false).await;
        }
        Ok(())
    }

    async fn attempt(&self, cx: &mut Context, isolation: Isolation, is_first: bool) -> Outcome {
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
            match command.run(cx, args).await {
                // It stands only if the reads behind it do, which the commit checks.
                Err(refusal @ Fault::Refusal(_)) => {
                    cx.out.rewind(mark);
                    cx.out.error(refusal);
                }
                outcome => outcome?,
            }
            cx.view.memory.end_command();
            tokio::task::coop::consume_budget().await;
        }
        if !cx.view.is_alone() || !self.writes() {
            cx.reserve_replies()?;
        }
        Ok(cx.view.commit().await?)
    }
}

/// Whether another attempt may fare better. A server that is unavailable has had its time already.
fn is_passing(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Conflict | ErrorKind::SnapshotLost | ErrorKind::NoSuchBucket)
}
