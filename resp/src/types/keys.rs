//! Commands on keys of any type.

use farleaf_compute::engine::Item;

use super::Context;
use super::hash::Hash;
use super::zset::SortedSet;
use crate::keyspace::{Collection, DATABASES, DataType, View, store_renamed};
use crate::protocol::number::integer;
use crate::protocol::{Args, CommandError, Outcome, SYNTAX, Word};

/// What `TYPE` says of a key with this tag. The library can store tags that are no Redis type.
pub fn type_name(tag: u8) -> &'static str {
    match tag {
        0 => "string",
        Hash::TAG => Hash::NAME,
        SortedSet::TAG => SortedSet::NAME,
        _ => "unknown",
    }
}

/// Stores under `key` a copy of what another key holds as `item`.
async fn store_copy(view: &mut View, key: &[u8], item: &Item) -> Outcome {
    match item.attributes.tag {
        Hash::TAG => Collection::<Hash>::store_copy(view, key, item).await,
        SortedSet::TAG => Collection::<SortedSet>::store_copy(view, key, item).await,
        _ => view.write(key, item.as_ref()).await,
    }
}

pub fn database_index(text: &[u8]) -> Outcome<u8> {
    let index = i32::try_from(integer(text)?).map_err(|_| {
        CommandError::fixed("ERR value is out of range, value must between -2147483648 and 2147483647")
    })?;
    u8::try_from(index)
        .ok()
        .filter(|&index| index < DATABASES)
        .ok_or(CommandError::fixed("ERR DB index is out of range"))
}

pub async fn del(cx: &mut Context, args: Args<'_>) -> Outcome {
    let (keys, mut removed) = (args.from(1).collect::<Vec<_>>(), 0);
    cx.view.prefetch(&keys).await?;
    for key in keys {
        removed += usize::from(cx.view.remove(key).await?);
    }
    cx.out.count(removed);
    Ok(())
}

pub async fn count_existing(view: &mut View, keys: &[&[u8]]) -> Outcome<usize> {
    view.prefetch(keys).await?;
    let mut existing = 0;
    for key in keys {
        existing += usize::from(view.summarize(key).await?.is_some());
    }
    Ok(existing)
}

pub async fn exists(cx: &mut Context, args: Args<'_>) -> Outcome {
    cx.out.count(count_existing(&mut cx.view, &args.from(1).collect::<Vec<_>>()).await?);
    Ok(())
}

pub async fn type_of(cx: &mut Context, args: Args<'_>) -> Outcome {
    cx.out.status(
        cx.view.summarize(&args[1]).await?.map_or("none", |summary| type_name(summary.attributes.tag)),
    );
    Ok(())
}

pub async fn rename(cx: &mut Context, args: Args<'_>) -> Outcome {
    move_key(&mut cx.view, &args[1], &args[2], true).await?;
    cx.out.ok();
    Ok(())
}

pub async fn renamenx(cx: &mut Context, args: Args<'_>) -> Outcome {
    cx.out.integer(move_key(&mut cx.view, &args[1], &args[2], false).await?);
    Ok(())
}

async fn move_key(view: &mut View, from: &[u8], to: &[u8], replaces: bool) -> Outcome<bool> {
    let item = view.read(from).await?.ok_or(CommandError::fixed("ERR no such key"))?;
    if from == to || !replaces && view.summarize(to).await?.is_some() {
        return Ok(false);
    }
    view.remove_many(&[from]).await?;
    store_renamed(view, to, &item).await.map(|()| true)
}

pub async fn copy(cx: &mut Context, args: Args<'_>) -> Outcome {
    let (view, from, to) = (&mut cx.view, &args[1], &args[2]);
    let (selected, mut target, mut replaces, mut options) =
        (view.database(), view.database(), false, args.from(3));
    while let Some(option) = options.next() {
        match Word::new(option).get() {
            b"replace" => replaces = true,
            b"db" => target = database_index(options.next().ok_or(SYNTAX)?)?,
            _ => return Err(SYNTAX),
        }
    }
    if from == to && target == selected {
        return Err(CommandError::fixed("ERR source and destination objects are the same"));
    }
    let mut copies = false;
    if let Some(item) = view.read(from).await? {
        view.select(target).await?;
        copies = replaces || view.summarize(to).await?.is_none();
        if copies {
            store_copy(view, to, &item).await?;
        }
        view.select(selected).await?;
    }
    cx.out.integer(copies);
    Ok(())
}
