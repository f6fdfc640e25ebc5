//! Deadlines: the `EXPIRE`, `TTL` and `PERSIST` families.

use crate::context::Context;
use crate::fault::{Fault, Outcome};
use crate::number::integer;
use crate::protocol::{Args, Word};
use crate::store::View;

/// How a command counts time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Scale {
    unit_ms: i64,
    is_from_now: bool,
}

pub const EX: Scale = Scale { unit_ms: 1000, is_from_now: true };
pub const PX: Scale = Scale { unit_ms: 1, is_from_now: true };
pub const EXAT: Scale = Scale { unit_ms: 1000, is_from_now: false };
pub const PXAT: Scale = Scale { unit_ms: 1, is_from_now: false };

impl Scale {
    fn origin_ms(self, view: &View) -> i64 {
        if self.is_from_now { view.store.now_ms() } else { 0 }
    }

    /// The moment that `text` names, which must be a number from `least` on.
    pub fn deadline_ms(self, view: &View, text: &[u8], least: i64, args: Args<'_>) -> Outcome<i64> {
        let units = Some(integer(text)?).filter(|&units| units >= least);
        units
            .and_then(|units| units.checked_mul(self.unit_ms)?.checked_add(self.origin_ms(view)))
            .ok_or_else(|| Fault::saying(format!("ERR invalid expire time in '{}' command", args.name())))
    }
}

/// Gives a key that the command has read a deadline, or deletes it if that has passed.
pub async fn expire_at(view: &mut View, key: &[u8], deadline_ms: i64) -> Outcome {
    if deadline_ms <= view.store.now_ms() {
        view.remove(key).await.map(drop)
    } else {
        view.set_deadline(key, Some(deadline_ms as u64)).await
    }
}

pub async fn expire(cx: &mut Context, args: Args<'_>, scale: Scale) -> Outcome {
    let [mut nx, mut xx, mut gt, mut lt] = [false; 4];
    for option in args.from(3) {
        match Word::new(option).get() {
            b"nx" => nx = true,
            b"xx" => xx = true,
            b"gt" => gt = true,
            b"lt" => lt = true,
            _ => return Err(Fault::quoting("ERR Unsupported option ", option, "")),
        }
    }
    if nx && (xx || gt || lt) {
        return Err(Fault::fixed("ERR NX and XX, GT or LT options at the same time are not compatible"));
    }
    if gt && lt {
        return Err(Fault::fixed("ERR GT and LT options at the same time are not compatible"));
    }
    let new_ms = scale.deadline_ms(&cx.view, &args[2], i64::MIN, args)?;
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

pub async fn ttl(cx: &mut Context, args: Args<'_>, scale: Scale) -> Outcome {
    let reply = match cx.view.summarize(&args[1]).await?.map(|summary| summary.attributes.expires_ms) {
        None => -2,
        Some(None) => -1,
        Some(Some(ms)) => {
            (signed(ms) - scale.origin_ms(&cx.view)).max(0).saturating_add(scale.unit_ms / 2) / scale.unit_ms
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

/// The library can set later deadlines than Redis can name.
fn signed(ms: u64) -> i64 {
    ms.try_into().unwrap_or(i64::MAX)
}
