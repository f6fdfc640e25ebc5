//! Bringing nodes into being, writing them anew, and burying them.

use std::sync::Arc;

use async_recursion::async_recursion as boxed;
use farleaf_common::protocol::coordinator::TreeRef;
use farleaf_common::{Bug, Result};
use farleaf_layout::{
    Address, Allocation, Band, NODE_BYTES, NodeRef, Pool, RecordWriter, Rewrite, Shape, Stamp, TreeId,
    write_node,
};

use super::hold::Held;
use super::lock::Lock;
use crate::op::Op;
use crate::session::{Leasehold, Session};

/// A locked place for a new node.
///
/// The lock keeps a redo of the birth from undoing a later write, and the birth from being overwritten
/// by the late burial of the place's last node.
pub struct Cradle<'a> {
    pub node: NodeRef,
    pub place: Leasehold,
    pub lock: Lock<'a>,
}

impl<'a> Op<'a> {
    pub(super) async fn cradle(&self, place: Leasehold) -> Result<Cradle<'a>> {
        let address = Address::new(place.session.server, place.offset);
        let node = NodeRef { address, generation: place.session.new_generation() };
        Ok(Cradle { node, lock: self.lock_place(&place.session, node).await?, place })
    }

    /// A place for a node of this shape, near `home` if that keeps the servers even.
    pub(super) async fn cradle_for(&self, home: &Arc<Session>, shape: &Shape<'_>) -> Result<Cradle<'a>> {
        let pool = Pool::Nodes(Band::for_new_node(shape.depth, shape.height));
        self.cradle(self.place(home, pool, NODE_BYTES as u64).await?).await
    }

    fn write_newborn(
        &self,
        record: &mut RecordWriter<'_>,
        cradle: &Cradle<'_>,
        tree: TreeId,
        contents: &Rewrite<'_>,
    ) {
        cradle.lock.begin(record, Stamp::ORIGIN);
        cradle.place.spend();
        record.claim(&Allocation::of_node(cradle.node, tree));
        write_node(record, self.geometry(), cradle.node, contents);
    }

    /// Creates the durable, empty root of tree `id`.
    #[boxed]
    pub async fn plant(&self, id: TreeId) -> Result<TreeRef> {
        let sessions = self.all_sessions().await?;
        let cradle = self.cradle_for(&sessions[id.0 as usize % sessions.len()], &Shape::EMPTY_ROOT).await?;
        let empty = Rewrite { shape: Shape::EMPTY_ROOT, entries: &[] };
        self.commit_durably(&cradle.place.session, |record| self.write_newborn(record, &cradle, id, &empty))
            .await?;
        Ok(TreeRef { id, root: cradle.node })
    }

    /// Writes a newborn, and replaces `held` with `rest`, which points to it. True if they are on two servers.
    ///
    /// On one server that is one record. On two, the newborn is durable before the pointer is written, and
    /// the pointer is durable when this returns.
    pub(super) async fn deliver(
        &self,
        held: &Held<'_>,
        cradle: &Cradle<'_>,
        newborn: &Rewrite<'_>,
        rest: Rewrite<'_>,
    ) -> Result<bool> {
        let (home, away) = (held.session(), &cradle.place.session);
        let bear = |record: &mut RecordWriter<'_>| self.write_newborn(record, cradle, self.tree.id, newborn);
        let crosses = !Arc::ptr_eq(home, away);
        if crosses {
            let born = self.commit_nodes(away, bear).await?;
            if !Bug::PointerBeforeTarget.is_on() {
                self.await_durable(away, born).await?;
            }
        }
        let linked = self.commit_nodes(home, |record| {
            let link_stamp = if crosses { record.stamp() } else { Stamp::ORIGIN };
            if !crosses {
                bear(record);
            }
            self.write_over(record, held, &Rewrite { shape: Shape { link_stamp, ..rest.shape }, ..rest });
        });
        let linked = linked.await?;
        if crosses {
            self.await_link(home, linked).await?;
        }
        self.note_rewrite(held.image.node, &rest);
        self.note_rewrite(cradle.node, newborn);
        Ok(crosses)
    }

    /// Logs a held node's new contents. The wipe comes first, so no entry is valid in two places.
    pub(super) fn write_over(&self, record: &mut RecordWriter<'_>, held: &Held<'_>, contents: &Rewrite<'_>) {
        held.begin(record);
        if !Bug::NoWipe.is_on() {
            record.wipe(held.image.node, self.geometry().node_bytes);
        }
        write_node(record, self.geometry(), held.image.node, contents);
    }

    /// Replaces a held node's contents, and releases it.
    pub(super) async fn rewrite(&self, held: &Held<'_>, contents: &Rewrite<'_>) -> Result<Stamp> {
        let stamp =
            self.commit_nodes(held.session(), |record| self.write_over(record, held, contents)).await?;
        self.note_rewrite(held.image.node, contents);
        Ok(stamp)
    }

    /// Tells the cache. A newborn is noted only once its link is durable, since a cached directory is
    /// all that a warm get needs.
    pub(super) fn note_rewrite(&self, node: NodeRef, contents: &Rewrite<'_>) {
        let cache = &self.cluster.cache;
        if contents.shape.height > 0 || node == self.tree.root {
            cache.forget(node.address);
        }
        if contents.shape.height == 0 {
            cache.directories.keep(
                node,
                contents.shape.header_bytes(contents.entries.len()),
                Vec::from_iter(contents.slots(self.geometry())).into_iter(),
            );
        }
    }

    pub(super) fn write_burial(&self, record: &mut RecordWriter<'_>, held: &Held<'_>) {
        held.begin(record);
        record.free_node(held.image.node, self.geometry().node_bytes);
        self.cluster.cache.forget(held.image.node.address);
    }

    /// Wipes and frees a node that nothing durable links to. False if it was gone already.
    #[boxed]
    pub async fn bury(&self, node: NodeRef) -> Result<bool> {
        let Some(held) = self.hold(node).await? else { return Ok(false) };
        self.commit_nodes(held.session(), |record| self.write_burial(record, &held)).await.map(|_| true)
    }

    pub(super) async fn commit_nodes(
        &self,
        session: &Session,
        build: impl FnMut(&mut RecordWriter<'_>),
    ) -> Result<Stamp> {
        self.commit(session, self.geometry().record_bytes_max(), build).await
    }

    pub(super) async fn commit_durably(
        &self,
        session: &Session,
        build: impl FnMut(&mut RecordWriter<'_>),
    ) -> Result<()> {
        self.await_durable(session, self.commit_nodes(session, build).await?).await
    }
}
