//! What a buffer is borrowed for, which decides its size and its free list.

/// This depth and all greater ones share a free list.
const DEPTH_MAX: u8 = 7;
const DEPTHS: usize = DEPTH_MAX as usize + 1;
pub(super) const FREE_LISTS: usize = 6 + 2 * DEPTHS;

/// What a buffer is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// The inner node at this depth, on the way down.
    Level(u8),
    /// A leaf.
    Leaf,
    /// The parent in a split or merge.
    Parent,
    /// The inner node at this depth, while looking for a parent.
    FindParent(u8),
    /// A second reading of a node, or any other small transfer, such as a lock word or a frontier row.
    Verify,
    /// A log record and the changes that it describes.
    Record,
    /// Parts of several leaves, for a scan or for many keys at once.
    Scan,
    /// A chunk of a large value.
    Bulk,
}

impl Role {
    /// The size of a buffer for this role.
    pub const fn bytes(self) -> usize {
        match self {
            Role::Level(_) | Role::Leaf | Role::Parent | Role::FindParent(_) | Role::Verify => {
                (8 << 10) + 256
            }
            Role::Record => 32 << 10,
            Role::Scan => 64 << 10,
            Role::Bulk => (256 << 10) + 256,
        }
    }

    #[inline]
    pub(super) fn free_list(self) -> usize {
        match self {
            Role::Leaf => 0,
            Role::Parent => 1,
            Role::Verify => 2,
            Role::Record => 3,
            Role::Scan => 4,
            Role::Bulk => 5,
            Role::Level(depth) => 6 + usize::from(depth.min(DEPTH_MAX)),
            Role::FindParent(depth) => 6 + DEPTHS + usize::from(depth.min(DEPTH_MAX)),
        }
    }

    /// One role for each free list.
    pub(super) fn all() -> impl Iterator<Item = Role> + Clone {
        [Role::Leaf, Role::Parent, Role::Verify, Role::Record, Role::Scan, Role::Bulk]
            .into_iter()
            .chain((0..=DEPTH_MAX).flat_map(|depth| [Role::Level(depth), Role::FindParent(depth)]))
    }
}
