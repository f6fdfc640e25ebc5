//! Recovery, which fills a starting server's memory from its region files and then replays its log.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::Arc;

use farleaf_common::journal::{Frame, Journal, Loss, MANIFEST, Owner};
use farleaf_common::protocol::coordinator::{Cluster, Joined};
use farleaf_common::{Disk, Error, ErrorKind, Result};
use farleaf_fabric::Memory;
use farleaf_layout::{
    Allocation, NodeRef, RecordWriter, Rewrite, ServerId, Shape, Stamp, TreeId, write_node,
};

use super::disk::OpenFolder;
use super::footprint::Footprint;
use super::image::{Image, end_frame, read_frame};
use crate::allocator::Allocator;

pub struct Recovered {
    pub allocator: Allocator,
    /// A ring position past every stamp in memory.
    pub floor: u64,
    /// Whether an earlier run left anything.
    pub had_data: bool,
    pub folder: Option<OpenFolder>,
}

/// Recovers into `memory`. It blocks. The folder is changed only after all of it has been read and found
/// whole.
pub fn recover(
    memory: &Memory,
    data_bytes: u64,
    cluster: &Cluster,
    joined: &Joined,
    mut journal: Option<Journal>,
) -> Result<Recovered> {
    let (mut image, mut ring_end) = (Image::new(memory), 0);
    if let Some(journal) = &mut journal {
        ring_end = journal.state()?;
        for (&region, &file) in journal.files() {
            journal.read_file(region, file, |body| image.load(region, data_bytes, body))?;
        }
        journal.replay(|frame| {
            ring_end = ring_end.max(read_frame(frame, data_bytes, |region, op| image.apply(region, op))?);
            Ok(())
        })?;
    }
    let had_data = ring_end > 0;
    let mut first_frame =
        (joined.server == ServerId(0) && !image.allocations.contains_key(&0)).then(|| first_roots(cluster));
    if let Some(frame) = &first_frame {
        // Server 0 always has the roots. New, empty ones would make all that is here unreachable, and it would be swept.
        if had_data {
            return Err(different_moments("the coordinator takes this server for the first, and it is not"));
        }
        read_frame(frame.payload(), data_bytes, |region, op| image.apply(region, op))
            .map_err(|why| ErrorKind::Corrupt.because(why))?;
    }
    let allocator = allocator_of(joined, image.allocations)?;

    let folder = journal.map(|journal| {
        OpenFolder::start(journal, Footprint::new(data_bytes, image.written), first_frame.as_mut())
    });
    Ok(Recovered { allocator, floor: ring_end + 8, had_data, folder: folder.transpose()? })
}

/// Gives up the log of a stopped server from its first damage on, which must be in the file `segment`.
///
/// It blocks. The folder changes in one atomic step.
pub fn accept_loss(disk: Arc<dyn Disk>, segment: &str) -> Result<Loss> {
    let missing = ErrorKind::InvalidInput.because(format_args!("{} is missing", disk.path(MANIFEST)));
    let mut journal = Journal::load(disk, Owner::Memserver)?.ok_or(missing)?;
    let loss = journal.cut_at_damage(segment)?;
    journal.commit_loss().map(|()| loss)
}

fn allocator_of(joined: &Joined, allocations: BTreeMap<u64, Allocation>) -> Result<Allocator> {
    Allocator::new(&joined.regions, allocations).map_err(different_moments)
}

fn different_moments(why: impl Display) -> Error {
    ErrorKind::Corrupt.because(format_args!(
        "this folder and the coordinator's are not from the same moment ({why}); restore both from one backup"
    ))
}

/// The frame that creates the roots of the built-in trees, which server 0 logs when a cluster is new.
fn first_roots(cluster: &Cluster) -> Frame {
    let mut buffer = [0; 512];
    let mut record = RecordWriter::new(&mut buffer, Stamp::ORIGIN);
    for tree in TreeId::BUILT_IN {
        let root = NodeRef::built_in_root(cluster.id, tree);
        record.claim(&Allocation::of_node(root, tree));
        write_node(
            &mut record,
            &cluster.settings.geometry,
            root,
            &Rewrite { shape: Shape::EMPTY_ROOT, entries: &[] },
        );
    }
    let mut frame = Frame::default();
    frame.extend(record.ops());
    end_frame(&mut frame, 0);
    frame
}
