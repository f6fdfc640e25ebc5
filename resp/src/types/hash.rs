//! Hashes: maps from fields to values.

use farleaf_compute::engine::{Attributes, Result};

use super::Context;
use crate::keyspace::rows::IndexRows;
use crate::keyspace::{Collection, DataType, View};
use crate::protocol::number::{add_integers, integer, parse_integer};
use crate::protocol::{Args, CommandError, Outcome};

/// A hash is read only by field, so a large one has just one row for each.
pub struct Hash;

impl DataType for Hash {
    const TAG: u8 = Attributes::HASH_TAG;
    const NAME: &'static str = "hash";

    type Value = Vec<u8>;

    fn parse_value(bytes: Vec<u8>) -> Result<Vec<u8>> {
        Ok(bytes)
    }

    fn add_index_rows(_: &mut IndexRows<'_>, _field: &[u8], _value: &[u8]) -> Outcome {
        Ok(())
    }

    fn delete_index_rows(_: &mut IndexRows<'_>, _field: &[u8], _value: &[u8]) -> Outcome {
        Ok(())
    }
}

/// What [`list`] gives of each element.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Part {
    Fields,
    Values,
    Both,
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

/// Stores the pairs in the arguments, and returns how many fields are new.
async fn set_fields(view: &mut View, args: Args<'_>, replaces: bool) -> Outcome<usize> {
    if args.len() % 2 == 1 {
        return Err(CommandError::arity(&args.name()));
    }
    let (mut hash, mut added) = (Collection::<Hash>::open(view, &args[1]).await?, 0);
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
    let mut hash = Collection::<Hash>::open(view, &args[1]).await?;
    let old = hash.get(view, field).await?;
    let value = old
        .as_deref()
        .map_or(Some(0), parse_integer)
        .ok_or(CommandError::fixed("ERR hash value is not an integer"))?;
    let sum = add_integers(value, step)?;
    hash.change(view, field, old.as_deref(), Some(sum.to_string().as_bytes()))?;
    cx.out.integer(sum);
    hash.save(view).await
}

pub async fn hexists(cx: &mut Context, args: Args<'_>) -> Outcome {
    let hash = Collection::<Hash>::open(&mut cx.view, &args[1]).await?;
    cx.out.integer(hash.get(&mut cx.view, &args[2]).await?.is_some());
    Ok(())
}

pub async fn hmget(cx: &mut Context, args: Args<'_>) -> Outcome {
    cx.out.array(args.len() - 2);
    hget(cx, args).await
}

/// `HGET`, and the elements of the reply to `HMGET`.
pub async fn hget(cx: &mut Context, args: Args<'_>) -> Outcome {
    let hash = Collection::<Hash>::open(&mut cx.view, &args[1]).await?;
    for field in args.from(2) {
        cx.out.bulk_or_null(hash.get(&mut cx.view, field).await?);
        cx.expect_room()?;
    }
    Ok(())
}

/// `HGETALL`, `HKEYS` and `HVALS`.
pub async fn list(cx: &mut Context, args: Args<'_>, part: Part) -> Outcome {
    let (hash, mut after) = (Collection::<Hash>::open(&mut cx.view, &args[1]).await?, None);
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
