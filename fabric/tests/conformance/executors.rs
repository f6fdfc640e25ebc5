//! Batches are sent and completed however their futures are driven, or not driven.

use std::sync::Arc;
use std::task::Poll;

use farleaf_fabric::{FabricKind, block_on};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use crate::support::{Client, eventually, pair, rounds, word};

crate::on_every_fabric!(
    many_threads_and_tasks_share_links,
    dropped_and_forgotten_futures_are_sent,
    futures_move_between_executors,
    a_future_that_only_yields_does_not_starve_its_link,
);

/// The old values that `count` increments of word 0 returned.
async fn count_up(client: &Client, count: u64) -> Vec<u64> {
    let mut seen = Vec::new();
    for _ in 0..count {
        seen.push(word(&client.increment(0).await.unwrap(), 0));
    }
    seen
}

fn many_threads_and_tasks_share_links(kind: FabricKind) {
    let (host, first) = pair(kind);
    let clients = [Arc::new(first), Arc::new(Client::connect(kind, &*host))];
    let count = rounds(kind, 200);
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).build().unwrap();
    let on_tokio = clients.iter().cycle().take(8).cloned();
    let tasks: Vec<_> =
        on_tokio.map(|client| runtime.spawn(async move { count_up(&client, count).await })).collect();
    let mut seen: Vec<u64> = std::thread::scope(|scope| {
        let clients = &clients;
        let threads = [1, 1, 1, 2, 3, 16].map(|depth| {
            let counters = clients.iter().cycle().take(depth).map(move |client| count_up(client, count));
            scope.spawn(move || block_on(counters.collect::<FuturesUnordered<_>>().concat()))
        });
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    });
    seen.extend(tasks.into_iter().flat_map(|task| block_on(task).unwrap()));
    seen.sort_unstable();
    assert!(seen.into_iter().eq(0..32 * count));
}

fn dropped_and_forgotten_futures_are_sent(kind: FabricKind) {
    let (host, client) = pair(kind);
    let lands = |count| eventually("the increments land", || host.memory().load(0) == count);
    (0..600).for_each(|_| drop(client.increment(0)));
    lands(600);
    block_on(async { drop(client.increment(0)) });
    lands(601);
    let _never_polled = client.increment(0);
    lands(602);
    let _outlives_its_executor = block_on(async { [client.increment(0)] });
    lands(603);
    assert_eq!(block_on(count_up(&client, 1)), [603]);
}

fn futures_move_between_executors(kind: FabricKind) {
    let (_host, client) = pair(kind);
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    let mut counters: FuturesUnordered<_> = (1..=9).map(|count| count_up(&client, count)).collect();
    let mut seen = Vec::new();
    for _ in 0..3 {
        seen.extend(block_on(counters.next()).unwrap());
        seen.extend(runtime.block_on(counters.next()).unwrap());
        seen.extend(block_on(async { block_on(counters.next()) }).unwrap());
    }
    seen.sort_unstable();
    assert!(seen.into_iter().eq(0..45));
}

fn a_future_that_only_yields_does_not_starve_its_link(kind: FabricKind) {
    let (_host, client) = pair(kind);
    let busy = std::future::poll_fn(|cx| {
        cx.waker().wake_by_ref();
        std::thread::yield_now();
        Poll::<()>::Pending
    });
    let counter = std::pin::pin!(count_up(&client, 3));
    let futures_util::future::Either::Left((seen, _)) = block_on(futures_util::future::select(counter, busy))
    else {
        panic!("the busy future never ends");
    };
    assert_eq!(seen, [0, 1, 2]);
}

#[test]
fn a_nested_call_does_not_swallow_the_outer_wake_up() {
    let yield_once = || {
        let mut yielded = false;
        std::future::poll_fn(move |cx| {
            cx.waker().wake_by_ref();
            if std::mem::replace(&mut yielded, true) { Poll::Ready(()) } else { Poll::Pending }
        })
    };
    let mut polls = 0;
    block_on(std::future::poll_fn(|cx| {
        polls += 1;
        if polls == 2 {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        let (sender, receiver) = tokio::sync::oneshot::channel();
        let send = async {
            yield_once().await;
            sender.send(())
        };
        block_on(futures_util::future::join(send, receiver)).1.unwrap();
        Poll::Pending
    }));
    assert_eq!(polls, 2);
}
