//! An inner node, sorted and packed for searching.

use crate::{Node, NodeRef, Right, Shape, Target};

/// Eight bytes of a key as a number. Where two heads differ, they order the keys.
#[inline]
pub fn head(key: &[u8]) -> u64 {
    match key.first_chunk() {
        Some(bytes) => u64::from_be_bytes(*bytes),
        None => {
            key.iter().enumerate().fold(0, |head, (index, &byte)| head | u64::from(byte) << (56 - 8 * index))
        }
    }
}

/// How many bytes two keys start with alike.
pub fn common_prefix(first: &[u8], second: &[u8]) -> usize {
    first.iter().zip(second).take_while(|(first, second)| first == second).count()
}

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
    /// What the separators after the first all start with.
    prefix: Box<[u8]>,
    /// For each of those, the eight bytes after the prefix.
    heads: Box<[u64]>,
    children: Box<[NodeRef]>,
}

impl Inner {
    /// `None` if an entry of an inner node is not a child.
    pub fn new(node: &Node<'_>) -> Option<Self> {
        let shape = &node.header.shape;
        let entries = if shape.height == 0 { Vec::new() } else { node.sorted() };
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
        let mut end = 0;
        let end_of = |key: &[u8]| {
            end += key.len() as u16;
            end
        };
        Some(Self {
            node: node.header.node,
            height: shape.height,
            right: shape.right.map(|right| right.node),
            keys: keys().collect::<Vec<_>>().concat().into(),
            ends: keys().map(end_of).collect(),
            prefix: prefix.into(),
            heads: later.iter().map(|(key, _)| head(&key[prefix.len()..])).collect(),
            children: entries.iter().map(|(_, stored)| stored.child()).collect::<Option<_>>()?,
        })
    }

    /// The memory that it takes on the heap.
    pub fn heap_bytes(&self) -> usize {
        let parts = [
            self.keys.len(),
            size_of_val(&*self.ends),
            self.prefix.len(),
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
        let (Target::Key(key) | Target::Before(key)) = target else {
            return self.children.len().checked_sub(1);
        };
        let later = match key.strip_prefix(&*self.prefix) {
            None if key < &*self.prefix => 0,
            None => self.heads.len(),
            Some(rest) => {
                let head = head(rest);
                let mut reached = self.heads.partition_point(|&other| other < head);
                while self.heads.get(reached) == Some(&head) && target.reaches(self.separator(reached + 1)) {
                    reached += 1;
                }
                reached
            }
        };
        (later > 0 || !self.children.is_empty() && target.reaches(self.separator(0))).then_some(later)
    }
}
