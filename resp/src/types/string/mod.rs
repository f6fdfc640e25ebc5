//! Strings, which are plain values with the tag 0. This file has the commands that read them or change them in place.

pub mod lcs;
pub mod set;

use farleaf_compute::engine::Item;

use crate::keyspace::View;
use crate::protocol::number::{add_floats, add_integers, integer};
use crate::protocol::{Args, Limits};
use crate::protocol::{CommandError, Outcome, WRONG_TYPE};
use crate::types::Context;

async fn read_string(view: &mut View, key: &[u8]) -> Outcome<Option<Item>> {
    match view.read(key).await? {
        Some(item) if item.attributes.tag != 0 => Err(WRONG_TYPE),
        item => Ok(item),
    }
}

/// The string in `key`. An absent key gives the bytes of `absent`, with no deadline.
async fn read_or(view: &mut View, key: &[u8], absent: &[u8]) -> Outcome<Item> {
    Ok(read_string(view, key).await?.unwrap_or_else(|| Item::plain(absent.to_vec())))
}

pub async fn get(cx: &mut Context, args: Args<'_>) -> Outcome {
    match cx.view.read_into(&args[1], &mut cx.value).await? {
        Some(attributes) if attributes.tag != 0 => return Err(WRONG_TYPE),
        found => cx.out.bulk_or_null(found.map(|_| &cx.value)),
    }
    Ok(())
}

pub async fn mget(cx: &mut Context, args: Args<'_>) -> Outcome {
    let keys: Vec<_> = args.from(1).collect();
    cx.view.prefetch(&keys).await?;
    cx.out.array(keys.len());
    for key in keys {
        let item = cx.view.read(key).await?.filter(|item| item.attributes.tag == 0);
        cx.out.bulk_or_null(item.map(|item| item.value));
        cx.expect_room()?;
    }
    Ok(())
}

pub async fn getdel(cx: &mut Context, args: Args<'_>) -> Outcome {
    let item = read_string(&mut cx.view, &args[1]).await?;
    if item.is_some() {
        cx.view.remove(&args[1]).await?;
    }
    cx.out.bulk_or_null(item.map(|item| item.value));
    Ok(())
}

pub async fn strlen(cx: &mut Context, args: Args<'_>) -> Outcome {
    match cx.view.summarize(&args[1]).await? {
        Some(summary) if summary.attributes.tag != 0 => return Err(WRONG_TYPE),
        summary => cx.out.count(summary.map_or(0, |summary| summary.len)),
    }
    Ok(())
}

pub async fn getrange(cx: &mut Context, args: Args<'_>) -> Outcome {
    let (first, last) = (integer(&args[2])?, integer(&args[3])?);
    let value = read_or(&mut cx.view, &args[1], b"").await?.value;
    let place = |index: i64| if index < 0 { index + value.len() as i64 } else { index }.max(0) as usize;
    let is_backwards = first < 0 && last < first;
    let part = value.get(place(first)..value.len().min(place(last) + 1)).filter(|_| !is_backwards);
    cx.out.bulk(part.unwrap_or_default());
    Ok(())
}

pub async fn append(cx: &mut Context, args: Args<'_>) -> Outcome {
    let item = read_or(&mut cx.view, &args[1], b"").await?;
    write_at(cx, &args[1], item.value.len(), &args[2], item).await
}

pub async fn setrange(cx: &mut Context, args: Args<'_>) -> Outcome {
    let offset =
        usize::try_from(integer(&args[2])?).map_err(|_| CommandError::fixed("ERR offset is out of range"))?;
    let item = read_or(&mut cx.view, &args[1], b"").await?;
    if args[3].is_empty() {
        cx.out.count(item.value.len());
        return Ok(());
    }
    write_at(cx, &args[1], offset, &args[3], item).await
}

/// Overwrites the string from `offset` on, padding it with zeros if it is shorter than that.
async fn write_at(cx: &mut Context, key: &[u8], offset: usize, bytes: &[u8], mut item: Item) -> Outcome {
    let end = offset + bytes.len();
    if end > Limits::BULK_BYTES_MAX {
        return Err(CommandError::fixed("ERR string exceeds maximum allowed size (proto-max-bulk-len)"));
    }
    let growth = end.saturating_sub(item.value.len());
    cx.view.reserve(growth)?;
    item.value.reserve_exact(growth);
    item.value.resize(item.value.len().max(end), 0);
    item.value[offset..end].copy_from_slice(bytes);
    cx.out.count(item.value.len());
    cx.view.write(key, item.as_ref()).await
}

/// `INCR`, `DECR`, `INCRBY` and `DECRBY`.
pub async fn incr(cx: &mut Context, args: Args<'_>, sign: i64) -> Outcome {
    let step = args.get(2).map_or(Ok(1), integer)?.checked_mul(sign);
    let step = step.ok_or(CommandError::fixed("ERR decrement would overflow"))?;
    let Item { value, attributes } = read_or(&mut cx.view, &args[1], b"0").await?;
    let sum = add_integers(integer(&value)?, step)?;
    cx.out.integer(sum);
    cx.view.write(&args[1], Item { value: sum.to_string().as_bytes(), attributes }).await
}

pub async fn incrbyfloat(cx: &mut Context, args: Args<'_>) -> Outcome {
    let Item { value, attributes } = read_or(&mut cx.view, &args[1], b"0").await?;
    let sum = add_floats(&value, &args[2])?;
    cx.out.bulk(&sum);
    cx.view.write(&args[1], Item { value: sum.as_bytes(), attributes }).await
}
