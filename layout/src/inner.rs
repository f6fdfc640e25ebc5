//! An inner node, sorted and packed for searching.

use std::cmp::Ordering;
use std::ops::Range;

use crate::{Node, NodeRef, Right, Shape, Target, common_prefix, head};

/// The heads between two pivots fill one cache line.
const GROUP: usize = 8;

/// A local copy of an inner node. A root that is a leaf has one too, with no children.
#[derive(Debug)]
pub struct Inner {
    /// The node that it is a copy of.
    pub node: NodeRef,
    /// 0 for a leaf.
    pub height: u8,
    right: Option<NodeRef>,
    /// The low fence, the high fence, then the separators.
    keys: Box<[u8]>,
    ends: Box<[u16]>,
    /// The length and the head of what the separators after the first all start with.
    prefix: (usize, u64),
    /// All of that, for one that is longer than its head.
    prefix_bytes: Box<[u8]>,
    /// For each of those, the eight bytes after the prefix. The last group is padded with the largest number.
    heads: Box<[Group]>,
    /// The last head of each group but the last. These few stay in the CPU's cache.
    pivots: Box<[u64]>,
    children: Box<[NodeRef]>,
}

#[derive(Debug)]
#[repr(align(64))]
struct Group([u64; GROUP]);

impl Inner {
    /// `None` if an entry of an inner node is not a child.
    pub fn new(node: &Node<'_>) -> Option<Self> {
        let entries = if node.header.shape.height == 0 { Vec::new() } else { node.sorted() };
        let entries: Option<Vec<_>> =
            entries.into_iter().map(|(key, stored)| Some((key, stored.child()?))).collect();
        Some(Self::of(node.header.node, &node.header.shape, &entries?))
    }

    /// The same node, with `separator` pointing to `child`.
    pub fn with_child(&self, separator: &[u8], child: NodeRef) -> Self {
        let mut entries = Vec::with_capacity(self.children.len() + 1);
        entries
            .extend(self.children.iter().enumerate().map(|(index, &child)| (self.separator(index), child)));
        match entries.binary_search_by_key(&separator, |&(key, _)| key) {
            Ok(index) => entries[index].1 = child,
            Err(index) => entries.insert(index, (separator, child)),
        }
        Self::of(self.node, &self.shape(), &entries)
    }

    fn of(node: NodeRef, shape: &Shape<'_>, entries: &[(&[u8], NodeRef)]) -> Self {
        let keys = || {
            [shape.low, shape.right.map_or(&[], |right| right.fence)]
                .into_iter()
                .chain(entries.iter().map(|&(key, _)| key))
        };
        let later = entries.get(1..).unwrap_or_default();
        let prefix = later
            .first()
            .zip(later.last())
            .map_or(&[][..], |(first, last)| &first.0[..common_prefix(first.0, last.0)]);
        let head_at = |index: usize| later.get(index).map_or(u64::MAX, |(key, _)| head(&key[prefix.len()..]));
        let groups = 0..later.len() / GROUP + 1;
        let mut end = 0;
        let end_of = |key: &[u8]| {
            end += key.len() as u16;
            end
        };
        Self {
            node,
            height: shape.height,
            right: shape.right.map(|right| right.node),
            keys: keys().collect::<Vec<_>>().concat().into(),
            ends: keys().map(end_of).collect(),
            prefix: (prefix.len(), head(prefix)),
            prefix_bytes: prefix.into(),
            heads: groups
                .clone()
                .map(|group| Group(std::array::from_fn(|index| head_at(group * GROUP + index))))
                .collect(),
            pivots: groups.skip(1).map(|group| head_at(group * GROUP - 1)).collect(),
            children: entries.iter().map(|&(_, child)| child).collect(),
        }
    }

    /// The memory that it takes on the heap.
    pub fn heap_bytes(&self) -> usize {
        let parts = [
            self.keys.len(),
            self.prefix_bytes.len(),
            size_of_val(&*self.ends),
            size_of_val(&*self.pivots),
            size_of_val(&*self.heads),
            size_of_val(&*self.children),
        ];
        size_of::<Self>() + parts.iter().map(|bytes| bytes + 16).sum::<usize>()
    }

    #[inline]
    fn key(&self, index: usize) -> &[u8] {
        let start = index.checked_sub(1).map_or(0, |before| self.ends[before]);
        &self.keys[usize::from(start)..usize::from(self.ends[index])]
    }

    /// The node's height and fences.
    pub fn shape(&self) -> Shape<'_> {
        let right = self.right.map(|node| Right { node, fence: self.key(1) });
        Shape { height: self.height, low: self.key(0), right, ..Shape::EMPTY_ROOT }
    }

    /// The low fence of child `index`.
    #[inline]
    pub fn separator(&self, index: usize) -> &[u8] {
        self.key(index + 2)
    }

    /// In key order.
    #[inline]
    pub fn children(&self) -> &[NodeRef] {
        &self.children
    }

    /// The last child that starts at or below `target`.
    #[inline]
    pub fn find(&self, target: Target<'_>) -> Option<usize> {
        self.find_eagerly(target, |_| ())
    }

    /// Like [`Self::find`], and tells `nearly` of a few likely children before it waits for memory.
    #[inline(always)]
    pub fn find_eagerly(&self, target: Target<'_>, nearly: impl FnOnce(Range<usize>)) -> Option<usize> {
        let last = self.children.len().checked_sub(1)?;
        let (Target::Key(key) | Target::Before(key)) = target else { return Some(last) };
        let index = match self.compare_prefix(key) {
            Ordering::Less => 0,
            Ordering::Greater => last,
            Ordering::Equal => {
                let head = head(&key[self.prefix.0..]);
                // Counting is faster than halving here, since no load waits for another.
                let below = |heads: &[u64]| heads.iter().filter(|&&other| other < head).count();
                let group = below(&self.pivots);
                nearly(group * GROUP..(group * GROUP + GROUP).min(last + 1));
                let mut index = group * GROUP + below(&self.heads[group].0);
                while index < last
                    && self.heads[index / GROUP].0[index % GROUP] == head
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
        match self.prefix {
            (0, _) => Ordering::Equal,
            (len @ ..=8, prefix) if len <= key.len() => (head(key) & u64::MAX << (64 - 8 * len)).cmp(&prefix),
            (len, _) => key[..len.min(key.len())].cmp(&self.prefix_bytes),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        Form, Geometry, NODE_BYTES, Op, Ops, RecordWriter, Rewrite, Stamp, Stored, TreeId, write_node,
    };

    fn inner_of(separators: &[Vec<u8>]) -> Inner {
        let node = NodeRef::built_in_root(1, TreeId::DEFAULT);
        let pointer = node.to_bytes();
        let entries = Vec::from_iter(
            separators.iter().map(|key| (&key[..], Stored { form: Form::CHILD, bytes: &pointer })),
        );
        let (mut buffer, mut image) = ([0; 2 * NODE_BYTES], [0; NODE_BYTES]);
        let mut record = RecordWriter::new(&mut buffer, Stamp::ORIGIN);
        let shape = Shape { height: 1, ..Shape::EMPTY_ROOT };
        write_node(&mut record, &Geometry::STANDARD, node, &Rewrite { shape, entries: &entries });
        for op in Ops::new(record.ops(), u64::MAX) {
            let Ok(Op::Write { offset, bytes }) = op else { panic!("{op:?}") };
            image[offset as usize..][..bytes.len()].copy_from_slice(bytes);
        }
        Inner::new(&Node::parse(&image, node).unwrap()).unwrap()
    }

    #[test]
    fn a_search_agrees_with_a_look_at_every_separator() {
        let mut random = fastrand::Rng::with_seed(1);
        for round in 0..2000 {
            let (count, stem) = (round % 41, vec![[0, 7, 255][round % 3]; round % 13]);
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
                inner = inner.with_child(first, inner.node);
            }
            for probe in (0..20).map(|index| key(&stem[..stem.len().min(index)])).chain(separators.clone()) {
                for target in [Target::Key(&probe), Target::Before(&probe), Target::End] {
                    let expected = separators.iter().rposition(|separator| target.reaches(separator));
                    assert_eq!(inner.find(target), expected, "{target:?} among {separators:?}");
                }
            }
        }
    }
}
