//! Counts the sequential round trips and disk waits of a transaction, by running it in lockstep.
//!
//! Every completion is held back until no task can make progress, and then all are released together. That is one
//! round: batches that are in flight at the same time cost one round trip of latency. If no task can progress and
//! no completion is held, the transaction is waiting for a disk.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use farleaf::nonblocking::{Client, block_on};
use farleaf::{Durability, Result, Token};
use farleaf_common::{BoxFuture, Channel, Runtime, System};
use farleaf_fabric::{
    Batch, BufferPool, Completion, Dialing, Fabric, FabricError, Link, Posted, Progress, Ticket,
};
use farleaf_testkit::Setup;

/// How often every task is polled in each round. It is more than the number of times that any of them yields.
const POLLS_PER_ROUND: usize = 50;

#[derive(Default)]
struct Lockstep {
    is_on: bool,
    tasks: Vec<BoxFuture<()>>,
    held: BTreeMap<u64, Completion>,
    posted: u64,
    released: u64,
}

/// Wraps the runtime, or a part of the fabric, and puts it under the control of a [`Lockstep`].
struct Stepped<T>(T, Arc<Mutex<Lockstep>>);

impl Runtime for Stepped<Arc<System>> {
    fn spawn_boxed(&self, task: BoxFuture<()>) {
        let mut lockstep = self.1.lock().unwrap();
        if lockstep.is_on { lockstep.tasks.push(task) } else { self.0.spawn_boxed(task) }
    }

    fn now(&self) -> Duration {
        self.0.now()
    }

    fn wall_ms(&self) -> u64 {
        self.0.wall_ms()
    }

    fn sleep(&self, duration: Duration) -> BoxFuture<()> {
        self.0.sleep(duration)
    }

    fn spawn_blocking(&self, job: Box<dyn FnOnce() + Send>) {
        self.0.spawn_blocking(job)
    }

    fn random(&self) -> u64 {
        self.0.random()
    }

    fn jitter(&self) -> u64 {
        self.0.jitter()
    }

    fn pid(&self) -> u32 {
        self.0.pid()
    }

    fn connect(&self, address: &str) -> BoxFuture<Result<Channel>> {
        self.0.connect(address)
    }
}

impl Fabric for Stepped<Arc<dyn Fabric>> {
    fn buffers(&self) -> &BufferPool {
        self.0.buffers()
    }

    fn dial(&self) -> Result<Box<dyn Dialing>, FabricError> {
        Ok(Box::new(Stepped(self.0.dial()?, self.1.clone())))
    }
}

impl Dialing for Stepped<Box<dyn Dialing>> {
    fn offer(&self) -> Vec<u8> {
        self.0.offer()
    }

    fn finish(self: Box<Self>, answer: &[u8], host: &str) -> Result<Box<dyn Link>, FabricError> {
        Ok(Box::new(Stepped(self.0.finish(answer, host)?, self.1)))
    }
}

impl Link for Stepped<Box<dyn Link>> {
    fn post(&self, batch: Batch) -> Posted {
        let mut lockstep = self.1.lock().unwrap();
        match self.0.post(batch) {
            Posted::Done(completion) if lockstep.is_on => {
                let number = lockstep.posted;
                lockstep.posted += 1;
                lockstep.held.insert(number, completion);
                Posted::Pending(Ticket(number))
            }
            posted => posted,
        }
    }

    fn poll(&self, Ticket(number): Ticket, context: &mut Context<'_>) -> Poll<Completion> {
        // Joined futures are polled again only when they are woken.
        context.waker().wake_by_ref();
        let mut lockstep = self.1.lock().unwrap();
        if number < lockstep.released {
            Poll::Ready(lockstep.held.remove(&number).unwrap())
        } else {
            Poll::Pending
        }
    }

    fn abandon(&self, _: Ticket) {}

    fn progress(&self) -> Progress {
        self.0.progress()
    }

    fn close(&self) {
        self.0.close()
    }

    fn is_closed(&self) -> bool {
        self.0.is_closed()
    }
}

/// The rounds and the disk waits of a transfer between two servers, by a client with a warm cache.
fn transfer(durability: Durability) -> (u32, u32) {
    let mut setup = Setup::new(2, durability);
    // With so long a lease, no heartbeat or refresh of the status record is due during the test.
    setup.settings.lease = Duration::from_secs(3600);
    let (cluster, lockstep) = (setup.start(), Arc::<Mutex<Lockstep>>::default());
    let runtime = Arc::new(Stepped(System::start(Token::default()).unwrap(), lockstep.clone()));
    let open_fabric = |kind| {
        Ok(Arc::new(Stepped(farleaf_fabric::open(kind, &Default::default())?, lockstep.clone()))
            as Arc<dyn Fabric>)
    };
    let client = block_on(Client::connect_with(runtime, cluster.options(), open_fabric)).unwrap();
    // Roots go to the servers in turn.
    let buckets = ["x", "y"].map(|name| block_on(client.create_bucket(name)).unwrap());
    let run = async || {
        let mut transaction = client.transaction();
        for bucket in &buckets {
            transaction.get(bucket, "key").await?;
            transaction.put(bucket, "key", "value")?;
        }
        transaction.commit().await
    };
    block_on(run()).unwrap();
    crate::support::eventually("the first run has cleaned up", || {
        block_on(client.check()).unwrap().unfinished == 0
    });
    block_on(client.flush()).unwrap();

    lockstep.lock().unwrap().is_on = true;
    let (mut run, mut tasks, mut rounds, mut waits, mut is_waiting) = (pin!(run()), Vec::new(), 0, 0, false);
    loop {
        for _ in 0..POLLS_PER_ROUND {
            if let Poll::Ready(outcome) = run.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
                outcome.unwrap();
                return (rounds, waits);
            }
            tasks.append(&mut lockstep.lock().unwrap().tasks);
            tasks.retain_mut(|task: &mut BoxFuture<()>| {
                task.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending()
            });
        }
        let mut lockstep = lockstep.lock().unwrap();
        let has_batches = lockstep.released < lockstep.posted;
        lockstep.released = lockstep.posted;
        rounds += u32::from(has_batches);
        waits += u32::from(!has_batches && !is_waiting);
        is_waiting = !has_batches;
        drop(lockstep);
        std::thread::sleep(Duration::from_micros(if has_batches { 0 } else { 100 }));
        assert!(rounds < 100);
    }
}

#[test]
fn a_transfer_takes_six_sequential_round_trips_and_two_disk_waits() {
    assert_eq!(transfer(Durability::None), (6, 0));
    let [sync, buffered] = [Durability::Sync, Durability::Buffered].map(transfer);
    println!("waves and waits: {sync:?} in sync, {buffered:?} in buffered");
    assert!(sync.1 <= 2 && buffered.1 <= 1);
}
