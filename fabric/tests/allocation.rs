//! A warm round trip does not allocate. This needs a global allocator, and so a test binary of its own.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::net::Ipv4Addr;

use farleaf_fabric::{FabricKind, HostOptions, InFlight, Role, Verb, VerbsOptions, block_on};

thread_local!(static ALLOCATIONS: Cell<u64> = const { Cell::new(0) });

struct Counting;

// SAFETY: every call is passed on to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller's promises are passed on.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn a_warm_round_trip_does_not_allocate(kind: FabricKind) {
    let (name, verbs) = (format!("allocation/{}", std::process::id()), VerbsOptions::default());
    let fabric = farleaf_fabric::open(kind, &verbs).unwrap();
    let options = HostOptions { kind, regions: 1, name, bind: (Ipv4Addr::LOCALHOST, 0).into(), verbs };
    let host = farleaf_fabric::host(&options).unwrap();
    host.expose(0..1).unwrap();
    let dialing = fabric.dial().unwrap();
    let (_attachment, answer) = host.admit(&dialing.offer()).unwrap();
    let link = dialing.finish(&answer, "127.0.0.1").unwrap();
    let post = || {
        let mut batch = fabric.buffers().borrow(Role::Leaf).unwrap();
        batch.push(Verb::Write { remote: 0, local: 0, len: 128 });
        batch.push(Verb::Read { remote: 0, local: 128, len: 128 });
        InFlight::post(&*link, batch)
    };
    let [cold, warm] = [(); 2].map(|()| {
        let before = ALLOCATIONS.get();
        for _ in 0..100 {
            block_on(async {
                for pending in [post(), post(), post()] {
                    pending.await.unwrap();
                }
            });
        }
        ALLOCATIONS.get() - before
    });
    assert!(cold > 0);
    assert_eq!(warm, 0);
}

#[test]
fn shm() {
    a_warm_round_trip_does_not_allocate(FabricKind::Shm);
}

#[test]
fn tcp() {
    a_warm_round_trip_does_not_allocate(FabricKind::Tcp);
}

#[test]
#[cfg(feature = "verbs")]
#[ignore = "needs an RDMA device"]
fn verbs() {
    a_warm_round_trip_does_not_allocate(FabricKind::Verbs);
}
