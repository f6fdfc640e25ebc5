//! What a Redis data type has to define. [`Collection`](super::Collection) does the rest in the same way for all.
//!
//! # Adding a type
//!
//! Implement [`DataType`] in a module of `types`, list its commands in `exec/table.rs`, and add it to `type_name`
//! and `store_copy` in `types/keys.rs`.
//!
//! No entry tag is free for it: 1 to 60 belong to users, 61 is a hash and 62 a sorted set. So a further type is a
//! subtype inside a reserved tag. Every value under those tags starts with the number of its
//! [`Form`](super::Form), and only 0 (small) and 1 (large) are in use. A subtype takes the next two numbers for its
//! own two forms, and no stored byte changes. A server that does not know those numbers gives an error for the key,
//! and cannot misread it. Three places must learn a new number before it is first stored:
//!
//! - The collector, which frees the rows of any key that it does not recognise as a head. All servers of a cluster
//!   run one, so all of them must have been upgraded.
//! - `TYPE` and `SCAN ... TYPE`, which go by the tag alone.
//! - The library's check on values with reserved tags, in `compute/src/api/reserved_tags.rs`.

use farleaf_compute::engine::Result;

use super::Settings;
use super::rows::{Element, IndexRows};
use crate::protocol::Outcome;

/// A type whose values are collections of elements, each with a distinct name and a value.
///
/// - **Small form.** The elements are one list in the key's own value, for as long as [`Self::fits_small_form`].
/// - **Rows.** Past that, each element gets a row under its name, and any further rows that the type needs in order
///   to find elements in another order ([`Self::add_index_rows`]).
/// - **Deletion.** An element's further rows go in [`Self::delete_index_rows`]. A whole collection is deleted by
///   deleting its key, which the last element's removal does too. [`IndexRows`] keeps every row under the
///   collection's id, so the collector then frees them without knowing the type.
pub trait DataType: 'static {
    /// The tag of its keys' entries.
    const TAG: u8;
    /// What `TYPE` calls it.
    const NAME: &'static str;

    /// What an element holds beside its name.
    type Value;

    /// Reads an element's value from its bytes, which are the same in the small form and in its row.
    fn parse_value(bytes: Vec<u8>) -> Result<Self::Value>;

    /// Whether these elements can stay in the small form. A large collection never goes back to it.
    fn fits_small_form(elements: &[Element], settings: &Settings) -> bool {
        let bytes: usize = elements.iter().map(|(name, value)| name.len() + value.len()).sum();
        elements.len() <= settings.small_elements_max && bytes <= settings.small_bytes_max
    }

    /// Writes the rows that an element of a large collection has beside the one under its name.
    fn add_index_rows(rows: &mut IndexRows<'_>, name: &[u8], value: &[u8]) -> Outcome;

    /// Deletes what [`Self::add_index_rows`] wrote for this name and value.
    fn delete_index_rows(rows: &mut IndexRows<'_>, name: &[u8], value: &[u8]) -> Outcome;
}
