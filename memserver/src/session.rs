//! One client's control connection, from its hello to the clean-up after it.
//!
//! A session ends when its connection closes or falls silent. Then, in this order: fence the client,
//! so that nothing more of it can land; redo its last record; free its locks; drain its ring; take
//! back its leases. A lock is never broken by a timeout alone.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering, fence};
use std::time::Duration;

use farleaf_common::protocol::memserver::*;
use farleaf_common::rpc::{Call, Responder, next_request};
use farleaf_common::{Bug, Channel, Deadline, ErrorKind, Mark, Result};
use farleaf_fabric::Attachment;
use farleaf_layout::{ClientSlot, REGION_BYTES};

use tokio::sync::watch;

use crate::regions::Regions;
use crate::repair;
use crate::shared::Shared;

const ALLOCATIONS_PER_PAGE: usize = 1 << 16;

struct Session {
    shared: Arc<Shared>,
    regions: Arc<Regions>,
    client_slot: ClientSlot,
    /// Cleared before the client slot is freed, so that a request still under way cannot act on its next holder.
    seated: AtomicBool,
}

/// Serves a connection. It may only ask for the status, or open a session.
pub async fn serve(shared: Arc<Shared>, regions: Arc<Regions>, mut channel: Channel) {
    let silence_max = shared.settings.silence_max();
    while let Some(Some((request, to))) = shared.runtime.within(silence_max, next_request(&mut channel)).await
    {
        match request {
            Request::GetStatus(_) => {
                // A server in trouble still has figures.
                let _ = shared.runtime.within(shared.settings.heartbeat_interval(), shared.flush()).await;
                to.send::<GetStatus>(Ok(shared.status()));
            }
            Request::Hello(hello) => return attend(shared, regions, channel, hello, to).await,
            _ => to.fail(ErrorKind::InvalidInput.because("this request needs a session")),
        }
    }
}

async fn attend(
    shared: Arc<Shared>,
    regions: Arc<Regions>,
    mut channel: Channel,
    hello: Hello,
    to: Responder,
) {
    let mut evictions = shared.evictions.subscribe();
    let previous = hello.previous.and_then(|previous| shared.state.lock().unrepaired.get(&previous).cloned());
    if let Some(previous) = previous {
        previous.send_replace(());
        // Only shared memory can be slow to fence, and there a batch is whole before its outcome is told.
        shared.runtime.within(shared.settings.lease / 2, previous.closed()).await;
    }
    let (welcome, mut attachment) = match admit(&shared, &hello).await {
        Ok(admitted) => admitted,
        Err(error) => return to.fail(error),
    };
    let session = Arc::new(Session {
        shared,
        regions,
        client_slot: welcome.client_slot,
        seated: AtomicBool::new(true),
    });
    let (id, (replace, mut replaced)) = (welcome.session, watch::channel(()));
    session.shared.state.lock().unrepaired.insert(id, replace);
    to.send::<Hello>(Ok(welcome));
    let said_goodbye = tokio::select! {
        biased;
        _ = evictions.changed() => false,
        _ = replaced.changed() => false,
        said_goodbye = session.converse(&mut channel, &*attachment, hello.pid) => said_goodbye,
    };
    drop(channel);
    session.repair(&mut *attachment).await;
    session.shared.state.lock().unrepaired.remove(&id);
    drop(replaced);
    session.leave(said_goodbye).await;
}

async fn admit(shared: &Arc<Shared>, hello: &Hello) -> Result<(Welcome, Box<dyn Attachment>)> {
    let Shared { server, map, .. } = **shared;
    if (hello.cluster, hello.server) != (shared.cluster, server) {
        return Err(
            ErrorKind::Unavailable.because(format_args!("{} is no longer at this address", hello.server))
        );
    }
    let nonce = shared.runtime.random();
    let mut welcome = {
        let mut state = shared.state.lock();
        state.refusal.clone().map_or(Ok(()), Err)?;
        let (client_slot, position) =
            state.rings.assign_slot(shared.memory(), nonce, hello.pid).ok_or_else(|| {
                ErrorKind::Unavailable.because(format_args!(
                    "{server} has {} clients already; raise its --max-clients",
                    map.client_slots
                ))
            })?;
        state.sessions_opened += 1;
        let session = SessionId { incarnation: shared.incarnation, number: state.sessions_opened };
        state.seated.insert(client_slot, session);
        let (floor, read_only, usage) = (state.rings.floor(), state.read_only(), shared.usage(&state));
        Welcome { session, client_slot, nonce, position, floor, map, answer: Vec::new(), read_only, usage }
    };
    shared.log_wanted.notify_one();
    let (host, offer, ring) =
        (shared.host.clone(), hello.offer.clone(), (map.ring(welcome.client_slot) / REGION_BYTES) as usize);
    match shared.runtime.unblock(move || host.expose(ring..ring + 1).and_then(|()| host.admit(&offer))).await
    {
        Ok((attachment, answer)) => {
            welcome.answer = answer;
            Ok((welcome, attachment))
        }
        Err(error) => {
            let mut state = shared.state.lock();
            state.rings.try_free_slot(shared.memory(), welcome.client_slot);
            state.seated.remove(&welcome.client_slot);
            Err(error.kind().because(format_args!("{server} cannot admit this client: {error}")))
        }
    }
}

impl Session {
    /// Answers requests until the session ends. True if the client said goodbye.
    async fn converse(
        self: &Arc<Self>,
        channel: &mut Channel,
        attachment: &dyn Attachment,
        own_pid: u32,
    ) -> bool {
        let (shared, mut local_pid) = (&self.shared, None);
        while !shared.state.lock().rejected.contains(&self.client_slot) {
            let next = shared.runtime.within(shared.settings.silence_max(), next_request(channel)).await;
            // The fabric learns this only when the client has connected to it, which is after the welcome.
            local_pid = local_pid.or_else(|| {
                let pid = attachment.local_pid()?;
                shared.state.lock().rings.set_local_pid(shared.memory(), self.client_slot, pid);
                Some(pid)
            });
            match next {
                Some(Some((Request::Goodbye(_), to))) => {
                    to.send::<Goodbye>(Ok(()));
                    return true;
                }
                Some(Some((request, to))) => self.answer(request, to),
                Some(None) => break,
                None => {
                    Mark::LeaseExpired.hit();
                    tracing::warn!(
                        pid = local_pid.unwrap_or(own_pid),
                        own_pid,
                        "a client has fallen silent, and will be fenced"
                    );
                    break;
                }
            }
        }
        false
    }

    fn answer(self: &Arc<Self>, request: Request, to: Responder) {
        let (shared, client_slot, this) = (&self.shared, self.client_slot, self.clone());
        match request {
            Request::Heartbeat(heartbeat) => to.send::<Heartbeat>(Ok(self.pulse(&heartbeat))),
            Request::SweepDone(SweepDone { finished }) => {
                self.end_sweep(finished);
                to.send::<SweepDone>(Ok(()));
            }
            Request::Flush(_) => self.later::<Flush>(to, async move {
                this.shared.flush().await?;
                let state = this.shared.state.lock();
                if state.rejected.contains(&client_slot) {
                    return Err(ErrorKind::Storage.because(format_args!(
                        "{} has rejected an invalid log record of this client",
                        this.shared.server
                    )));
                }
                Ok(state.rings.frontier(client_slot))
            }),
            Request::Lease(lease) => self.later::<Lease>(to, async move {
                let ranges = this.regions.lease(client_slot, &lease, || this.is_seated()).await?;
                Ok(Leased { ranges, usage: this.shared.usage(&this.shared.state.lock()) })
            }),
            Request::GiveBack(GiveBack(ranges)) => self.later::<GiveBack>(to, async move {
                // What the client wrote there must be in the log before what the next holder writes.
                this.shared.flush().await?;
                let space = &mut this.shared.state.lock().space;
                ranges
                    .into_iter()
                    .filter(|_| this.is_seated())
                    .for_each(|range| space.give_back(client_slot, range));
                Ok(())
            }),
            Request::ListAllocations(ListAllocations { from, tree }) => {
                self.later::<ListAllocations>(to, async move {
                    this.shared.flush().await?;
                    Ok(this
                        .shared
                        .state
                        .lock()
                        .space
                        .allocations(from, tree)
                        .take(ALLOCATIONS_PER_PAGE)
                        .collect())
                })
            }
            Request::ReturnEmptyRegions(_) => self.later::<ReturnEmptyRegions>(to, async move {
                this.shared.flush().await?;
                this.regions.tidy().await
            }),
            Request::WaitForLocks(_) => {
                self.later::<WaitForLocks>(to, async move { this.outwait_locks().await })
            }
            Request::PrepareSnapshot(PrepareSnapshot(epoch)) => {
                self.later::<PrepareSnapshot>(to, async move { this.prepare_snapshot(epoch).await });
            }
            Request::OpenSnapshot(OpenSnapshot(epoch)) => {
                to.send::<OpenSnapshot>(shared.change_snapshots(&mut shared.state.lock(), |snapshots| {
                    snapshots.open(epoch, client_slot)
                }));
            }
            Request::CloseSnapshot(CloseSnapshot(epoch)) => {
                shared.change_snapshots(&mut shared.state.lock(), |snapshots| snapshots.close(epoch));
                to.send::<CloseSnapshot>(Ok(()));
            }
            Request::Hello(_) | Request::GetStatus(_) | Request::Goodbye(_) => {
                to.fail(ErrorKind::InvalidInput.because("this request cannot be made inside a session"));
            }
        }
    }

    /// Replies from another task, so that heartbeats are heard meanwhile.
    fn later<C: Call>(&self, to: Responder, reply: impl Future<Output = Result<C::Reply>> + Send + 'static) {
        self.shared.runtime.spawn(async move { to.send::<C>(reply.await) });
    }

    fn is_seated(&self) -> bool {
        self.seated.load(Ordering::SeqCst)
    }

    fn pulse(&self, heartbeat: &Heartbeat) -> HeartbeatReply {
        let mut state = self.shared.state.lock();
        let sweep = &mut state.sweep;
        sweep.due |= heartbeat.wants_sweep;
        let chosen = heartbeat.can_sweep
            && sweep.due
            && sweep.sweeper.is_none()
            && self.shared.runtime.now() >= sweep.not_before;
        if chosen {
            (sweep.due, sweep.sweeper) = (false, Some(self.client_slot));
        }
        let expire =
            heartbeat.can_sweep && *sweep.expirer.get_or_insert(self.client_slot) == self.client_slot;
        HeartbeatReply {
            expire,
            usage: self.shared.usage(&state),
            frontier: state.rings.frontier(self.client_slot),
            read_only: state.read_only(),
            sweep: chosen,
        }
    }

    fn end_sweep(&self, finished: bool) {
        let sweep = &mut self.shared.state.lock().sweep;
        if sweep.sweeper.take_if(|sweeper| *sweeper == self.client_slot).is_some() {
            sweep.due |= !finished;
            // A sweep reads every tree, so clients that keep dying must not keep one running.
            sweep.not_before = self.shared.runtime.now() + self.shared.settings.lease;
        }
    }

    /// Ends once writers are held back and the last of them has landed. A write that landed later could be
    /// ordered after one from beyond the cut, by a reader that saw the one and not yet the other.
    async fn prepare_snapshot(&self, epoch: u64) -> Result<()> {
        // A writer that is stuck already is to stop this snapshot, and not all other writers.
        self.outwait_locks().await?;
        let shared = self.shared.clone();
        shared.change_snapshots(&mut shared.state.lock(), |snapshots| {
            snapshots.prepare(epoch, self.client_slot)
        })?;
        self.shared.runtime.spawn(async move {
            shared.runtime.sleep(shared.settings.lease / 5).await;
            shared.change_snapshots(&mut shared.state.lock(), |snapshots| snapshots.stop_preparing(epoch));
        });
        self.outwait_locks().await
    }

    /// Waits until every lock that is held now has been released.
    async fn outwait_locks(&self) -> Result<()> {
        let shared = &self.shared;
        // A writer locks and then reads the epoch; this thread wrote the epoch and now reads the locks.
        fence(Ordering::SeqCst);
        let regions = shared.state.lock().space.regions();
        let deadline = Deadline::new(shared.settings.lease);
        for (word, token) in repair::held_locks(shared.memory(), &shared.map, &regions) {
            while shared.memory().load(word) == token.word() {
                if !deadline.pause(&*shared.runtime).await {
                    return Err(
                        ErrorKind::Unavailable.because("a stalled writer has held a lock for a whole lease")
                    );
                }
            }
        }
        Ok(())
    }

    async fn repair(&self, attachment: &mut dyn Attachment) {
        let (shared, client_slot) = (&self.shared, self.client_slot);
        self.end_sweep(false);
        shared.state.lock().sweep.expirer.take_if(|expirer| *expirer == client_slot);
        shared.change_snapshots(&mut shared.state.lock(), |snapshots| snapshots.close_all(client_slot));

        // On shared memory this lasts for as long as the process is frozen, and its ring is drained meanwhile.
        let patience = Deadline::new(Duration::MAX);
        while !Bug::BreakLockUnfenced.is_on() && !attachment.try_fence() {
            patience.pause(&*shared.runtime).await;
        }
        let last = shared.state.lock().rings.last_record(shared.memory(), client_slot);
        repair::redo(shared.memory(), &shared.map, &last);
        // A NIC's failed CAS may write the old word back over this CPU's store, so look again.
        while repair::unlock_all(shared.memory(), &shared.map, client_slot) {
            shared.runtime.sleep(Duration::from_millis(1)).await;
        }
    }

    async fn leave(&self, said_goodbye: bool) {
        let (shared, patience) = (&self.shared, Deadline::new(Duration::MAX));
        self.seated.store(false, Ordering::SeqCst);
        while !self.try_leave(said_goodbye) {
            if shared.flush().await.is_err() {
                patience.pause(&*shared.runtime).await;
            }
        }
        if Bug::BreakLockUnfenced.is_on() {
            shared.runtime.sleep(shared.settings.lease * 4).await;
        }
    }

    fn try_leave(&self, said_goodbye: bool) -> bool {
        let mut state = self.shared.state.lock();
        let left = state.rings.try_free_slot(self.shared.memory(), self.client_slot);
        if left {
            state.space.give_back_all(self.client_slot);
            state.seated.remove(&self.client_slot);
            self.shared.report_wanted.notify_one();
            state.rejected.remove(&self.client_slot);
            state.sweep.due |= !said_goodbye;
        }
        left
    }
}
