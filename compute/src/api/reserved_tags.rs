//! Checks on values that a library user stores under the tags of Redis collections.
//!
//! The Redis server trusts what it finds under these tags, so the public write calls accept only values that it
//! could have written there itself. `docs/formats.md` gives the two forms:
//!
//! - A small collection is complete in one value. It may be stored under any key if it is well formed, so a
//!   program can copy one that it has read.
//! - The head of a large collection only names rows that are stored elsewhere. Those rows belong to one key, and
//!   change together with the head. Under another key the head would share them, and lose them when the original
//!   is deleted; an outdated head would miscount them. So a head may only replace itself, as it does when a
//!   program changes the key's deadline.

use std::collections::HashSet;

use farleaf_common::{Error, ErrorKind, Result};

use crate::kv::{Attributes, Item};

/// The first field of a collection's value, which says what form the rest has.
const SMALL_FORM: u32 = 0;
const LARGE_FORM: u32 = 1;

/// The stored scores of the two infinities. Scores sort as bytes, and those outside this range are NaNs.
const SCORES: std::ops::RangeInclusive<u64> = 0x000f_ffff_ffff_ffff..=0xfff0_0000_0000_0000;
/// Negative zero, which the Redis server stores as zero so that the two sort as equal.
const NEGATIVE_ZERO: u64 = 0x7fff_ffff_ffff_ffff;

/// Where a value may be stored.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Allowed {
    Anywhere,
    /// Only under a key that holds the same bytes and tag. See [`expect_same_head`].
    OverItself,
}

/// Fails if `item` has the tag of a collection and is not one.
#[inline]
pub(super) fn check(key: &[u8], item: Item<&[u8]>) -> Result<Allowed> {
    match item.attributes.tag {
        Attributes::HASH_TAG | Attributes::SORTED_SET_TAG => check_collection(key, item),
        _ => Ok(Allowed::Anywhere),
    }
}

#[cold]
fn check_collection(key: &[u8], item: Item<&[u8]>) -> Result<Allowed> {
    let has_scores = item.attributes.tag == Attributes::SORTED_SET_TAG;
    match postcard::take_from_bytes(item.value) {
        Ok((SMALL_FORM, elements)) if are_elements(elements, has_scores) => Ok(Allowed::Anywhere),
        Ok((LARGE_FORM, head)) if is_head(head) => Ok(Allowed::OverItself),
        _ => Err(refusal(
            key,
            item,
            format_args!(
                "and these bytes are not one; a program's own tags go up to {}",
                Attributes::HASH_TAG - 1
            ),
        )),
    }
}

/// Fails unless `current`, which is what the key holds, is the large collection that `head` describes.
pub(super) fn expect_same_head(key: &[u8], head: Item<&[u8]>, current: Option<&Item>) -> Result<()> {
    if current.is_some_and(|item| item.value == head.value && item.attributes.tag == head.attributes.tag) {
        return Ok(());
    }
    Err(refusal(
        key,
        head,
        format_args!(
            "and these bytes only refer to the elements of a large one that the key does not hold now; \
             use COPY or RENAME with a Redis client"
        ),
    ))
}

/// Whether `bytes` are one or more pairs with distinct names. Redis has no empty collections.
fn are_elements(bytes: &[u8], has_scores: bool) -> bool {
    let Ok((elements, [])) = postcard::take_from_bytes::<Vec<(&[u8], &[u8])>>(bytes) else { return false };
    let mut names = HashSet::new();
    !elements.is_empty()
        && elements.into_iter().all(|(name, value)| names.insert(name) && (!has_scores || is_score(value)))
}

fn is_score(bytes: &[u8]) -> bool {
    bytes.try_into().map(u64::from_be_bytes).is_ok_and(|code| SCORES.contains(&code) && code != NEGATIVE_ZERO)
}

/// Whether `bytes` are an id, a number of elements and a revision.
fn is_head(bytes: &[u8]) -> bool {
    matches!(postcard::take_from_bytes::<([u8; 16], u64, u64)>(bytes), Ok((_, [])))
}

fn refusal(key: &[u8], item: Item<&[u8]>, problem: std::fmt::Arguments<'_>) -> Error {
    let tag = item.attributes.tag;
    let kind = if tag == Attributes::HASH_TAG { "hash" } else { "sorted set" };
    ErrorKind::InvalidInput.because(format_args!(
        "cannot store key \"{}\": tag {tag} is reserved for a Redis {kind}, {problem}",
        key.escape_ascii()
    ))
}
