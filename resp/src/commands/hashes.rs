//! Hashes, and the two commands that are the same for sorted sets.

use crate::context::Context;
use crate::fault::{Fault, Outcome};
use crate::number::{add_integers, integer, parse_integer};
use crate::protocol::Args;
use crate::store::{Collection, Kind, View};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Part {
    Fields,
    Values,
    Both,
}

/// `HLEN` and `ZCARD`.
pub async fn len(cx: &mut Context, args: Args<'_>, kind: Kind) -> Outcome {
    cx.out.count(Collection::open(&mut cx.view, &args[1], kind).await?.len());
    Ok(())
}

/// `HDEL` and `ZREM`.
pub async fn remove(cx: &mut Context, args: Args<'_>, kind: Kind) -> Outcome {
    let view = &mut cx.view;
    let (mut collection, mut removed) = (Collection::open(view, &args[1], kind).await?, 0);
    for name in args.from(2) {
        if let Some(old) = collection.get(view, name).await? {
            collection.change(view, name, Some(&old), None)?;
            removed += 1;
        }
    }
    cx.out.count(removed);
    collection.save(view).await
}

pub async fn hset(cx: &mut Context, args: Args<'_>) -> Outcome {
    cx.out.count(set_fields(&mut cx.view, args, true).await?);
    Ok(())
}

pub async fn hsetnx(cx: &mut Context, args: Args<'_>) -> Outcome {
    cx.out.count(set_fields(&mut cx.view, args, false).await?);
    Ok(())
}

pub async fn hmset(cx: &mut Context, args: Args<'_>) -> Outcome {
    set_fields(&mut cx.view, args, true).await?;
    cx.out.ok();
    Ok(())
}

/// Returns how many are new.
async fn set_fields(view: &mut View, args: Args<'_>, replaces: bool) -> Outcome<usize> {
    if args.len() % 2 == 1 {
        return Err(Fault::arity(&args.name()));
    }
    let (mut hash, mut added) = (Collection::open(view, &args[1], Kind::Hash).await?, 0);
    for (field, value) in args.pairs(2) {
        let old = hash.get(view, field).await?;
        if replaces || old.is_none() {
            hash.change(view, field, old.as_deref(), Some(value))?;
        }
        added += usize::from(old.is_none());
    }
    hash.save(view).await.map(|()| added)
}

pub async fn hincrby(cx: &mut Context, args: Args<'_>) -> Outcome {
    let (view, field, step) = (&mut cx.view, &args[2], integer(&args[3])?);
    let mut hash = Collection::open(view, &args[1], Kind::Hash).await?;
    let old = hash.get(view, field).await?;
    let value = old
        .as_deref()
        .map_or(Some(0), parse_integer)
        .ok_or(Fault::fixed("ERR hash value is not an integer"))?;
    let sum = add_integers(value, step)?;
    hash.change(view, field, old.as_deref(), Some(sum.to_string().as_bytes()))?;
    cx.out.integer(sum);
    hash.save(view).await
}

pub async fn hexists(cx: &mut Context, args: Args<'_>) -> Outcome {
    let hash = Collection::open(&mut cx.view, &args[1], Kind::Hash).await?;
    cx.out.integer(hash.get(&mut cx.view, &args[2]).await?.is_some());
    Ok(())
}

pub async fn hmget(cx: &mut Context, args: Args<'_>) -> Outcome {
    cx.out.array(args.len() - 2);
    hget(cx, args).await
}

/// The value of each field that is named.
pub async fn hget(cx: &mut Context, args: Args<'_>) -> Outcome {
    let hash = Collection::open(&mut cx.view, &args[1], Kind::Hash).await?;
    for field in args.from(2) {
        cx.out.bulk_or_null(hash.get(&mut cx.view, field).await?);
        cx.expect_room()?;
    }
    Ok(())
}

/// `HGETALL`, `HKEYS` and `HVALS`.
pub async fn list(cx: &mut Context, args: Args<'_>, part: Part) -> Outcome {
    let (hash, mut after) = (Collection::open(&mut cx.view, &args[1], Kind::Hash).await?, None);
    let (mark, mut found) = (cx.out.mark(), 0);
    loop {
        let elements;
        (elements, after) = hash.page(&mut cx.view, after.as_deref(), usize::MAX).await?;
        found += elements.len();
        for (field, value) in elements {
            if part != Part::Values {
                cx.out.bulk(field);
            }
            if part != Part::Fields {
                cx.out.bulk(value);
            }
            cx.expect_room()?;
        }
        if after.is_none() {
            cx.out.insert(mark, |out| if part == Part::Both { out.map(found) } else { out.array(found) });
            return Ok(());
        }
    }
}
