//! Extents: the memory of values that are too large for a leaf. Each is a list of *pieces*, one for each region.
//!
//! A large value is first *staged*: written into memory that the client has only leased, which the server takes back
//! if the client dies. The tree then *claims* the pieces, making them allocations that outlive the client, while it
//! holds the lock of the leaf that will point to them.
//!
//! Pieces never change. A reader takes no lock, so a piece may be freed and reused while it is being read; the
//! checksum in the leaf's entry reveals that.

use std::sync::Arc;

use async_recursion::async_recursion as boxed;
use farleaf_common::{Bug, Mark, Result};
use farleaf_layout::{
    Address, Allocation, Piece, PieceHead, Pieces, Pool, RecordWriter, ServerId, Stamp, TreeId, checksum,
};

use crate::remote::{LeasedMemory, Request, Session, bulk, placement};

/// A large value whose bytes have been written, and that nothing points to yet. It is good for one write.
pub struct StagedExtent {
    tree: TreeId,
    /// The memory and generation of each piece.
    memory: Vec<(LeasedMemory, u64)>,
    /// The list of pieces, as a leaf's entry stores it.
    encoded: Vec<u8>,
}

impl StagedExtent {
    /// Writes `value` into leased memory, on the server of its leaf if that has room and no more than its share.
    #[boxed]
    pub async fn write(
        request: &Request<'_>,
        tree: TreeId,
        leaf_server: &Arc<Session>,
        key: &[u8],
        value: &[u8],
    ) -> Result<Self> {
        let mut staged = Self { tree, memory: Vec::new(), encoded: Vec::new() };
        let parts = value.chunks(request.geometry().piece_bytes_max);
        // All the memory is leased first, so that a value too large for the cluster is refused before it is copied.
        for part in parts.clone() {
            let bytes = PieceHead::allocation_bytes(key.len(), part.len());
            let memory = placement::allocate(request, leaf_server, Pool::Extents, bytes).await?;
            let generation = memory.session.new_generation();
            let address = Address::new(memory.session.server, memory.offset);
            Piece { address, generation, check: checksum(part, generation), len: part.len() }
                .encode(&mut staged.encoded);
            staged.memory.push((memory, generation));
        }
        for (part, &(ref memory, generation)) in parts.zip(&staged.memory) {
            let head = PieceHead { generation, key }.to_bytes();
            bulk::write(request, &memory.session, memory.offset, &[&head, part]).await?;
        }
        // Claiming on another server waits for its disk, under the leaf's lock. Syncing the bulk of the bytes now
        // keeps that wait short.
        if request.is_logged() && value.len() > bulk::CHUNK_BYTES {
            for session in
                staged.sessions().into_iter().filter(|session| session.server != leaf_server.server)
            {
                request.flush(session).await?;
            }
        }
        Ok(staged)
    }

    pub fn pieces(&self) -> Pieces<'_> {
        Pieces::parse(&self.encoded).expect("the list was just encoded")
    }

    /// Adds to `record` the claims of the pieces that are on `server`.
    pub fn claim_in_record(&self, server: ServerId, record: &mut RecordWriter<'_>) {
        for (memory, generation) in self.memory.iter().filter(|(memory, _)| memory.session.server == server) {
            memory.mark_claimed();
            record.claim(&Allocation {
                offset: memory.offset,
                bytes: memory.bytes,
                generation: *generation,
                tree: self.tree,
                is_node: false,
            });
        }
    }

    /// Claims, durably, the pieces that are not on the leaf's server. The caller must hold the leaf's lock.
    #[boxed]
    pub async fn claim_on_other_servers(&self, request: &Request<'_>, leaf_server: &Session) -> Result<()> {
        let sessions = self.sessions();
        // A lease ends with its session, so that memory may be somebody else's by now.
        if let Some(lost) = sessions.iter().find(|session| session.is_closed()) {
            return Err(lost.lost_connection());
        }
        for session in sessions.into_iter().filter(|session| session.server != leaf_server.server) {
            Mark::CrossExtent.hit();
            let claimed =
                request.post_record(session, |record| self.claim_in_record(session.server, record)).await?;
            if !Bug::PointerBeforeTarget.is_on() {
                request.await_durable(session, claimed).await?;
            }
        }
        Ok(())
    }

    /// The distinct sessions that leased the pieces.
    fn sessions(&self) -> Vec<&Arc<Session>> {
        let mut sessions: Vec<_> = self.memory.iter().map(|(memory, _)| &memory.session).collect();
        sessions.sort_by_key(|session| (session.server, session.id));
        sessions.dedup_by_key(|session| (session.server, session.id));
        sessions
    }
}

/// Appends the large value of `key` to `out`. False if a piece has been reused, and then `out` holds garbage.
#[boxed]
pub async fn read<'c>(
    request: &'c Request<'c>,
    key: &[u8],
    pieces: Pieces<'c>,
    out: &mut Vec<u8>,
) -> Result<bool> {
    out.reserve_exact(pieces.map(|piece| piece.len).sum());
    for piece in pieces {
        let (session, start) = (request.session(piece.address.server()).await?, out.len());
        let offset = piece.address.offset() + PieceHead::bytes(key.len()) as u64;
        bulk::read(request, &session, offset, piece.len, out).await?;
        if checksum(&out[start..], piece.generation) != piece.check {
            Mark::ExtentRace.hit();
            return Ok(false);
        }
    }
    Ok(true)
}

/// Frees pieces on other servers, once the record `unlinked`, which removed the pointers to them, is durable on the
/// leaf's server. A crash there could otherwise bring back a pointer to freed memory.
#[boxed]
pub async fn free_once_unlinked(
    request: &Request<'_>,
    leaf_server: &Session,
    unlinked: Stamp,
    pieces: &[Piece],
) -> Result<()> {
    if !Bug::FreeBeforeUnlink.is_on() {
        request.await_durable(leaf_server, unlinked).await?;
    }
    for piece in pieces {
        free_piece(request, piece.address, piece.generation).await?;
    }
    Ok(())
}

/// Frees one piece. The server ignores this if that generation has been freed already.
pub async fn free_piece(request: &Request<'_>, address: Address, generation: u64) -> Result<()> {
    let session = request.session(address.server()).await?;
    request.post_record(&session, |record| record.free(address.offset(), generation)).await.map(drop)
}
