//! Commands that go through keys or fields in order. A pattern's literal prefix narrows what they read.

use std::ops::Bound;

use farleaf_compute::engine::KeyRange;

use super::Context;
use super::bounds::NameBound;
use super::hash::Hash;
use super::keys::type_name;
use crate::keyspace::{Collection, CursorScope, Detail, Pages, Space, View};
use crate::protocol::number::integer;
use crate::protocol::{Args, CommandError, Glob, Outcome, ReplySink, SYNTAX, Word};

/// The most keys that one `SCAN` looks at, whatever its `COUNT`.
const SCAN_KEYS_MAX: usize = 100_000;
/// `RANDOMKEY` narrows its range down to this many keys.
const RANDOM_AMONG: usize = 64;

pub async fn keys(cx: &mut Context, args: Args<'_>) -> Outcome {
    let (glob, mark, mut found) = (Glob::new(&args[1])?, cx.out.mark(), 0);
    cx.view.reserve(glob.memory_bytes())?;
    let mut pages = Pages::new(Space::Keys, KeyRange::prefix(glob.prefix()), Detail::Keys);
    while let Some(rows) = pages.next(&mut cx.view, usize::MAX).await? {
        for row in rows.iter().filter(|row| glob.matches(&row.key)) {
            cx.out.bulk(&row.key);
            found += 1;
        }
        cx.expect_room()?;
    }
    cx.out.insert(mark, |out| out.array(found));
    Ok(())
}

/// `RANGE start stop [REV] [LIMIT count]`: the strings between two bounds, with their values.
pub async fn range(cx: &mut Context, args: Args<'_>) -> Outcome {
    let (mut is_reverse, mut limit, mut options) = (false, usize::MAX, args.from(3));
    while let Some(option) = options.next() {
        match Word::new(option).get() {
            b"rev" => is_reverse = true,
            b"limit" => limit = integer(options.next().ok_or(SYNTAX)?)?.try_into().unwrap_or(usize::MAX),
            _ => return Err(SYNTAX),
        }
    }
    let (min, max) = if is_reverse { (&args[2], &args[1]) } else { (&args[1], &args[2]) };
    let range = match NameBound::parse_pair(min, max)? {
        (NameBound::Before(start), NameBound::Before(end)) => KeyRange::from(start..end),
        (NameBound::Before(start), NameBound::End) => KeyRange::from(start..),
        (NameBound::End, _) => KeyRange::from(..b""),
    };
    let (mut pages, mark, mut found) =
        (Pages::new(Space::Keys, range, Detail::Values).reverse(is_reverse), cx.out.mark(), 0);
    while let Some(rows) = pages.next(&mut cx.view, limit - found).await? {
        for row in rows.into_iter().filter(|row| row.summary.attributes.tag == 0) {
            cx.out.bulk(row.key);
            cx.out.bulk(row.value);
            cx.expect_room()?;
            found += 1;
        }
    }
    cx.out.insert(mark, |out| out.array(2 * found));
    Ok(())
}

struct ScanOptions<'a> {
    glob: Glob,
    count: usize,
    type_name: Option<&'a [u8]>,
}

impl<'a> ScanOptions<'a> {
    fn parse(args: Args<'a>, is_of_keys: bool) -> Outcome<Self> {
        let mut options = Self { glob: Glob::new(b"*")?, count: 10, type_name: None };
        let mut rest = args.from(if is_of_keys { 2 } else { 3 });
        while let Some(option) = rest.next() {
            match (Word::new(option).get(), rest.next().ok_or(SYNTAX)?) {
                (b"match", pattern) => options.glob = Glob::new(pattern)?,
                (b"count", count) if let count @ 1.. = integer(count)? => {
                    options.count = SCAN_KEYS_MAX.min(count as usize)
                }
                (b"type", name) if is_of_keys => options.type_name = Some(name),
                _ => return Err(SYNTAX),
            }
        }
        Ok(options)
    }
}

fn parse_cursor(text: &[u8]) -> Outcome<u64> {
    let cursor =
        if text.is_empty() { Some(0) } else { str::from_utf8(text).ok().and_then(|text| text.parse().ok()) };
    cursor.ok_or(CommandError::fixed("ERR invalid cursor"))
}

fn write_scan(out: &mut ReplySink, cursor: u64, found: &[Vec<u8>]) {
    out.array(2);
    out.bulk(cursor.to_string());
    out.array(found.len());
    found.iter().for_each(|bytes| out.bulk(bytes));
}

pub async fn scan(cx: &mut Context, args: Args<'_>) -> Outcome {
    let (view, cursor) = (&mut cx.view, parse_cursor(&args[1])?);
    let (options, scope) = (ScanOptions::parse(args, true)?, CursorScope::new(view.database(), None));
    view.reserve(options.glob.memory_bytes())?;
    let start = view.load_cursor(scope, cursor).await?.map_or(Bound::Unbounded, Bound::Excluded);
    let range = KeyRange::prefix(options.glob.prefix()).intersect((start, Bound::Unbounded));
    // One key more than was asked for tells whether the scan is over.
    let (mut pages, mut rows) = (Pages::new(Space::Keys, range, Detail::Keys), Vec::new());
    while let Some(page) = pages.next(view, options.count + 1 - rows.len()).await? {
        view.reserve(page.iter().map(|row| size_of_val(row) + row.key.len()).sum())?;
        rows.extend(page);
    }
    let mut cursor = 0;
    if rows.len() > options.count {
        rows.pop();
        cursor = view.store_cursor(scope, &rows[options.count - 1].key).await?;
    }
    let has_type =
        |tag| options.type_name.is_none_or(|name| name.eq_ignore_ascii_case(type_name(tag).as_bytes()));
    rows.retain(|row| has_type(row.summary.attributes.tag) && options.glob.matches(&row.key));
    write_scan(&mut cx.out, cursor, &rows.into_iter().map(|row| row.key).collect::<Vec<_>>());
    Ok(())
}

pub async fn hscan(cx: &mut Context, args: Args<'_>) -> Outcome {
    let (view, cursor) = (&mut cx.view, parse_cursor(&args[2])?);
    let (hash, scope) =
        (Collection::<Hash>::open(view, &args[1]).await?, CursorScope::new(view.database(), Some(&args[1])));
    let after = view.load_cursor(scope, cursor).await?;
    let (mut cursor, mut found) = (0, Vec::new());
    if !hash.is_empty() {
        let options = ScanOptions::parse(args, false)?;
        view.reserve(options.glob.memory_bytes())?;
        let (elements, position) = hash.page(view, after.as_deref(), options.count).await?;
        if let Some(position) = position {
            cursor = view.store_cursor(scope, &position).await?;
        }
        found.extend(
            elements.into_iter().filter(|(field, _)| options.glob.matches(field)).flat_map(<[_; 2]>::from),
        );
    }
    write_scan(&mut cx.out, cursor, &found);
    Ok(())
}

pub async fn randomkey(cx: &mut Context, _: Args<'_>) -> Outcome {
    cx.out.bulk_or_null(random_key(&mut cx.view).await?);
    Ok(())
}

/// The tree keeps no counts, so it cannot give the n-th key. Instead this chooses a random byte at the first position
/// where the keys in a range differ, and narrows the range to that prefix, until few enough keys are left to list.
async fn random_key(view: &mut View) -> Outcome<Option<Vec<u8>>> {
    let (mut prefix, mut fallback) = (Vec::new(), None);
    loop {
        let range = KeyRange::prefix(&prefix);
        let mut lowest = first_keys(view, range.clone(), false, RANDOM_AMONG + 1).await?;
        if lowest.len() <= RANDOM_AMONG {
            return Ok(choose(view, lowest).or(fallback));
        }
        let first = lowest.swap_remove(0);
        let last = first_keys(view, range.clone(), true, 1).await?.pop().unwrap_or_default();
        let shared = first.iter().zip(&last).take_while(|(a, b)| a == b).count();
        // `None` among the choices stands for the first key, if that is a prefix of all the others.
        let low =
            first.get(shared).map_or_else(|| lowest.iter().filter_map(|key| key.get(shared)).min(), Some);
        let choices = low.zip(last.get(shared)).into_iter().flat_map(|(&low, &high)| low..=high);
        let choices: Vec<_> = choices.map(Some).chain((first.len() == shared).then_some(None)).collect();
        let Some(byte) = choose(view, choices).flatten() else { return Ok(Some(first)) };
        let start = [&first[..shared], &[byte]].concat();
        let Some(next) = first_keys(view, range.intersect(start..), false, 1).await?.pop() else {
            return Ok(Some(first));
        };
        let Some(longer) = next.get(..=shared) else { return Ok(Some(next)) };
        (prefix, fallback) = (longer.to_vec(), Some(first));
    }
}

fn choose<T>(view: &View, mut choices: Vec<T>) -> Option<T> {
    let index = view.keyspace.engine.runtime().jitter().checked_rem(choices.len() as u64)?;
    Some(choices.swap_remove(index as usize))
}

async fn first_keys(
    view: &mut View,
    range: KeyRange,
    is_reverse: bool,
    count: usize,
) -> Outcome<Vec<Vec<u8>>> {
    let rows = Pages::new(Space::Keys, range, Detail::Keys).reverse(is_reverse).next(view, count).await?;
    Ok(rows.into_iter().flatten().map(|row| row.key).collect())
}
