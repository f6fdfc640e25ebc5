//! What the conformance tests share: a host and a client in one process, and a way to run a test in a process of its
//! own.

use std::net::Ipv4Addr;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use farleaf_fabric::{
    Attachment, Batch, Fabric, FabricKind, Host, HostOptions, InFlight, Link, LinkError, Role, Verb,
    VerbsOptions, block_on,
};

/// Three regions, under a name that no other test has.
pub fn options(kind: FabricKind) -> HostOptions {
    static HOSTS: AtomicU32 = AtomicU32::new(0);
    let name = format!("test/{}/{}", std::process::id(), HOSTS.fetch_add(1, Ordering::Relaxed));
    HostOptions {
        kind,
        regions: 3,
        name,
        bind: (Ipv4Addr::LOCALHOST, 0).into(),
        verbs: VerbsOptions::default(),
    }
}

/// A host that has exposed region 0.
pub fn start(options: &HostOptions) -> Arc<dyn Host> {
    let host = farleaf_fabric::host(options).unwrap();
    host.expose(0..1).unwrap();
    host
}

pub struct Client {
    pub link: Box<dyn Link>,
    pub fabric: Arc<dyn Fabric>,
    pub attachment: Box<dyn Attachment>,
}

pub fn pair(kind: FabricKind) -> (Arc<dyn Host>, Client) {
    let host = start(&options(kind));
    let client = Client::connect(kind, &*host);
    (host, client)
}

impl Client {
    pub fn connect(kind: FabricKind, host: &dyn Host) -> Self {
        Self::over(farleaf_fabric::open(kind, &VerbsOptions::default()).unwrap(), host)
    }

    pub fn over(fabric: Arc<dyn Fabric>, host: &dyn Host) -> Self {
        let dialing = fabric.dial().unwrap();
        let (attachment, answer) = host.admit(&dialing.offer()).unwrap();
        Self { link: dialing.finish(&answer, "127.0.0.1").unwrap(), fabric, attachment }
    }

    pub fn batch(&self, role: Role, verbs: impl IntoIterator<Item = Verb>) -> Batch {
        let mut batch = self.fabric.buffers().borrow(role).unwrap();
        batch.parts().0.extend(verbs);
        batch
    }

    pub fn post(&self, batch: Batch) -> InFlight<'_> {
        InFlight::post(&*self.link, batch)
    }

    pub fn run(&self, batch: Batch) -> Result<Batch, LinkError> {
        block_on(async { self.post(batch).await })
    }

    /// Posts an increment of the word at `remote`.
    pub fn increment(&self, remote: u64) -> InFlight<'_> {
        self.post(self.batch(Role::Leaf, [Verb::FetchAdd { remote, local: 0, add: 1 }]))
    }

    /// Waits for a batch as a watchdog would: a NIC may never report that its peer has gone.
    pub fn run_watched(&self, batch: Batch) -> Result<Batch, LinkError> {
        let (pending, start) = (self.post(batch), Instant::now());
        eventually("the batch ends", || {
            if start.elapsed() > Duration::from_secs(1) {
                self.link.close();
            }
            let progress = self.link.progress();
            progress.completed == progress.posted
        });
        block_on(pending)
    }
}

pub fn word(batch: &Batch, local: usize) -> u64 {
    u64::from_le_bytes(batch.bytes()[local..][..8].try_into().unwrap())
}

pub fn set_word(batch: &mut Batch, local: usize, value: u64) {
    batch.bytes_mut()[local..][..8].copy_from_slice(&value.to_le_bytes());
}

/// Fewer rounds on `verbs`, which is tested on an emulated CPU.
pub fn rounds(kind: FabricKind, rounds: u64) -> u64 {
    if kind == FabricKind::Verbs { rounds / 10 } else { rounds }
}

pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < Duration::from_secs(60), "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(1));
    }
}

/// The text of the error that `result` must be.
pub fn refusal<T>(result: Result<T, farleaf_fabric::FabricError>) -> String {
    result.err().expect("this must be refused").to_string()
}

const CHILD: &str = "FARLEAF_TEST_CHILD";

/// A command that runs the current test in a process of its own, or None in that process.
pub fn rerun() -> Option<Command> {
    std::env::var_os(CHILD).is_none().then(|| {
        let mut command = Command::new(std::env::current_exe().unwrap());
        let test = std::thread::current().name().unwrap().to_owned();
        command.args(["--include-ignored", "--exact", "--color=never", &test]).env(CHILD, "1");
        command
    })
}

/// Runs the current test again in a process of its own, which `prepare` may set up, and asserts that it passes there.
/// Returns true in that process, and false in the original one.
pub fn runs_in_own_process(prepare: impl FnOnce(&mut Command)) -> bool {
    let Some(mut command) = rerun() else { return true };
    prepare(&mut command);
    let output = command.output().unwrap();
    let text = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && text.contains("1 passed"), "{text}");
    false
}
