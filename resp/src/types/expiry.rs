//! Deadlines: the `EXPIRE`, `TTL` and `PERSIST` families.

use crate::keyspace::View;
use crate::protocol::number::integer;
use crate::protocol::{Args, Word};
use crate::protocol::{CommandError, Outcome};
use crate::types::Context;

/// How a command gives a time: in seconds or milliseconds, and from now or from 1970.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct TimeFormat {
    unit_ms: i64,
    is_from_now: bool,
}

pub const EX: TimeFormat = TimeFormat { unit_ms: 1000, is_from_now: true };
pub const PX: TimeFormat = TimeFormat { unit_ms: 1, is_from_now: true };
pub const EXAT: TimeFormat = TimeFormat { unit_ms: 1000, is_from_now: false };
pub const PXAT: TimeFormat = TimeFormat { unit_ms: 1, is_from_now: false };

impl TimeFormat {
    fn origin_ms(self, view: &View) -> i64 {
        if self.is_from_now { view.keyspace.now_ms() } else { 0 }
    }

    /// The moment that `text` names, in milliseconds since 1970. Its number must be at least `least`.
    pub fn deadline_ms(self, view: &View, text: &[u8], least: i64, args: Args<'_>) -> Outcome<i64> {
        let units = Some(integer(text)?).filter(|&units| units >= least);
        units
            .and_then(|units| units.checked_mul(self.unit_ms)?.checked_add(self.origin_ms(view)))
            .ok_or_else(|| CommandError::new(format!("ERR invalid expire time in '{}' command", args.name())))
    }
}

/// Gives a key that the command has read a deadline, or deletes it if that has passed.
pub async fn expire_at(view: &mut View, key: &[u8], deadline_ms: i64) -> Outcome {
    if deadline_ms <= view.keyspace.now_ms() {
        view.remove(key).await.map(drop)
    } else {
        view.set_deadline(key, Some(deadline_ms as u64)).await
    }
}

pub async fn expire(cx: &mut Context, args: Args<'_>, format: TimeFormat) -> Outcome {
    let [mut nx, mut xx, mut gt, mut lt] = [false; 4];
    for option in args.from(3) {
        match Word::new(option).get() {
            b"nx" => nx = true,
            b"xx" => xx = true,
            b"gt" => gt = true,
            b"lt" => lt = true,
            _ => return Err(CommandError::quoting("ERR Unsupported option ", option, "")),
        }
    }
    if nx && (xx || gt || lt) {
        return Err(CommandError::fixed(
            "ERR NX and XX, GT or LT options at the same time are not compatible",
        ));
    }
    if gt && lt {
        return Err(CommandError::fixed("ERR GT and LT options at the same time are not compatible"));
    }
    let new_ms = format.deadline_ms(&cx.view, &args[2], i64::MIN, args)?;
    let applies =
        cx.view.summarize(&args[1]).await?.is_some_and(|summary| match summary.attributes.expires_ms {
            None => !xx && !gt,
            Some(old_ms) => !nx && (!gt || new_ms > signed(old_ms)) && (!lt || new_ms < signed(old_ms)),
        });
    if applies {
        expire_at(&mut cx.view, &args[1], new_ms).await?;
    }
    cx.out.integer(applies);
    Ok(())
}

pub async fn ttl(cx: &mut Context, args: Args<'_>, format: TimeFormat) -> Outcome {
    let reply = match cx.view.summarize(&args[1]).await?.map(|summary| summary.attributes.expires_ms) {
        None => -2,
        Some(None) => -1,
        Some(Some(ms)) => {
            (signed(ms) - format.origin_ms(&cx.view)).max(0).saturating_add(format.unit_ms / 2)
                / format.unit_ms
        }
    };
    cx.out.integer(reply);
    Ok(())
}

pub async fn persist(cx: &mut Context, args: Args<'_>) -> Outcome {
    let expires =
        cx.view.summarize(&args[1]).await?.is_some_and(|summary| summary.attributes.expires_ms.is_some());
    if expires {
        cx.view.set_deadline(&args[1], None).await?;
    }
    cx.out.integer(expires);
    Ok(())
}

/// A deadline as one of Redis's signed integers. The library can set later ones, which become the latest.
fn signed(ms: u64) -> i64 {
    ms.try_into().unwrap_or(i64::MAX)
}
