//! Control connections: frames in order, late or never, as over TCP.

use std::cell::RefCell;
use std::collections::BTreeMap;

use farleaf_common::{Channel, ErrorKind, Result};
use tokio::sync::mpsc;

use crate::cluster::COORDINATOR;
use crate::races;
use crate::world::clock::{MICRO, MILLI};
use crate::world::executor::{sleep, sleep_until, spawn};
use crate::world::process::{Cut, Plane, Process, cut_between};
use crate::world::weather::delay;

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
    if cut_between(from, to, Plane::Control).is_some() {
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
    let ((outgoing, mut sent), (delivered, incoming)) = (mpsc::unbounded_channel(), mpsc::channel(16));
    spawn(Process::WORLD, async move {
        // What the destructors of a dead process send is not sent.
        while let Some(frame) = sent.recv().await.filter(|_| from.is_alive()) {
            if !travel(from, to).await {
                return;
            }
            if carries_memserver_requests {
                races::observe_request(to, &frame);
            }
            let _ = delivered.send(frame).await;
        }
        if from.has_lost_power() {
            delivered.closed().await;
        } else {
            travel(from, to).await;
        }
    });
    (outgoing, incoming)
}

/// False if the connection breaks on the way.
async fn travel(from: Process, to: Process) -> bool {
    sleep(delay(8 * MICRO)).await;
    loop {
        match cut_between(from, to, Plane::Control) {
            Some(Cut { breaks: false, until, .. }) => sleep_until(until).await,
            cut => return cut.is_none(),
        }
    }
}
