//! A client's cached copy of an inner node, sorted and packed for fast search.
//!
//! The inner nodes of a large tree do not fit in the CPU's cache, so the cost of a search is its cache misses. The
//! layout keeps those few:
//!
//! 1. The prefix that all separators share is stripped, and the next eight bytes of each, its *head*, are compared
//!    as one number.
//! 2. The struct itself holds the last head of each group of eight children. That picks a group with no pointer
//!    to follow.
//! 3. The group holds its heads and children side by side. Whole separators are read only when heads are equal.

use std::cmp::Ordering;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::header::FIXED_BYTES;
use crate::{NODE_BYTES, Node, NodeRef, Right, SLOT_BYTES, Shape, Target, common_prefix, entry_bytes, head};

const CHILDREN_MAX: usize = (NODE_BYTES - FIXED_BYTES) / (entry_bytes(0, 16) + SLOT_BYTES);
/// The number of children in a group. Their heads fill one cache line.
const GROUP: usize = 8;

/// A local copy of an inner node, which is cheap to clone. A root that is a leaf has one too, with no children.
#[derive(Clone, Debug)]
pub struct Inner {
    /// The node that it is a copy of.
    pub node: NodeRef,
    /// 0 for a leaf.
    pub height: u8,
    children: u16,
    /// The length of the prefix that all separators but the first share, and its first 32 bytes.
    prefix_bytes: u16,
    prefix: [u128; 2],
    /// The last head of each group, padded with the largest number.
    pivots: [u64; CHILDREN_MAX / GROUP],
    groups: Arc<[Group]>,
    keys: Arc<Keys>,
}

/// Eight neighbouring children, with the heads that choose among them.
#[derive(Debug)]
#[repr(align(64))]
pub struct Group {
    /// For each child, the head of the next child's separator. The last child has the largest number.
    heads: [u64; GROUP],
    children: [NodeRef; GROUP],
    bookmarks: [Bookmark; GROUP],
}

#[derive(Debug)]
struct Keys {
    right: Option<NodeRef>,
    /// The low fence, the high fence, then the separators.
    bytes: Box<[u8]>,
    ends: Box<[u16]>,
}

/// The place in a client's cache where a child was last found, which saves a hash lookup. It may be out of
/// date, so the cache verifies it.
#[derive(Debug, Default)]
pub struct Bookmark(AtomicU32);

impl Bookmark {
    /// The place, or 0.
    #[inline]
    pub fn get(&self) -> u32 {
        self.0.load(Relaxed)
    }

    /// Notes the place.
    pub fn set(&self, place: u32) {
        self.0.store(place, Relaxed);
    }
}

/// A separator, its child and the child's bookmark.
type Row<'a> = (&'a [u8], NodeRef, u32);

#[inline]
fn wide_head(key: &[u8]) -> u128 {
    u128::from(head(key)) << 64 | u128::from(head(key.get(8..).unwrap_or_default()))
}

impl Inner {
    /// Copies a node. `None` if one of its entries is not a valid child pointer.
    pub fn new(node: &Node<'_>) -> Option<Self> {
        let entries = if node.header.shape.height == 0 { Vec::new() } else { node.sorted() };
        let rows: Option<Vec<_>> =
            entries.into_iter().map(|(key, stored)| Some((key, stored.child()?, 0))).collect();
        Self::of(node.header.node, &node.header.shape, &rows?)
    }

    /// The same node, with `separator` pointing to `child`. `None` if no node has room for so many.
    pub fn with_child(&self, separator: &[u8], child: NodeRef) -> Option<Self> {
        let row = |index| (self.separator(index), self.child(index), self.bookmark(index).get());
        let mut rows = Vec::with_capacity(self.children() + 1);
        rows.extend((0..self.children()).map(row));
        match rows.binary_search_by_key(&separator, |&(key, ..)| key) {
            Ok(index) => rows[index] = (separator, child, 0),
            Err(index) => rows.insert(index, (separator, child, 0)),
        }
        Self::of(self.node, &self.shape(), &rows)
    }

    fn of(node: NodeRef, shape: &Shape<'_>, rows: &[Row<'_>]) -> Option<Self> {
        let later = rows.get(1..).unwrap_or_default();
        let prefix = later
            .first()
            .zip(later.last())
            .map_or(&[][..], |(first, last)| &first.0[..common_prefix(first.0, last.0)]);
        // Sorting assumes that all keys lie between the node's fences. Those of a corrupt node may not.
        if !later.iter().all(|row| row.0.starts_with(prefix)) {
            return None;
        }
        let head_at = |index: usize| later.get(index).map_or(u64::MAX, |row| head(&row.0[prefix.len()..]));
        let group = |first: usize| {
            let row = |index: usize| rows.get(first + index).copied().unwrap_or((&[], node, 0));
            Group {
                heads: std::array::from_fn(|index| head_at(first + index)),
                children: std::array::from_fn(|index| row(index).1),
                bookmarks: std::array::from_fn(|index| Bookmark(row(index).2.into())),
            }
        };
        (rows.len() <= CHILDREN_MAX).then(|| Self {
            node,
            height: shape.height,
            children: rows.len() as u16,
            prefix_bytes: prefix.len() as u16,
            prefix: [wide_head(prefix), wide_head(prefix.get(16..).unwrap_or_default())],
            pivots: std::array::from_fn(|group| head_at(group * GROUP + GROUP - 1)),
            groups: (0..later.len() / GROUP + 1).map(|index| group(index * GROUP)).collect(),
            keys: Arc::new(Keys::of(shape, rows)),
        })
    }

    /// The memory that it takes on the heap.
    pub fn heap_bytes(&self) -> usize {
        let Keys { bytes, ends, .. } = &*self.keys;
        let parts = [size_of::<Keys>(), bytes.len(), size_of_val(&**ends), size_of_val(&*self.groups)];
        // Each part is counted with its reference counts and the overhead of the allocator.
        parts.iter().map(|bytes| bytes + 48).sum()
    }

    /// The node's height and fences.
    pub fn shape(&self) -> Shape<'_> {
        let right = self.keys.right.map(|node| Right { node, fence: self.keys.get(1) });
        Shape { height: self.height, low: self.keys.get(0), right, ..Shape::EMPTY_ROOT }
    }

    /// The low fence of child `index`.
    #[inline]
    pub fn separator(&self, index: usize) -> &[u8] {
        self.keys.get(index + 2)
    }

    /// How many children it has.
    #[inline]
    pub fn children(&self) -> usize {
        self.children.into()
    }

    /// Child `index`, in key order. For a root that is a leaf, child 0 is the root itself.
    #[inline]
    pub fn child(&self, index: usize) -> NodeRef {
        self.groups[index / GROUP].children[index % GROUP]
    }

    /// The bookmark of child `index`, which all clones share.
    #[inline]
    pub fn bookmark(&self, index: usize) -> &Bookmark {
        &self.groups[index / GROUP].bookmarks[index % GROUP]
    }

    /// The last child that starts at or below `target`.
    #[inline]
    pub fn find(&self, target: Target<'_>) -> Option<usize> {
        self.find_with_prefetch(target, |_| ())
    }

    /// Like [`Self::find`]. It calls `prefetch` with the group that it is about to search.
    #[inline(always)]
    pub fn find_with_prefetch(&self, target: Target<'_>, prefetch: impl FnOnce(&Group)) -> Option<usize> {
        let last = self.children().checked_sub(1)?;
        let (Target::Key(key) | Target::Before(key)) = target else { return Some(last) };
        let index = match self.compare_prefix(key) {
            Ordering::Less => 0,
            Ordering::Greater => last,
            Ordering::Equal => {
                let head = head(&key[self.prefix_bytes.into()..]);
                // A linear count is faster than a binary search here, because no load depends on another.
                let below = |heads: &[u64]| heads.iter().filter(|&&other| other < head).count();
                let group = below(&self.pivots);
                prefetch(&self.groups[group]);
                let mut index = group * GROUP + below(&self.groups[group].heads);
                while index < last
                    && self.groups[index / GROUP].heads[index % GROUP] == head
                    && target.reaches(self.separator(index + 1))
                {
                    index += 1;
                }
                index
            }
        };
        (index > 0 || target.reaches(self.separator(0))).then_some(index)
    }

    /// `Equal` if `key` starts with the prefix.
    #[inline(always)]
    fn compare_prefix(&self, key: &[u8]) -> Ordering {
        let first = |key: &[u8], len: usize| wide_head(key) & u128::MAX << (128 - 8 * len);
        match usize::from(self.prefix_bytes) {
            0 => Ordering::Equal,
            len @ ..=16 if len <= key.len() => first(key, len).cmp(&self.prefix[0]),
            len @ 17..=32 if len <= key.len() => {
                (wide_head(key), first(&key[16..], len - 16)).cmp(&self.prefix.into())
            }
            len => key[..len.min(key.len())].cmp(&self.separator(1)[..len]),
        }
    }
}

impl Keys {
    fn of(shape: &Shape<'_>, rows: &[Row<'_>]) -> Self {
        let fences = [shape.low, shape.right.map_or(&[], |right| right.fence)];
        let keys = || fences.into_iter().chain(rows.iter().map(|row| row.0));
        let mut bytes = Vec::with_capacity(keys().map(<[u8]>::len).sum());
        let append = |key| {
            bytes.extend_from_slice(key);
            bytes.len() as u16
        };
        let ends = keys().map(append).collect();
        Self { right: shape.right.map(|right| right.node), bytes: bytes.into(), ends }
    }

    #[inline]
    fn get(&self, index: usize) -> &[u8] {
        let start = index.checked_sub(1).map_or(0, |before| self.ends[before]);
        &self.bytes[usize::from(start)..usize::from(self.ends[index])]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::node::image_of;
    use crate::{Form, Rewrite, Stored, TreeId};

    fn inner_of(separators: &[Vec<u8>]) -> Inner {
        let node = NodeRef::built_in_root(1, TreeId::DEFAULT);
        let pointer = node.to_bytes();
        let entries = Vec::from_iter(
            separators.iter().map(|key| (&key[..], Stored { form: Form::CHILD, bytes: &pointer })),
        );
        let image =
            image_of(node, &Rewrite { shape: Shape { height: 1, ..Shape::EMPTY_ROOT }, entries: &entries });
        Inner::new(&Node::parse(&image, node).unwrap()).unwrap()
    }

    #[test]
    fn keys_from_outside_the_fences_are_refused() {
        let node = NodeRef::built_in_root(1, TreeId::DEFAULT);
        let rows = [&b"a"[..], b"p\0\0", b"z", b"p\0\0\x01"].map(|key| (key, node, 0));
        assert!(Inner::of(node, &Shape::EMPTY_ROOT, &rows).is_none());
    }

    #[test]
    fn the_fullest_node_finds_each_child() {
        let separators = Vec::from_iter((0..CHILDREN_MAX as u8).map(|byte| vec![byte]));
        let inner = inner_of(&separators);
        for (index, separator) in separators.iter().enumerate() {
            assert_eq!(inner.find(Target::Key(separator)), Some(index));
        }
    }

    #[test]
    fn a_search_agrees_with_a_look_at_every_separator() {
        let mut random = fastrand::Rng::with_seed(1);
        for round in 0..2000 {
            let (count, stem) = (round % 41, vec![[0, 7, 255][round % 3]; round % 37]);
            let mut key = |stem: &[u8]| {
                let stem =
                    &stem[..if random.u8(..60) == 0 { random.usize(..=stem.len()) } else { stem.len() }];
                [
                    stem,
                    &vec![255; [0, 0, 8][random.usize(..3)]],
                    &Vec::from_iter((0..random.u8(..4)).map(|_| [0, 1, 255][random.usize(..3)])),
                ]
                .concat()
            };
            let mut separators = Vec::from_iter((0..count).map(|_| key(&stem)));
            separators.sort();
            separators.dedup();
            let mut inner = inner_of(&separators[count.min(round % 2)..]);
            if let Some(first) = separators.first() {
                inner = inner.with_child(first, inner.node).unwrap();
            }
            for probe in (0..40).map(|index| key(&stem[..stem.len().min(index)])).chain(separators.clone()) {
                for target in [Target::Key(&probe), Target::Before(&probe), Target::End] {
                    let expected = separators.iter().rposition(|separator| target.reaches(separator));
                    assert_eq!(inner.find(target), expected, "{target:?} among {separators:?}");
                }
            }
        }
    }
}
