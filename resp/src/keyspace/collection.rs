//! A hash or sorted set, as a map from names to values that hides which of its two forms it is stored in.
//!
//! A small collection is all in its key's value. A large one has only a *head* there, which names its rows in the
//! hidden bucket. Every change rewrites the head, so `WATCH` and other writers need to look only at the key.
//! Deleting or overwriting the key deletes the collection, and the collector frees the rows afterwards.

use std::marker::PhantomData;
use std::ops::Bound;

use farleaf_compute::engine::{Attributes, Item, KeyRange};
use serde::{Deserialize, Serialize};

use super::rows::{self, BY_NAME, Element, Id, IndexRows, malformed};
use super::{DataType, Detail, Pages, Space, View};
use crate::protocol::{Outcome, WRONG_TYPE};

/// What the key holds, in postcard's encoding. The order of the variants and their fields is part of the format.
#[derive(Serialize, Deserialize)]
pub enum Form {
    /// In the order in which they were added.
    Small(Vec<Element>),
    /// The head. Its revision makes its bytes differ after every change.
    Large { id: Id, len: usize, revision: u64 },
}

/// One key's collection, as the running command has read and changed it.
pub struct Collection<'k, T> {
    key: &'k [u8],
    expires_ms: Option<u64>,
    form: Form,
    is_changed: bool,
    data_type: PhantomData<fn() -> T>,
}

impl<'k, T: DataType> Collection<'k, T> {
    fn new(key: &'k [u8], form: Form, expires_ms: Option<u64>) -> Self {
        Self { key, expires_ms, form, is_changed: false, data_type: PhantomData }
    }

    /// Reads `key`. An absent key is an empty collection, and a key of another type is an error.
    pub async fn open(view: &mut View, key: &'k [u8]) -> Outcome<Self> {
        let (form, expires_ms) = match view.read(key).await? {
            None => (Form::Small(Vec::new()), None),
            Some(item) if item.attributes.tag != T::TAG => return Err(WRONG_TYPE),
            Some(item) => {
                (postcard::from_bytes(&item.value).map_err(|_| malformed())?, item.attributes.expires_ms)
            }
        };
        Ok(Self::new(key, form, expires_ms))
    }

    pub fn form(&self) -> &Form {
        &self.form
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

    /// The value of the element `name`.
    pub async fn get(&self, view: &mut View, name: &[u8]) -> Outcome<Option<T::Value>> {
        Ok(self.get_bytes(view, name).await?.map(T::parse_value).transpose()?)
    }

    /// The same, as it is stored.
    pub async fn get_bytes(&self, view: &mut View, name: &[u8]) -> Outcome<Option<Vec<u8>>> {
        match &self.form {
            Form::Small(elements) => {
                Ok(elements.iter().find(|(other, _)| other == name).map(|(_, value)| value.clone()))
            }
            Form::Large { id, .. } => {
                let key = rows::key(id.index(BY_NAME), name);
                let Some(stored) = view.read_hidden(&key).await? else { return Ok(None) };
                Ok(Some(rows::decode(&key[id.index(BY_NAME).len()..], stored)?.1))
            }
        }
    }

    /// Replaces the value `old`, which the caller has just read, with `new`. `None` is an absent element. A small
    /// collection becomes a large one here.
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
                return write_rows::<T>(view, *id, name, old, new);
            }
        };
        match (elements.iter().position(|(other, _)| other == name), new) {
            (Some(index), Some(new)) => elements[index].1 = new.to_vec(),
            (Some(index), None) => drop(elements.remove(index)),
            (None, new) => elements.extend(new.map(|new| (name.to_vec(), new.to_vec()))),
        }
        if !T::fits_small_form(elements, &view.keyspace.settings) {
            let id = Id::new(view.keyspace.engine.runtime());
            record_owner(view, id, self.key)?;
            elements
                .iter()
                .try_for_each(|(name, value)| write_rows::<T>(view, id, name, None, Some(value)))?;
            self.form = Form::Large { id, len: elements.len(), revision: 0 };
        }
        Ok(())
    }

    /// Writes the key if anything has changed, or deletes it if no element is left. This is a command's last step.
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
        view.write(self.key, Item { value: &value, attributes: Attributes::new(T::TAG, self.expires_ms) })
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
            Form::Large { id, .. } => id.index(BY_NAME),
        };
        let start = after.map_or(Bound::Unbounded, |after| Bound::Excluded([&prefix, after].concat()));
        let range = KeyRange::prefix(&prefix).intersect((start, Bound::Unbounded));
        let mut pages = Pages::new(Space::Hidden, range, Detail::Values);
        if after.is_some() {
            tokio::task::yield_now().await;
        }
        let rows = pages.next(view, wanted).await?.unwrap_or_default();
        let position = rows.last().filter(|_| !pages.is_done()).map(|last| last.key[prefix.len()..].to_vec());
        let found = rows.into_iter().map(|row| rows::decode(&row.key[prefix.len()..], row.value));
        Ok((found.collect::<Result<_, _>>()?, position))
    }

    /// Stores under `key` a copy of the collection that another key holds as `item`.
    pub async fn store_copy(view: &mut View, key: &'k [u8], item: &Item) -> Outcome {
        let Ok(form @ Form::Large { .. }) = postcard::from_bytes(&item.value) else {
            return view.write(key, item.as_ref()).await;
        };
        let original = Self::new(key, form, item.attributes.expires_ms);
        let (mut copy, mut after) = (Self::new(key, Form::Small(Vec::new()), original.expires_ms), None);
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

/// Stores under `key` what another key of any type held. The caller removes that other key. A large collection
/// keeps its rows, and only their owner changes.
pub async fn store_renamed(view: &mut View, key: &[u8], item: &Item) -> Outcome {
    if let Some(id) = large_id(item) {
        record_owner(view, id, key)?;
    }
    view.write(key, item.as_ref()).await
}

/// The large collection that a key's value is the head of.
pub(super) fn large_id(item: &Item) -> Option<Id> {
    let form = item.attributes.is_collection().then(|| postcard::from_bytes(&item.value));
    if let Some(Ok(Form::Large { id, .. })) = form { Some(id) } else { None }
}

fn record_owner(view: &mut View, id: Id, key: &[u8]) -> Outcome {
    view.write_hidden(&id.owner_key(), Some(&[&[view.database()], key].concat()))
}

/// Changes the rows of one element of a large collection from those of `old` to those of `new`.
fn write_rows<T: DataType>(
    view: &mut View,
    id: Id,
    name: &[u8],
    old: Option<&[u8]>,
    new: Option<&[u8]>,
) -> Outcome {
    let stored = new.map(|new| rows::value(name, new));
    view.write_hidden(&rows::key(id.index(BY_NAME), name), stored.as_deref())?;
    let mut index_rows = IndexRows::new(view, id);
    old.into_iter().try_for_each(|old| T::delete_index_rows(&mut index_rows, name, old))?;
    new.into_iter().try_for_each(|new| T::add_index_rows(&mut index_rows, name, new))
}
