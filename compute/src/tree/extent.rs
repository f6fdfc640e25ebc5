//! Large values, in pieces apart from their leaves.
//!
//! A value is first *staged*: written into leased memory, which costs nothing if the writer dies. Its
//! pieces are claimed only under the lock of the leaf that will point to them. They never change, and a
//! reader that is too slow for their reuse finds out by the checksum in the entry.

use std::sync::Arc;

use async_recursion::async_recursion as boxed;
use farleaf_common::{Bug, Durability, ErrorKind, Mark, Result};
use farleaf_layout::{
    Address, Allocation, Piece, PieceHead, Pieces, Pool, RecordWriter, ServerId, Stamp, Target, TreeId,
    checksum,
};

use crate::bulk::CHUNK_BYTES;
use crate::op::Op;
use crate::session::{Leasehold, Session};

/// A value whose bytes are in place, and that nothing points to yet. It serves for one write.
pub struct Staged {
    tree: TreeId,
    places: Vec<(Leasehold, u64)>,
    list: Vec<u8>,
}

impl Staged {
    pub fn pieces(&self) -> Pieces<'_> {
        Pieces::parse(&self.list).expect("the list was just encoded")
    }

    /// Claims the pieces that are on `server`.
    pub(super) fn claim_on(&self, server: ServerId, record: &mut RecordWriter<'_>) {
        for (place, generation) in self.places.iter().filter(|(place, _)| place.session.server == server) {
            place.spend();
            record.claim(&Allocation {
                offset: place.offset,
                bytes: place.bytes,
                generation: *generation,
                tree: self.tree,
                is_node: false,
            });
        }
    }

    /// One of each.
    fn sessions(&self) -> Vec<&Arc<Session>> {
        let mut sessions: Vec<_> = self.places.iter().map(|(place, _)| &place.session).collect();
        sessions.sort_by_key(|session| (session.server, session.id));
        sessions.dedup_by_key(|session| (session.server, session.id));
        sessions
    }
}

impl Op<'_> {
    #[boxed]
    pub async fn stage(&self, key: &[u8], value: &[u8]) -> Result<Staged> {
        let home = self.session(self.search_leaf(Target::Key(key)).await?.node.server()).await?;
        let mut staged = Staged { tree: self.tree.id, places: Vec::new(), list: Vec::new() };
        let parts = value.chunks(self.geometry().piece_bytes_max);
        // All the space first, so that a value too large for the cluster is refused before it is copied.
        for part in parts.clone() {
            let place =
                self.place(&home, Pool::Extents, PieceHead::allocation_bytes(key.len(), part.len())).await?;
            let generation = place.session.new_generation();
            let address = Address::new(place.session.server, place.offset);
            Piece { address, generation, check: checksum(part, generation), len: part.len() }
                .encode(&mut staged.list);
            staged.places.push((place, generation));
        }
        for (part, &(ref place, generation)) in parts.zip(&staged.places) {
            self.write_bytes(
                &place.session,
                place.offset,
                &[&PieceHead { generation, key }.to_bytes(), part],
            )
            .await?;
        }
        // The wait for the bytes belongs here, and not under the leaf's lock.
        if self.cluster.settings.durability != Durability::None && value.len() > CHUNK_BYTES {
            for session in staged.sessions().into_iter().filter(|session| session.server != home.server) {
                self.flush(session).await?;
            }
        }
        Ok(staged)
    }

    /// Appends a value to `out`. False if its pieces have been reused, and then `out` holds rubbish.
    #[boxed]
    pub async fn read_extent<'c>(
        &'c self,
        key: &[u8],
        pieces: Pieces<'c>,
        out: &mut Vec<u8>,
    ) -> Result<bool> {
        out.reserve_exact(pieces.map(|piece| piece.len).sum());
        for piece in pieces {
            let (session, start) = (self.session(piece.address.server()).await?, out.len());
            self.read_bytes(
                &session,
                piece.address.offset() + PieceHead::bytes(key.len()) as u64,
                piece.len,
                out,
            )
            .await?;
            if checksum(&out[start..], piece.generation) != piece.check {
                Mark::ExtentRace.hit();
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Under the lock of a leaf on `home`: makes the claims on other servers durable.
    #[boxed]
    pub(super) async fn claim_elsewhere(&self, staged: &Staged, home: &Arc<Session>) -> Result<()> {
        let sessions = staged.sessions();
        // Leases end with their session.
        if let Some(lost) = sessions.iter().find(|session| session.is_closed()) {
            return Err(
                ErrorKind::Unavailable.because(format_args!("lost the connection to {}", lost.caller.peer()))
            );
        }
        for session in sessions.into_iter().filter(|session| session.server != home.server) {
            Mark::CrossExtent.hit();
            let claimed =
                self.commit_nodes(session, |record| staged.claim_on(session.server, record)).await?;
            if !Bug::PointerBeforeTarget.is_on() {
                self.await_durable(session, claimed).await?;
            }
        }
        Ok(())
    }

    /// Frees pieces on other servers, once the record that let go of them is durable on `home`.
    #[boxed]
    pub(super) async fn free_elsewhere(
        &self,
        home: &Session,
        unlinked: Stamp,
        pieces: &[Piece],
    ) -> Result<()> {
        if !Bug::FreeBeforeUnlink.is_on() {
            self.await_durable(home, unlinked).await?;
        }
        for piece in pieces {
            self.free_piece(piece.address, piece.generation).await?;
        }
        Ok(())
    }

    pub async fn free_piece(&self, address: Address, generation: u64) -> Result<()> {
        let session = self.session(address.server()).await?;
        self.commit_nodes(&session, |record| record.free(address.offset(), generation)).await.map(drop)
    }

    /// Frees a piece that was left behind by a write. False if its key points to it, or it is gone.
    ///
    /// Its writer held the leaf's lock from the claim to the pointer, so one look under that lock settles it.
    pub async fn free_piece_if_stray(&self, address: Address, allocation: &Allocation) -> Result<bool> {
        let (session, mut head) = (self.session(address.server()).await?, Vec::new());
        let head_bytes = PieceHead::bytes(self.geometry().key_bytes_max).min(allocation.bytes as usize);
        self.read_bytes(&session, allocation.offset, head_bytes, &mut head).await?;
        let Some(head) = PieceHead::parse(&head).filter(|head| head.generation == allocation.generation)
        else {
            return Ok(false);
        };
        let Some(leaf) = self.hold_covering(0, Target::Key(head.key)).await? else { return Ok(false) };
        let is_it = |piece: Piece| (piece.address, piece.generation) == (address, allocation.generation);
        if leaf.image.whole().find(head.key).is_some_and(|entry| entry.stored.pieces().any(is_it)) {
            return Ok(false);
        }
        let (home, stamp) = (leaf.session().clone(), leaf.header().stamp);
        drop(leaf);
        self.await_durable(&home, stamp).await?;
        self.free_piece(address, allocation.generation).await.map(|()| true)
    }
}
