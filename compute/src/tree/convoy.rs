//! Writes that one thread starts together travel together: for each server, one batch locks all their
//! leaves, and one record changes them.
//!
//! A write yields once to see who comes along. A convoy never waits for a lock and never splits a node;
//! whoever it cannot serve at once goes on alone.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::task::Poll;

use async_recursion::async_recursion as boxed;
use crossbeam_utils::CachePadded;
use farleaf_common::protocol::coordinator::TreeRef;
use farleaf_common::{Mark, Result};
use farleaf_layout::{NodeRef, Patch, RECORD_HEADER_BYTES};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use smallvec::SmallVec;
use tokio::sync::oneshot;

use super::change::{Change, ChangeBuf};
use super::combine::{Turn, leader_cancelled};
use super::hold::{Held, Wanted};
use super::plan::{Plan, Share};
use crate::op::Op;
use crate::session::Session;

const STATIONS: usize = 64;
const LOOK_EVERY: usize = 32;
const LEAVES_MAX: usize = 64;

/// What came of a change. `None` if nothing was done for it.
type Served = Option<Result<Share>>;

struct Rider {
    tree: TreeRef,
    change: ChangeBuf,
    reply: oneshot::Sender<Served>,
}

#[derive(Default)]
struct Gate {
    /// Counts up when a write starts to wait for company, and again when the convoy leaves: odd is open.
    number: u64,
    riders: Vec<Rider>,
}

/// What a thread knows of the company that its writes have.
#[derive(Default)]
struct Station {
    gate: Mutex<Gate>,
    /// Whether the last write that looked found company.
    is_crowded: AtomicBool,
    is_looking: AtomicBool,
    /// How many writes have gone alone since one had company.
    lonely: AtomicUsize,
}

/// A station for each thread, so that threads do not wait for one another.
pub struct Convoys([CachePadded<Station>; STATIONS]);

impl Default for Convoys {
    fn default() -> Self {
        Self(std::array::from_fn(|_| CachePadded::default()))
    }
}

impl Convoys {
    #[inline]
    fn station(&self) -> &Station {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static THREAD: usize = THREADS.fetch_add(1, Relaxed));
        &self.0[THREAD.with(|thread| thread % STATIONS)]
    }

    /// A guess at whether a write would find no company. A thread that has long had none seldom yields to look.
    pub async fn is_alone(&self) -> bool {
        let station = self.station();
        if station.is_looking.load(Relaxed) {
            station.is_looking.store(false, Relaxed);
            station.note_company(true);
        }
        let lonely = station.lonely.load(Relaxed);
        station.lonely.store(lonely.wrapping_add(1), Relaxed);
        // Twice in a row, since the last write of a batch sees nobody come.
        if !station.is_crowded.load(Relaxed) && (lonely < LOOK_EVERY || lonely % LOOK_EVERY < 2) {
            station.is_looking.store(true, Relaxed);
            yield_once().await;
            station.is_looking.store(false, Relaxed);
        }
        !station.is_crowded.load(Relaxed)
    }
}

impl Station {
    fn note_company(&self, has_company: bool) {
        self.is_crowded.store(has_company, Relaxed);
        if has_company {
            self.lonely.store(0, Relaxed);
        }
    }
}

/// The right to drive a convoy, which goes to whichever of its writes is polled again first. So one that
/// its caller has set aside holds nobody up. If a ticket is dropped unused, the riders go alone.
struct Ticket<'a> {
    gate: &'a Mutex<Gate>,
    number: Option<u64>,
}

impl Ticket<'_> {
    #[inline]
    fn take_riders(&mut self) -> Vec<Rider> {
        let Some(number) = self.number.take() else { return Vec::new() };
        let mut gate = self.gate.lock();
        if gate.number != number {
            return Vec::new();
        }
        gate.number += 1;
        std::mem::take(&mut gate.riders)
    }
}

impl Drop for Ticket<'_> {
    #[inline]
    fn drop(&mut self) {
        self.take_riders().into_iter().for_each(|rider| drop(rider.reply.send(None)));
    }
}

/// The changes for one leaf, with their places in the convoy.
struct Stop<'a> {
    places: SmallVec<[usize; 2]>,
    changes: SmallVec<[Change<'a>; 1]>,
    wanted: Wanted,
    _turn: Turn<'a>,
}

async fn yield_once() {
    let mut has_yielded = false;
    let yielding = std::future::poll_fn(|context| {
        if std::mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    });
    yielding.await;
}

impl<'a> Op<'a> {
    /// `None` if nothing was done: nobody came along, or the convoy could not serve this change.
    pub(super) async fn write_in_convoy(&self, change: Change<'_>) -> Served {
        let board = |riders: &mut Vec<Rider>| {
            let (reply, riding) = oneshot::channel();
            riders.push(Rider { tree: self.tree, change: ChangeBuf::new(change), reply });
            riding
        };
        let station = self.cluster.convoys.station();
        let gate = &station.gate;
        let (number, mut riding) = {
            let mut gate = gate.lock();
            // The first copies nothing, since most often nobody comes.
            let riding = (gate.number % 2 == 1).then(|| board(&mut gate.riders));
            gate.number |= 1;
            (gate.number, riding)
        };
        let mut ticket = Ticket { gate, number: Some(number) };
        yield_once().await;
        let mut riders = ticket.take_riders();
        station.note_company(riding.is_some() || !riders.is_empty());
        if !riders.is_empty() {
            riding.get_or_insert_with(|| board(&mut riders));
            self.drive(riders).await;
        }
        riding?.await.unwrap_or_else(|_| Some(Err(leader_cancelled())))
    }

    /// Each server's riders are answered when it is done, so that a slow one holds up only its own.
    #[boxed]
    async fn drive(&self, riders: Vec<Rider>) {
        let (changes, mut replies): (Vec<_>, Vec<_>) =
            riders.into_iter().map(|rider| ((rider.tree, rider.change), Some(rider.reply))).unzip();
        let changes: Vec<_> = changes.iter().map(|(tree, change)| (*tree, change.get())).collect();
        let (mut stops, mut legs) = (self.stops(&changes), FuturesUnordered::new());
        while let Some(server) = stops.last().map(|stop| stop.wanted.node.server()) {
            let first = stops
                .partition_point(|stop| stop.wanted.node.server() < server)
                .max(stops.len().saturating_sub(LEAVES_MAX));
            let stops = stops.split_off(first);
            legs.push(async move { (self.serve(&stops).await, stops) });
        }
        let mut reply = |place: usize, served| replies[place].take().map(|reply| reply.send(served));
        while let Some((served, stops)) = legs.next().await {
            served.into_iter().for_each(|(place, share)| drop(reply(place, Some(share))));
            stops.into_iter().flat_map(|stop| stop.places).for_each(|place| drop(reply(place, None)));
        }
        (0..changes.len()).for_each(|place| drop(reply(place, None)));
    }

    /// The leaves that the cache knows and that nobody else in this process is writing, by server.
    fn stops<'c>(&'c self, changes: &[(TreeRef, Change<'c>)]) -> Vec<Stop<'c>> {
        let routes = self.cluster.cache.routes();
        let leads: Vec<_> = changes.iter().map(|(tree, change)| routes.lead(tree.root, change.key)).collect();
        let mut located: Vec<(NodeRef, usize)> =
            leads.iter().zip(0..).filter_map(|(lead, place)| Some((lead.as_ref()?.leaf, place))).collect();
        located.sort_unstable_by_key(|&(leaf, place)| (leaf.server(), leaf, place));
        let stop = |group: &[(NodeRef, usize)]| {
            let places: SmallVec<_> = group.iter().take(Patch::EDITS_MAX).map(|&(_, place)| place).collect();
            let changes: SmallVec<[Change<'c>; 1]> =
                places.iter().map(|&place: &usize| changes[place].1).collect();
            let wanted = self.wanted(&routes, leads[group[0].1]?, changes.iter().map(|change| change.key))?;
            Some(Stop { places, changes, wanted, _turn: self.cluster.queues.try_turn(group[0].0)? })
        };
        located.chunk_by(|first, second| first.0 == second.0).filter_map(stop).collect()
    }

    /// Serves leaves of one server. A failure before the record serves nobody, and each finds it out alone.
    async fn serve(&self, stops: &[Stop<'_>]) -> Vec<(usize, Result<Share>)> {
        let Some(session) = self.cluster.session(stops[0].wanted.node.server()) else { return Vec::new() };
        let wanted: Vec<_> = stops.iter().map(|stop| &stop.wanted).collect();
        let Ok(held) = self.try_hold_many(&session, &wanted).await else { return Vec::new() };
        let mut plans = Vec::with_capacity(stops.len());
        for (stop, held) in stops.iter().zip(&held) {
            let is_plain = |held: &&Held<'_>| {
                let shape = held.header().shape;
                shape.height == 0 && shape.offer.is_none() && !held.is_wanted_by_a_snapshot()
            };
            let plan = held
                .as_ref()
                .filter(is_plain)
                .and_then(|held| Plan::new(self, held, None, &stop.changes).ok());
            plans.extend(plan.map(|plan| (stop, plan)));
        }
        let (mut served, mut rest) = (Vec::with_capacity(stops.len()), &mut plans[..]);
        while !rest.is_empty() {
            let mut bytes = RECORD_HEADER_BYTES;
            let fitting = rest.iter().take_while(|(_, plan)| {
                bytes += plan.record_bytes_max();
                bytes <= self.geometry().record_bytes_max()
            });
            let (plans, later) = rest.split_at_mut(fitting.count().max(1));
            self.commit_plans(&session, plans, &mut served).await;
            rest = later;
        }
        served
    }

    async fn commit_plans(
        &self,
        session: &Arc<Session>,
        plans: &mut [(&Stop<'_>, Plan<'_>)],
        served: &mut Vec<(usize, Result<Share>)>,
    ) {
        let mut is_logged = [false; LEAVES_MAX];
        let committed = self.commit_visible(session, |record| {
            for ((_, plan), is_logged) in plans.iter_mut().zip(&mut is_logged) {
                *is_logged = !plan.changes_nothing() && plan.write(record);
            }
            is_logged.contains(&true)
        });
        let committed = committed.await;
        if is_logged.iter().filter(|&&is_logged| is_logged).count() > 1 {
            Mark::Convoy.hit();
        }
        for ((stop, plan), is_logged) in plans
            .iter_mut()
            .zip(is_logged)
            .filter(|((_, plan), is_logged)| *is_logged || plan.changes_nothing())
        {
            for (index, &place) in stop.places.iter().enumerate() {
                let share = plan.written.share(index).map(|share| match &committed {
                    Err(error) if is_logged => Err(error.clone()),
                    _ => Ok(share),
                });
                served.extend(share.map(|share| (place, share)));
            }
        }
    }
}
