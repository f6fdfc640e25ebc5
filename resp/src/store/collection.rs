//! Hashes and sorted sets, as maps from names to values.
//!
//! A small one is all in its key's value. A large one has only a head there, and its elements in the hidden
//! bucket. Every change rewrites the head, so the key alone tells `WATCH` and other writers of it. Deleting or
//! overwriting the key is all that it takes to delete the collection: the collector frees the elements.

use std::ops::Bound;

use farleaf_compute::engine::{Attributes, Item, KeyRange};
use serde::{Deserialize, Serialize};

use super::elements::{self, Element, Id, malformed};
use super::{Detail, Pages, Space, View};
use crate::fault::{Outcome, WRONG_TYPE};

/// The tag of a collection's key.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Kind {
    Hash = Attributes::HASH_TAG,
    SortedSet = Attributes::SORTED_SET_TAG,
}

impl Kind {
    fn of(tag: u8) -> Option<Self> {
        [Self::Hash, Self::SortedSet].into_iter().find(|&kind| kind as u8 == tag)
    }
}

/// What `TYPE` says.
pub fn type_name(tag: u8) -> &'static str {
    match Kind::of(tag) {
        Some(Kind::Hash) => "hash",
        Some(Kind::SortedSet) => "zset",
        None if tag == 0 => "string",
        None => "unknown",
    }
}

/// What the key holds, in postcard's encoding.
#[derive(Serialize, Deserialize)]
pub(super) enum Form {
    /// In the order in which they were added.
    Small(Vec<Element>),
    Large {
        id: Id,
        len: usize,
        revision: u64,
    },
}

pub struct Collection<'k> {
    key: &'k [u8],
    kind: Kind,
    expires_ms: Option<u64>,
    pub(super) form: Form,
    is_changed: bool,
}

impl<'k> Collection<'k> {
    /// An absent key is an empty collection.
    pub async fn open(view: &mut View, key: &'k [u8], kind: Kind) -> Outcome<Self> {
        let (form, expires_ms) = match view.read(key).await? {
            None => (Form::Small(Vec::new()), None),
            Some(item) if item.attributes.tag != kind as u8 => return Err(WRONG_TYPE),
            Some(item) => {
                (postcard::from_bytes(&item.value).map_err(|_| malformed())?, item.attributes.expires_ms)
            }
        };
        Ok(Self { key, kind, expires_ms, form, is_changed: false })
    }

    pub fn len(&self) -> usize {
        match &self.form {
            Form::Small(elements) => elements.len(),
            Form::Large { len, .. } => *len,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub async fn get(&self, view: &mut View, name: &[u8]) -> Outcome<Option<Vec<u8>>> {
        match &self.form {
            Form::Small(elements) => {
                Ok(elements.iter().find(|(other, _)| other == name).map(|(_, value)| value.clone()))
            }
            Form::Large { id, .. } => {
                let key = elements::key(id.by_name(), name);
                let Some(stored) = view.read_hidden(&key).await? else { return Ok(None) };
                Ok(Some(elements::decode(&key[id.by_name().len()..], stored)?.1))
            }
        }
    }

    /// Replaces `old`, which is what [`Self::get`] gave, with `new`.
    pub fn change(
        &mut self,
        view: &mut View,
        name: &[u8],
        old: Option<&[u8]>,
        new: Option<&[u8]>,
    ) -> Outcome {
        self.is_changed = true;
        let elements = match &mut self.form {
            Form::Small(elements) => elements,
            Form::Large { id, len, .. } => {
                *len = (*len + usize::from(new.is_some())).saturating_sub(usize::from(old.is_some()));
                return write_element(view, self.kind, *id, name, old, new);
            }
        };
        match (elements.iter().position(|(other, _)| other == name), new) {
            (Some(index), Some(new)) => elements[index].1 = new.to_vec(),
            (Some(index), None) => drop(elements.remove(index)),
            (None, new) => elements.extend(new.map(|new| (name.to_vec(), new.to_vec()))),
        }
        let bytes: usize = elements.iter().map(|(name, value)| name.len() + value.len()).sum();
        if elements.len() > view.store.config.small_elements_max || bytes > view.store.config.small_bytes_max
        {
            let id = Id::new(view.store.engine.runtime());
            record_owner(view, id, self.key)?;
            elements
                .iter()
                .try_for_each(|(name, value)| write_element(view, self.kind, id, name, None, Some(value)))?;
            self.form = Form::Large { id, len: elements.len(), revision: 0 };
        }
        Ok(())
    }

    /// Writes the key, if anything has changed. This is a command's last step.
    pub async fn save(mut self, view: &mut View) -> Outcome {
        if !self.is_changed {
            return Ok(());
        }
        if self.is_empty() {
            return view.remove(self.key).await.map(drop);
        }
        if let Form::Large { revision, .. } = &mut self.form {
            *revision += 1;
        }
        let value = postcard::to_stdvec(&self.form).expect("a form can be encoded");
        view.write(
            self.key,
            Item { value: &value, attributes: Attributes::new(self.kind as u8, self.expires_ms) },
        )
        .await
    }

    /// Some elements past the position `after`, and the position to go on from unless they are the last.
    /// A small collection gives all of its elements at once.
    pub async fn page(
        &self,
        view: &mut View,
        after: Option<&[u8]>,
        wanted: usize,
    ) -> Outcome<(Vec<Element>, Option<Vec<u8>>)> {
        let prefix = match &self.form {
            Form::Small(elements) => return Ok((elements.clone(), None)),
            Form::Large { id, .. } => id.by_name(),
        };
        let start = after.map_or(Bound::Unbounded, |after| Bound::Excluded([&prefix, after].concat()));
        let range = KeyRange::prefix(&prefix).intersect((start, Bound::Unbounded));
        let mut pages = Pages::new(Space::Hidden, range, Detail::Values);
        if after.is_some() {
            tokio::task::yield_now().await;
        }
        let rows = pages.next(view, wanted).await?.unwrap_or_default();
        let position = rows.last().filter(|_| !pages.is_done()).map(|last| last.key[prefix.len()..].to_vec());
        let found = rows.into_iter().map(|row| elements::decode(&row.key[prefix.len()..], row.value));
        Ok((found.collect::<Result<_, _>>()?, position))
    }

    /// Stores what another key of any type held under `key`. The caller removes that other key.
    pub async fn adopt(view: &mut View, key: &[u8], item: &Item) -> Outcome {
        if let Some(id) = large_id(item) {
            record_owner(view, id, key)?;
        }
        view.write(key, item.as_ref()).await
    }

    /// Stores a copy of what another key of any type holds under `key`.
    pub async fn copy(view: &mut View, key: &'k [u8], item: &Item) -> Outcome {
        let Some((kind, form @ Form::Large { .. })) = parse(item) else {
            return view.write(key, item.as_ref()).await;
        };
        let original = Self { key, kind, expires_ms: item.attributes.expires_ms, form, is_changed: false };
        let (mut copy, mut after) = (Self { form: Form::Small(Vec::new()), ..original }, None);
        loop {
            let elements;
            (elements, after) = original.page(view, after.as_deref(), usize::MAX).await?;
            elements.iter().try_for_each(|(name, value)| copy.change(view, name, None, Some(value)))?;
            if after.is_none() {
                return copy.save(view).await;
            }
        }
    }
}

fn parse(item: &Item) -> Option<(Kind, Form)> {
    Some((Kind::of(item.attributes.tag)?, postcard::from_bytes(&item.value).ok()?))
}

/// The large collection that a key's value is the head of.
pub(super) fn large_id(item: &Item) -> Option<Id> {
    if let Some((_, Form::Large { id, .. })) = parse(item) { Some(id) } else { None }
}

fn record_owner(view: &mut View, id: Id, key: &[u8]) -> Outcome {
    view.write_hidden(&id.owner_key(), Some(&[&[view.database()], key].concat()))
}

fn write_element(
    view: &mut View,
    kind: Kind,
    id: Id,
    name: &[u8],
    old: Option<&[u8]>,
    new: Option<&[u8]>,
) -> Outcome {
    let stored = new.map(|new| elements::value(name, new));
    view.write_hidden(&elements::key(id.by_name(), name), stored.as_deref())?;
    if kind == Kind::SortedSet {
        let ranked = |score: &[u8]| elements::key([&id.by_rank(), score].concat(), name);
        old.map(|old| view.write_hidden(&ranked(old), None)).transpose()?;
        new.map(|new| view.write_hidden(&ranked(new), Some(&elements::value(name, &[])))).transpose()?;
    }
    Ok(())
}
