//! Tests that need a process of their own: dying, forking, idling, and doing without huge pages.

use std::io::{self, Read, Write};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use farleaf_fabric::{FabricKind, HostOptions, InFlight, Role, Verb, VerbsOptions, block_on};

use crate::support::{Client, eventually, options, pair, rerun, runs_in_own_process, start, word};

crate::on_every_fabric!(
    a_killed_client_is_fenced,
    a_killed_host_is_noticed_and_replaced,
    a_forked_child_does_not_disturb_its_parent,
    an_idle_host_and_link_never_wake,
    normal_pages_will_do,
);

/// A child that is killed when this is dropped. Messages come back on its standard error.
struct Peer(Child);

impl Peer {
    fn spawn(mut command: Command) -> Self {
        Self(command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap())
    }

    fn send(&mut self, message: &[u8]) {
        send(self.0.stdin.as_mut().unwrap(), message);
    }

    fn receive(&mut self) -> Vec<u8> {
        receive(self.0.stderr.as_mut().unwrap())
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

fn send(mut to: impl Write, message: &[u8]) {
    to.write_all(&[&[message.len().try_into().unwrap()], message].concat()).unwrap();
}

fn receive(mut from: impl Read) -> Vec<u8> {
    let mut len = [0];
    from.read_exact(&mut len).unwrap();
    let mut message = vec![0; len[0].into()];
    from.read_exact(&mut message).unwrap();
    message
}

fn a_killed_client_is_fenced(kind: FabricKind) {
    let Some(command) = rerun() else {
        let fabric = farleaf_fabric::open(kind, &VerbsOptions::default()).unwrap();
        let dialing = fabric.dial().unwrap();
        send(io::stderr(), &dialing.offer());
        let link = dialing.finish(&receive(io::stdin()), "127.0.0.1").unwrap();
        let mut batch = fabric.buffers().borrow(Role::Leaf).unwrap();
        batch.push(Verb::FetchAdd { remote: 0, local: 0, add: 1 });
        block_on(InFlight::post(&*link, batch)).unwrap();
        receive(io::stdin());
        return;
    };
    let host = start(&options(kind));
    let mut client = Peer::spawn(command);
    let (mut attachment, answer) = host.admit(&client.receive()).unwrap();
    client.send(&answer);
    eventually("the client has written", || host.memory().load(0) == 1);
    if kind == FabricKind::Shm {
        assert!(!attachment.try_fence(), "a client that does not run still has its mapping");
    }
    drop(client);
    eventually("the client is fenced", || attachment.try_fence());
}

#[test]
fn a_shm_host_knows_no_pid_for_a_client_outside_its_pid_namespace() {
    let Some(command) = rerun() else {
        let host = start(&options(FabricKind::Shm));
        let (attachment, answer) = host.admit(&receive(io::stdin())).unwrap();
        send(io::stderr(), &answer);
        receive(io::stdin());
        // The listener serves connections one after another, so it is done with the first client once it is done with
        // this one.
        let inside = Client::connect(FabricKind::Shm, &*host);
        eventually("the host knows itself", || inside.attachment.local_pid() == Some(1));
        return send(io::stderr(), format!("{:?}", attachment.local_pid()).as_bytes());
    };
    let mut contained = Command::new("unshare");
    contained.args(["--map-root-user", "--pid", "--kill-child"]).arg(command.get_program());
    contained.args(command.get_args()).envs(command.get_envs().map(|(name, value)| (name, value.unwrap())));
    let mut host = Peer::spawn(contained);
    let dialing = farleaf_fabric::open(FabricKind::Shm, &VerbsOptions::default()).unwrap().dial().unwrap();
    host.send(&dialing.offer());
    let _link = dialing.finish(&host.receive(), "127.0.0.1").unwrap();
    host.send(b"");
    assert_eq!(host.receive(), b"None");
    assert!(host.0.wait().unwrap().success());
}

fn a_killed_host_is_noticed_and_replaced(kind: FabricKind) {
    let options = options(kind);
    let Some(command) = rerun() else {
        let host = start(&HostOptions { name: String::from_utf8(receive(io::stdin())).unwrap(), ..options });
        let (_attachment, answer) = host.admit(&receive(io::stdin())).unwrap();
        send(io::stderr(), &answer);
        receive(io::stdin());
        return;
    };
    let fabric = farleaf_fabric::open(kind, &VerbsOptions::default()).unwrap();
    let dialing = fabric.dial().unwrap();
    let mut host = Peer::spawn(command);
    host.send(options.name.as_bytes());
    host.send(&dialing.offer());
    let link = dialing.finish(&host.receive(), "127.0.0.1").unwrap();
    let post = || {
        let mut batch = fabric.buffers().borrow(Role::Leaf).unwrap();
        batch.push(Verb::FetchAdd { remote: 0, local: 0, add: 1 });
        InFlight::post(&*link, batch)
    };
    block_on(post()).unwrap();
    drop(host);
    if kind == FabricKind::Shm {
        // The mapping still works, there is no successor yet, and no watchdog has looked at the socket.
        assert!(!block_on(post()).unwrap_err().maybe_applied);
    }
    // A queue pair says nothing while idle, and need not say anything later.
    if kind != FabricKind::Verbs {
        eventually("the link notices", || {
            link.progress();
            link.is_closed()
        });
        assert!(!block_on(post()).unwrap_err().maybe_applied);
    }
    let host = start(&options);
    assert_eq!(word(&block_on(Client::over(fabric.clone(), &*host).increment(0)).unwrap(), 0), 0);
}

fn a_forked_child_does_not_disturb_its_parent(kind: FabricKind) {
    if !runs_in_own_process(|_| {}) {
        return;
    }
    let (host, client) = pair(kind);
    let mut batch = client.batch(Role::Leaf, [Verb::Write { remote: 0, local: 0, len: 1024 }]);
    batch.bytes_mut().fill(1);
    host.memory().store(4096, 1);
    // SAFETY: the child takes no lock that another thread can hold, but for the allocator's, which `fork` handles.
    let child = unsafe { libc::fork() };
    if child == 0 {
        let sees_pinned_memory =
            kind == FabricKind::Verbs && (batch.bytes()[0], host.memory().load(4096)) != (0, 0);
        drop(client.link);
        // SAFETY: this ends the child without running the destructors of the parent's test.
        unsafe { libc::_exit(sees_pinned_memory.into()) };
    }
    let mut status = -1;
    // SAFETY: this is our own child, and `status` is a valid place.
    assert_eq!((unsafe { libc::waitpid(child, &mut status, 0) }, status), (child, 0));
    // This is where a link would notice that its socket was shut down.
    client.link.progress();
    batch.bytes_mut().fill(2);
    client.run(batch).unwrap();
    assert_eq!(word(&block_on(client.increment(0)).unwrap(), 0), u64::from_le_bytes([2; 8]));
}

fn an_idle_host_and_link_never_wake(kind: FabricKind) {
    if !runs_in_own_process(|_| {}) {
        return;
    }
    let (host, client) = pair(kind);
    drop(client.increment(0));
    eventually("the background thread has sent it", || host.memory().load(0) == 1);
    // The state of each of the fabric's threads, and how often it has been switched out.
    let threads = || -> Vec<String> {
        let tasks = std::fs::read_dir("/proc/self/task").unwrap().flatten();
        let statuses = tasks.map(|task| std::fs::read_to_string(task.path().join("status")).unwrap());
        let telling = |line: &&str| line.starts_with("State") || line.contains("ctxt_switches");
        let ours = statuses.filter(|status| status.starts_with("Name:\tfarleaf-"));
        ours.map(|status| status.lines().filter(telling).collect()).collect()
    };
    eventually("every thread stays asleep", || {
        let before = threads();
        std::thread::sleep(Duration::from_millis(250));
        !before.is_empty() && before.iter().all(|thread| thread.contains("sleeping")) && before == threads()
    });
}

fn normal_pages_will_do(kind: FabricKind) {
    if runs_in_own_process(|_| {}) {
        rustix::thread::disable_transparent_huge_pages(true).unwrap();
        let (host, client) = pair(kind);
        block_on(client.increment(4 << 20)).unwrap();
        assert_eq!(host.memory().load(4 << 20), 1);
    }
}
