//! The entries of the coordinator's log.
//!
//! The log holds what was decided, not what was asked. So replaying an old log does not depend on how a later
//! release would decide the same requests.

use std::ops::Range;

use farleaf_common::protocol::coordinator::{BucketName, LiveSessions, RegionUse, TreeRef};
use farleaf_common::protocol::objects::{Holder, Registration};
use farleaf_layout::{ServerId, TreeId};
use serde::{Deserialize, Serialize};

/// The changes of one group of requests. It is one frame of the log, so it is durable as a whole or not at all.
pub type Command = Vec<Change>;

/// One step of a command. Variants are stored by their position, so new ones go at the end.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Change {
    /// This epoch has been given out.
    Epoch(u64),
    /// A memory server has started. Its incarnation is the last epoch.
    Joined { server: ServerId, owner: u64, address: String, regions: u32, lost: bool },
    /// A region has a new use, or is free.
    Region { server: ServerId, region: u32, usage: Option<RegionUse> },
    /// A tree has an id, and no name yet.
    TreeBegun(TreeId),
    /// A tree has a name.
    BucketCreated(BucketName, TreeRef),
    /// A tree has lost its name, and its memory is to be freed.
    BucketDropped(BucketName),
    /// A tree without a name is no longer listed.
    TreeForgotten(TreeId),
    /// A session has begun to use objects.
    SessionAdded(Holder),
    /// The sessions of a server that are not among these have ended.
    SessionsEnded(ServerId, LiveSessions),
    /// A session has been given space for objects.
    Reserved(Holder, Range<u64>),
    /// A session has given space back.
    Returned(Holder, Range<u64>),
    /// An object has a key, and its space is no longer its writer's.
    Registered(Registration),
    /// The object with this key is deleted. Readers may still have it pinned.
    Deleted(Vec<u8>),
    /// The space of the deleted object at this offset is free.
    Freed(ServerId, u64),
}
