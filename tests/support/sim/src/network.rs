//! Simulated control connections. As over TCP, frames arrive in order, but they may be delayed, and a connection
//! may break.

use std::cell::RefCell;
use std::collections::BTreeMap;

use farleaf_common::{Channel, ErrorKind, Result};
use tokio::sync::mpsc;

use crate::cluster::COORDINATOR;
use crate::races;
use crate::world::clock::{MICRO, MILLI};
use crate::world::executor::{sleep, sleep_until, spawn};
use crate::world::fault_rates::delay;
use crate::world::process::{Partition, Plane, Process, partition_between};

type Listeners = BTreeMap<String, (Process, mpsc::UnboundedSender<Channel>)>;

thread_local!(static LISTENERS: RefCell<Listeners> = const { RefCell::new(BTreeMap::new()) });

pub fn clear() {
    drop(LISTENERS.take());
}

/// Hands `serve` every connection to `address`, for as long as the process lives.
pub fn listen(process: Process, address: &str, serve: impl Fn(Channel) + 'static) {
    let (backlog, mut arrivals) = mpsc::unbounded_channel();
    drop(LISTENERS.with_borrow_mut(|listeners| listeners.insert(address.to_owned(), (process, backlog))));
    spawn(process, async move {
        while let Some(channel) = arrivals.recv().await {
            serve(channel);
        }
    });
}

pub async fn connect(from: Process, address: String) -> Result<Channel> {
    sleep(delay(30 * MICRO)).await;
    let listener = LISTENERS.with_borrow(|listeners| listeners.get(&address).cloned());
    let Some((to, backlog)) = listener.filter(|(to, _)| to.is_alive()) else {
        return Err(ErrorKind::Unavailable.because("connection refused"));
    };
    if partition_between(from, to, Plane::Control).is_some() {
        sleep(delay(MILLI)).await;
        return Err(ErrorKind::Unavailable.because("no answer"));
    }
    let ((outgoing, far_incoming), (far_outgoing, incoming)) =
        (wire(from, to, address != COORDINATOR), wire(to, from, false));
    let _ = backlog.send(Channel { outgoing: far_outgoing, incoming: far_incoming });
    Ok(Channel { outgoing, incoming })
}

/// One direction of a connection.
fn wire(
    from: Process,
    to: Process,
    carries_memserver_requests: bool,
) -> (mpsc::UnboundedSender<Vec<u8>>, mpsc::Receiver<Vec<u8>>) {
    let ((outgoing, mut sent), (delivered, incoming)) =
        (mpsc::unbounded_channel::<Vec<u8>>(), mpsc::channel(16));
    spawn(Process::WORLD, async move {
        // A killed process runs no destructors, so what the simulator's clean-up makes it send is discarded.
        while let Some(frame) = sent.recv().await.filter(|_| from.is_alive()) {
            if !travel(from, to).await {
                return;
            }
            if carries_memserver_requests {
                races::observe_request(to, &frame);
            }
            let _ = delivered.send(frame).await;
        }
        // The kernel closes the connections of a killed process, but a host that loses power just falls silent.
        if from.has_lost_power() {
            delivered.closed().await;
        } else {
            travel(from, to).await;
        }
    });
    (outgoing, incoming)
}

/// Waits for one trip from `from` to `to`. Returns false if the connection breaks on the way.
async fn travel(from: Process, to: Process) -> bool {
    sleep(delay(8 * MICRO)).await;
    loop {
        match partition_between(from, to, Plane::Control) {
            Some(Partition { breaks: false, until, .. }) => sleep_until(until).await,
            partition => return partition.is_none(),
        }
    }
}
