//! `SET` and its relatives, and `GETEX`, which shares its options.

use farleaf_compute::engine::{Attributes, Item};

use super::read_string;
use crate::protocol::{Args, Word};
use crate::protocol::{CommandError, Outcome, SYNTAX};
use crate::types::Context;
use crate::types::expiry::{EX, EXAT, PX, PXAT, TimeFormat, expire_at};
use crate::types::keys::count_existing;

#[derive(Clone, Copy, Default)]
struct Options<'a> {
    /// True for `XX`, and false for `NX`.
    must_exist: Option<bool>,
    returns_old: bool,
    lifetime: Lifetime<'a>,
}

#[derive(Clone, Copy, Default)]
enum Lifetime<'a> {
    #[default]
    Unspecified,
    Keep,
    Persist,
    Until(TimeFormat, &'a [u8]),
}

impl<'a> Options<'a> {
    /// An option may be repeated, but not contradicted.
    fn parse(args: Args<'a>, is_set: bool) -> Outcome<Self> {
        use Lifetime::{Keep, Persist, Unspecified, Until};
        let (mut options, mut rest) = (Self::default(), args.from(if is_set { 3 } else { 2 }));
        while let Some(option) = rest.next() {
            let mut until = |format| match options.lifetime {
                Until(earlier, _) if earlier != format => Err(SYNTAX),
                Keep | Persist => Err(SYNTAX),
                _ => rest.next().map(|time| Until(format, time)).ok_or(SYNTAX),
            };
            match (Word::new(option).get(), is_set, options.lifetime) {
                (b"nx", true, _) if options.must_exist != Some(true) => options.must_exist = Some(false),
                (b"xx", true, _) if options.must_exist != Some(false) => options.must_exist = Some(true),
                (b"get", true, _) => options.returns_old = true,
                (b"keepttl", true, Unspecified | Keep) => options.lifetime = Keep,
                (b"persist", false, Unspecified | Persist) => options.lifetime = Persist,
                (b"ex", ..) => options.lifetime = until(EX)?,
                (b"px", ..) => options.lifetime = until(PX)?,
                (b"exat", ..) => options.lifetime = until(EXAT)?,
                (b"pxat", ..) => options.lifetime = until(PXAT)?,
                _ => return Err(SYNTAX),
            }
        }
        Ok(options)
    }
}

pub async fn set(cx: &mut Context, args: Args<'_>) -> Outcome {
    // The general case is boxed, to keep the future of a plain `SET` small.
    if args.len() > 3 {
        return Box::pin(set_with(cx, args, &args[2], Options::parse(args, true)?)).await;
    }
    cx.view.write(&args[1], Item::plain(&args[2])).await?;
    cx.out.ok();
    Ok(())
}

pub async fn setex(cx: &mut Context, args: Args<'_>, format: TimeFormat) -> Outcome {
    set_with(
        cx,
        args,
        &args[3],
        Options { lifetime: Lifetime::Until(format, &args[2]), ..Options::default() },
    )
    .await
}

pub async fn getset(cx: &mut Context, args: Args<'_>) -> Outcome {
    set_with(cx, args, &args[2], Options { returns_old: true, ..Options::default() }).await
}

async fn set_with(cx: &mut Context, args: Args<'_>, value: &[u8], options: Options<'_>) -> Outcome {
    let (key, keeps) = (&args[1], matches!(options.lifetime, Lifetime::Keep));
    let mut expires_ms = match options.lifetime {
        Lifetime::Until(format, time) => Some(format.deadline_ms(&cx.view, time, 1, args)? as u64),
        _ => None,
    };
    let old = if options.returns_old {
        let old = read_string(&mut cx.view, key).await?;
        cx.out.bulk_or_null(old.as_ref().map(|old| &old.value));
        old.map(|old| old.attributes)
    } else if keeps || options.must_exist.is_some() {
        cx.view.summarize(key).await?.map(|old| old.attributes)
    } else {
        None
    };
    if keeps {
        expires_ms = old.and_then(|old| old.expires_ms);
    }
    let applies = options.must_exist.is_none_or(|must_exist| must_exist == old.is_some());
    if applies {
        cx.view.write(key, Item { value, attributes: Attributes::new(0, expires_ms) }).await?;
    }
    match (options.returns_old, applies) {
        (true, _) => {}
        (false, true) => cx.out.ok(),
        (false, false) => cx.out.null(),
    }
    Ok(())
}

pub async fn getex(cx: &mut Context, args: Args<'_>) -> Outcome {
    let (key, options) = (&args[1], Options::parse(args, false)?);
    let item = read_string(&mut cx.view, key).await?;
    match (&item, options.lifetime) {
        (Some(_), Lifetime::Until(format, time)) => {
            let deadline_ms = format.deadline_ms(&cx.view, time, 1, args)?;
            expire_at(&mut cx.view, key, deadline_ms).await?
        }
        (Some(item), Lifetime::Persist) if item.attributes.expires_ms.is_some() => {
            cx.view.set_deadline(key, None).await?
        }
        _ => {}
    }
    cx.out.bulk_or_null(item.map(|item| item.value));
    Ok(())
}

fn pairs(args: Args<'_>) -> Outcome<Vec<(&[u8], &[u8])>> {
    if args.len() % 2 == 1 { Ok(args.pairs(1)) } else { Err(CommandError::arity(&args.name())) }
}

pub async fn mset(cx: &mut Context, args: Args<'_>) -> Outcome {
    for (key, value) in pairs(args)? {
        cx.view.write(key, Item::plain(value)).await?;
    }
    cx.out.ok();
    Ok(())
}

pub async fn msetnx(cx: &mut Context, args: Args<'_>) -> Outcome {
    let pairs = pairs(args)?;
    let are_absent = count_existing(&mut cx.view, &args.from(1).step_by(2).collect::<Vec<_>>()).await? == 0;
    if are_absent {
        for (key, value) in pairs {
            cx.view.write(key, Item::plain(value)).await?;
        }
    }
    cx.out.integer(are_absent);
    Ok(())
}
