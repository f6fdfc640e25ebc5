//! Commands on whole databases. Outside `MULTI` they go through the keys a page at a time, and are not atomic.

use farleaf_compute::engine::KeyRange;

use super::Context;
use crate::keyspace::{DATABASES, Detail, Pages, Space, View};
use crate::protocol::{Args, Outcome, SYNTAX, Word};

pub async fn dbsize(cx: &mut Context, _: Args<'_>) -> Outcome {
    let (mut pages, mut keys) = (Pages::new(Space::Keys, .., Detail::Keys), 0);
    while let Some(rows) = pages.next(&mut cx.view, usize::MAX).await? {
        keys += rows.len();
    }
    cx.out.count(keys);
    Ok(())
}

fn check_flush_option(args: Args<'_>) -> Outcome {
    let is_valid =
        args.len() == 1 || args.len() == 2 && matches!(Word::new(&args[1]).get(), b"sync" | b"async");
    if is_valid { Ok(()) } else { Err(SYNTAX) }
}

pub async fn flushdb(cx: &mut Context, args: Args<'_>) -> Outcome {
    check_flush_option(args)?;
    flush(&mut cx.view).await?;
    cx.out.ok();
    Ok(())
}

pub async fn flushall(cx: &mut Context, args: Args<'_>) -> Outcome {
    check_flush_option(args)?;
    let selected = cx.view.database();
    let flushed = flush_each_database(&mut cx.view).await;
    // The client stays in its database even after a failure, which may only mean that the command will run again.
    cx.view.select(selected).await?;
    flushed?;
    cx.out.ok();
    Ok(())
}

async fn flush_each_database(view: &mut View) -> Outcome {
    for database in 0..DATABASES {
        if view.keyspace.existing_database(database).await?.is_some() {
            view.select(database).await?;
            flush(view).await?;
        }
    }
    Ok(())
}

async fn flush(view: &mut View) -> Outcome {
    let mut range = KeyRange::default();
    if view.is_single_key() {
        // Stop at the key that is last now, or a client that keeps appending keys could make this endless.
        let last = Pages::new(Space::Keys, .., Detail::Keys).reverse(true).next(view, 1).await?;
        let Some(last) = last else { return Ok(()) };
        range = range.intersect(..=&last[0].key);
    }
    let mut pages = Pages::new(Space::Keys, range, Detail::Keys);
    while let Some(rows) = pages.next(view, usize::MAX).await? {
        view.remove_many(&rows.iter().map(|row| &row.key[..]).collect::<Vec<_>>()).await?;
    }
    Ok(())
}
