//! Setting up RDMA, and failing to.

use std::process::Command;

use farleaf_fabric::FabricKind::{self, Verbs};
use farleaf_fabric::{BufferPool, HostOptions, Role, Verb, VerbsOptions, block_on, rdma};
use rustix::process::{Resource, Rlimit, setrlimit};
use rustix::thread::{CapabilitySet, capabilities, set_capabilities};

use crate::support::{Client, options, pair, refusal, runs_in_own_process, start};

#[test]
fn a_missing_library_is_named() {
    // The loader stops at the first file of that name, and this one is no library.
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("libibverbs.so.1"), "").unwrap();
    if runs_in_own_process(|command| _ = command.env("LD_LIBRARY_PATH", folder.path())) {
        assert!(
            refusal(farleaf_fabric::open(Verbs, &VerbsOptions::default())).contains("cannot load libibverbs")
        );
    }
}

#[test]
fn a_missing_device_is_an_error_with_a_way_out() {
    let mut verbs = VerbsOptions::default();
    verbs.device = Some("no_such_device".into());
    assert!(refusal(farleaf_fabric::open(Verbs, &verbs)).contains("shm or tcp"));
    assert!(refusal(farleaf_fabric::host(&HostOptions { verbs, ..options(Verbs) })).contains("shm or tcp"));
}

#[test]
#[ignore = "needs an RDMA device"]
fn a_low_locked_memory_limit_is_named_with_the_need_and_the_fix() {
    if !runs_in_own_process(|_| {}) {
        return;
    }
    let mut sets = capabilities(None).unwrap();
    sets.effective.remove(CapabilitySet::IPC_LOCK);
    set_capabilities(None, sets).unwrap();
    let limit = |kib: u64| {
        setrlimit(Resource::Memlock, Rlimit { current: Some(kib << 10), maximum: Some(kib << 10) })
    };

    limit(2048).unwrap();
    let text = refusal(farleaf_fabric::host(&options(Verbs)).unwrap().expose(0..1));
    let need_kib: u64 = text.split("at least ").nth(1).unwrap().split(' ').next().unwrap().parse().unwrap();
    assert!(
        text.contains("limit is 2048 KiB") && text.contains("ulimit -l") && need_kib >= 3 << 14,
        "{text}"
    );

    // A client starts within this limit, and its pool grows until it meets it.
    let fabric = farleaf_fabric::open(Verbs, &VerbsOptions::default()).unwrap();
    let batches: Result<Vec<_>, _> = (0..8).map(|_| fabric.buffers().borrow(Role::Bulk)).collect();
    assert!(refusal(batches).contains("limit is 2048 KiB"));
    fabric.buffers().borrow(Role::Bulk).unwrap();

    limit(0).unwrap();
    assert!(refusal(farleaf_fabric::open(Verbs, &VerbsOptions::default())).contains("limit is 0 KiB"));
}

#[test]
#[ignore = "needs an RDMA device"]
fn ends_with_different_mtus_move_large_values() {
    let chosen = rdma::choose(&rdma::ports().unwrap(), &VerbsOptions::default()).unwrap();
    let pinned = |mtu| {
        let mut verbs = VerbsOptions::default();
        (verbs.device, verbs.port) = (Some(chosen.port.device.clone()), Some(chosen.port.number));
        (verbs.gid_index, verbs.mtu) = (Some(chosen.gid.index), Some(mtu));
        verbs
    };
    for (host_mtu, client_mtu) in [(256, 4096), (4096, 512)] {
        let host = start(&HostOptions { verbs: pinned(host_mtu), ..options(Verbs) });
        let client = Client::over(farleaf_fabric::open(Verbs, &pinned(client_mtu)).unwrap(), &*host);
        let len = 16 << 10;
        let there_and_back =
            [Verb::Write { remote: 0, local: 0, len }, Verb::Read { remote: 0, local: len, len }];
        let mut batch = client.batch(Role::Record, there_and_back);
        fastrand::Rng::with_seed(6).fill(batch.bytes_mut());
        let batch = client.run(batch).unwrap();
        assert!(batch.bytes()[..len] == batch.bytes()[len..]);
    }
}

#[test]
#[ignore = "needs an RDMA device"]
fn an_unregistered_buffer_is_refused() {
    let (_host, client) = pair(Verbs);
    let error = client.run(BufferPool::unregistered().borrow(Role::Leaf).unwrap()).unwrap_err();
    assert!(error.cause.contains("this fabric's pool") && !error.maybe_applied);
}

/// Makes every RDMA command of this thread fail with `EIO`, as the kernel does from the start of a NIC reset.
fn fail_rdma_commands() {
    use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_W};
    const RDMA_VERBS_IOCTL: u32 = 0xc018_1b01;
    let step =
        |code: u32, k, skip_if_false| libc::sock_filter { code: code as u16, jt: 0, jf: skip_if_false, k };
    let mut filter = [
        step(BPF_LD | BPF_W | BPF_ABS, std::mem::offset_of!(libc::seccomp_data, nr) as u32, 0),
        step(BPF_JMP | BPF_JEQ, libc::SYS_ioctl as u32, 3),
        step(BPF_LD | BPF_W | BPF_ABS, std::mem::offset_of!(libc::seccomp_data, args) as u32 + 8, 0),
        step(BPF_JMP | BPF_JEQ, RDMA_VERBS_IOCTL, 1),
        step(BPF_RET, libc::SECCOMP_RET_ERRNO | libc::EIO as u32, 0),
        step(BPF_RET, libc::SECCOMP_RET_ALLOW, 0),
    ];
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
    rustix::thread::set_no_new_privs(true).unwrap();
    // SAFETY: the program is valid throughout the call.
    assert_eq!(unsafe { libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &program) }, 0);
}

#[test]
#[ignore = "needs an RDMA device"]
fn a_device_that_fails_every_command_causes_no_panic_and_no_false_fence() {
    if !runs_in_own_process(|_| {}) {
        return;
    }
    let (host, mut client) = pair(Verbs);
    fail_rdma_commands();
    assert!(!client.attachment.try_fence());
    // The queue pair is indeed still running.
    block_on(client.increment(0)).unwrap();
    for trouble in [host.trouble(), client.fabric.trouble(), client.fabric.dial().err()] {
        assert!(trouble.unwrap().to_string().contains("Input/output error"));
    }
    drop((client, host));
}

#[test]
#[ignore = "needs an RDMA device"]
fn a_fenced_queue_pair_is_destroyed_and_a_release_1_client_can_read_the_answer() {
    /// The GID, LID, MTU, queue pair number, first packet number and READ depth.
    type Endpoint = (rdma::Gid, u16, u32, u32, u32, u8);
    type Answer = (u8, FabricKind, Endpoint, u64, Vec<Option<u32>>);
    let host = start(&options(Verbs));
    let dialing = farleaf_fabric::open(Verbs, &VerbsOptions::default()).unwrap().dial().unwrap();
    let mut offer: (u8, FabricKind, Endpoint) = postcard::from_bytes(&dialing.offer()).unwrap();
    offer.2.0.index &= 0xff;
    let (mut attachment, answer) = host.admit(&postcard::to_stdvec(&offer).unwrap()).unwrap();
    let (answer, rest): (Answer, _) = postcard::take_from_bytes(&answer).unwrap();
    assert!(rest.is_empty());

    let number = answer.2.3.to_string();
    let is_listed = || {
        let listed = Command::new("rdma").args(["resource", "show", "qp", "lqpn", &number]).output().unwrap();
        String::from_utf8_lossy(&listed.stdout).contains("type RC")
    };
    assert!(is_listed());
    assert!(attachment.try_fence());
    assert!(!is_listed());
}
