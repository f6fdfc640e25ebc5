//! What only `shm` has: views, a control page, and clients that cannot be cut off.

use farleaf_fabric::FabricKind::{Shm, Tcp};
use farleaf_fabric::{REGION_BYTES, block_on};

use crate::support::{Client, eventually, options, pair, start, word};

#[test]
fn tcp_clients_share_the_memory() {
    let (host, near) = pair(Shm);
    let far = Client::connect(Tcp, &*host);
    block_on(near.increment(0)).unwrap();
    assert_eq!(word(&block_on(far.increment(0)).unwrap(), 0), 1);
    assert_eq!(host.verbs_executed(), 1);
    assert!(far.link.view(0, 8).is_none());
}

#[test]
fn a_new_host_shuts_out_the_clients_of_one_that_never_cleaned_up() {
    let options = options(Shm);
    let crashed = start(&options);
    let stale = Client::connect(Shm, &*crashed);
    let (_unrelated_host, unrelated) = pair(Shm);
    block_on(stale.increment(0)).unwrap();
    let restarted = start(&options);
    assert!(!block_on(stale.increment(0)).unwrap_err().maybe_applied);
    assert_eq!(crashed.memory().load(0), 1);
    drop(crashed);
    block_on(Client::connect(Shm, &*restarted).increment(0)).unwrap();
    block_on(unrelated.increment(0)).unwrap();
}

#[test]
fn the_control_page_is_private_and_goes_with_its_host() {
    use std::os::unix::fs::PermissionsExt;
    let options = options(Shm);
    let family = format!("{:016x}", twox_hash::XxHash3_64::oneshot(options.name.as_bytes()));
    let modes = || -> Vec<u32> {
        let files = std::fs::read_dir("/dev/shm").unwrap().flatten();
        let pages = files.filter(|file| file.file_name().to_string_lossy().contains(&family));
        pages.map(|page| page.metadata().unwrap().permissions().mode() & 0o777).collect()
    };
    let host = start(&options);
    let _client = Client::connect(Shm, &*host);
    assert_eq!(modes(), [0o600]);
    drop(host);
    assert_eq!(modes(), [0; 0]);
}

#[test]
fn a_client_is_not_fenced_while_it_could_still_write() {
    let (host, mut client) = pair(Shm);
    let mut space = client.link.view_mut(8, 3).unwrap();
    assert!(!client.attachment.try_fence());
    assert!(client.link.is_closed());
    assert!(client.link.view_mut(16, 8).is_none());
    drop(client.link);
    assert!(!client.attachment.try_fence());
    space.copy_from_slice(&[1, 2, 3]);
    drop(space);
    eventually("the client is fenced", || client.attachment.try_fence());
    assert_eq!(host.memory().load(8), 0x030201);
}

#[test]
fn a_view_is_bounded_and_outlives_link_and_host() {
    let (host, mut client) = pair(Shm);
    host.memory().write(64, b"an object, kept.");
    for (offset, len) in [(REGION_BYTES - 1, 2), (3 * REGION_BYTES, 1), (u64::MAX, 2), (1, usize::MAX)] {
        assert!(client.link.view(offset, len).is_none() && client.link.view_mut(offset, len).is_none());
    }
    let view = client.link.view(67, 6).unwrap();
    drop(client.link);
    eventually("the client is fenced", || client.attachment.try_fence());
    drop(host);
    assert_eq!(&*view, b"object");
}

#[test]
fn discarding_frees_the_pages() {
    for kind in [Shm, Tcp] {
        let host = start(&options(kind));
        [0, REGION_BYTES].into_iter().for_each(|offset| host.memory().store(offset, 1));
        host.discard(1);
        assert_eq!([0, REGION_BYTES].map(|offset| host.memory().load(offset)), [1, 0]);
    }
}
