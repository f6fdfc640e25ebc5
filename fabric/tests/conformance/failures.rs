//! Bad verbs, closing, fencing and restarts.

use farleaf_fabric::{FabricKind, REGION_BYTES, Role, Verb, VerbsOptions, block_on};

use crate::support::{Client, eventually, options, pair, refusal, start, word};

crate::on_every_fabric!(
    a_bad_verb_fails_its_whole_batch_and_the_link,
    closing_fails_what_is_pending_and_what_comes_later,
    nothing_lands_after_a_fence,
    a_client_that_never_finished_dialing_is_fenced,
    a_restarted_host_is_reached_again_and_the_old_one_is_not,
);

const INCREMENT: Verb = Verb::FetchAdd { remote: 0, local: 0, add: 1 };

fn a_bad_verb_fails_its_whole_batch_and_the_link(kind: FabricKind) {
    let (host, first) = pair(kind);
    host.expose(0..2).unwrap();
    for (verb, cause) in [
        (Verb::Read { remote: 4, local: 0, len: 8 }, "multiple of 8"),
        (Verb::Write { remote: 0, local: 0, len: 12 }, "multiple of 8"),
        (Verb::FetchAdd { remote: 0, local: 1, add: 1 }, "multiple of 8"),
        (Verb::Read { remote: 0, local: 8, len: Role::Leaf.bytes() }, "end of its buffer"),
        (Verb::Read { remote: 0, local: usize::MAX - 7, len: 16 }, "end of its buffer"),
        (Verb::Write { remote: REGION_BYTES - 8, local: 0, len: 16 }, "region boundary"),
        (Verb::Read { remote: 2 * REGION_BYTES, local: 0, len: 8 }, "exposed"),
        (Verb::CompareSwap { remote: u64::MAX - 7, local: 0, expected: 0, new: 1 }, "exposed"),
    ] {
        let client = Client::over(first.fabric.clone(), &*host);
        let error = client.run(client.batch(Role::Leaf, [INCREMENT, verb])).unwrap_err();
        assert!(error.cause.contains(cause) && !error.maybe_applied, "{verb:?}: {error:?}");
        assert!(client.link.is_closed());
    }
    assert_eq!(word(&block_on(first.increment(0)).unwrap(), 0), 0);
}

fn closing_fails_what_is_pending_and_what_comes_later(kind: FabricKind) {
    let (host, mut client) = pair(kind);
    let outcomes = block_on(async {
        let pending: Vec<_> = (0..400).map(|_| client.increment(0)).collect();
        client.link.progress();
        let unsent = client.increment(0);
        client.link.close();
        client.link.close();
        futures_util::future::join_all(pending.into_iter().chain([unsent])).await
    });
    assert!(outcomes.is_sorted_by_key(Result::is_err));
    assert_eq!(
        outcomes[400].as_ref().err().map(|error| error.maybe_applied),
        (kind != FabricKind::Shm).then_some(false)
    );
    assert!(!block_on(client.increment(0)).unwrap_err().maybe_applied);
    let progress = client.link.progress();
    assert!(client.link.is_closed() && progress.completed == progress.posted);

    eventually("the client is fenced", || client.attachment.try_fence());
    let certain = outcomes.iter().filter(|outcome| outcome.is_ok()).count();
    let possible =
        outcomes.iter().filter(|outcome| outcome.as_ref().err().is_none_or(|error| error.maybe_applied));
    assert!((certain..=possible.count()).contains(&(host.memory().load(0) as usize)));
}

fn nothing_lands_after_a_fence(kind: FabricKind) {
    let (host, mut client) = pair(kind);
    let bystander = Client::connect(kind, &*host);
    let Client { link, fabric, attachment } = &mut client;
    std::thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| {
                let post = || {
                    let mut batch = fabric.buffers().borrow(Role::Leaf).unwrap();
                    batch.parts().0.extend([INCREMENT; 50]);
                    farleaf_fabric::InFlight::post(&**link, batch)
                };
                while block_on(async { post().await }).is_ok() {}
            });
        }
        eventually("the writers are under way", || host.memory().load(0) > 500);
        eventually("the client is fenced", || attachment.try_fence());
        let at_fence = host.memory().load(0);
        // On verbs no error need come, so the writers' last batches get some time and then a watchdog.
        std::thread::sleep(std::time::Duration::from_millis(200));
        link.close();
        assert_eq!(word(&block_on(bystander.increment(0)).unwrap(), 0), at_fence);
    });
    assert!(client.attachment.try_fence());
}

fn a_client_that_never_finished_dialing_is_fenced(kind: FabricKind) {
    let host = start(&options(kind));
    let fabric = farleaf_fabric::open(kind, &VerbsOptions::default()).unwrap();
    let dialing = fabric.dial().unwrap();
    let (mut attachment, answer) = host.admit(&dialing.offer()).unwrap();
    assert!(attachment.try_fence());
    let text = refusal(dialing.finish(&answer, "127.0.0.1"));
    // A queue pair connects without a word to its peer, so on verbs it takes the probe to notice.
    if kind == FabricKind::Verbs {
        assert!(text.contains("a READ") && text.matches(" port 1 (GID ").count() == 2, "{text}");
    }
}

fn a_restarted_host_is_reached_again_and_the_old_one_is_not(kind: FabricKind) {
    let options = options(kind);
    let host = start(&options);
    let old = Client::connect(kind, &*host);
    block_on(old.increment(0)).unwrap();
    drop(host);
    let host = start(&options);
    assert!(old.run_watched(old.batch(Role::Leaf, [INCREMENT])).is_err());
    assert!(old.link.is_closed());
    let new = Client::over(old.fabric.clone(), &*host);
    assert_eq!(word(&block_on(new.increment(0)).unwrap(), 0), 0);
}
