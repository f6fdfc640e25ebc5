//! A client process, the *victim*, is killed or frozen at each step of a write. Other clients must be able to go on.
//!
//! How long they had to wait is printed. The assertions do not depend on timing, so they hold on a loaded machine.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use farleaf::{Client, Durability, ErrorKind, FabricKind};
use farleaf_common::Mark;
use farleaf_testkit::{Child, Role, Spawned, eventually};

use crate::breakpoint::{LATE_BATCH_FAILED, LATE_WRITES};
use crate::child::{self, Work};
use crate::support::*;

farleaf_testkit::on!([shm, tcp, verbs]: killed_at_each_step);
farleaf_testkit::on!([tcp, verbs]: frozen_at_each_step_and_its_late_writes_never_land);

/// An ascending load leaves this many in each leaf, with no room for another.
const KEYS_PER_LEAF: usize = 7;
const VALUE_BYTES: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Write {
    Overwrite,
    LargeValue,
    Split,
}

/// Full leaves, all on one server. Each victim gets one of its own.
struct Fixture {
    client: Client,
    cluster: Spawned,
    model: Model,
    leaves: std::ops::Range<usize>,
}

/// The key that a victim writes, the keys at both ends of its leaf, and the value that it writes.
struct Target {
    key: Vec<u8>,
    neighbours: [Vec<u8>; 2],
    value: Vec<u8>,
}

impl Fixture {
    fn new(fabric: FabricKind, lease: &str, leaves: usize) -> Self {
        let setup = setup().servers(1).on(fabric).durability(Durability::Buffered);
        let cluster = setup.coordinator_flag("--lease", lease).memserver_flag("--max-clients", 64).start();
        let mut options = cluster.options();
        options.sweeps = false;
        let client = Client::connect(options).unwrap();
        let model: Model =
            (0..leaves * KEYS_PER_LEAF).map(|index| (key(index), bytes(index, VALUE_BYTES))).collect();
        model.iter().for_each(|(key, value)| client.put(key, value).unwrap());
        Self { client, cluster, model, leaves: 0..leaves }
    }

    /// Starts a victim that stops after `steps` steps of a write. If the write has fewer, the result is its
    /// output instead.
    fn victim(&mut self, write: Write, steps: usize) -> (Target, Result<Child, String>) {
        let first = self.leaves.next().expect("there is a leaf for each step") * KEYS_PER_LEAF;
        let written = [&key(first + 3)[..], if write == Write::Split { b"+" } else { b"" }].concat();
        let value_bytes = if write == Write::LargeValue { 5000 } else { VALUE_BYTES };
        let victim =
            child::stopped_after(&self.cluster, Work::Put { key: written.clone(), value_bytes }, steps);
        let neighbours = [key(first), key(first + KEYS_PER_LEAF - 1)];
        (Target { key: written, neighbours, value: bytes(usize::MAX, value_bytes) }, victim)
    }

    fn put(&mut self, key: &[u8]) {
        let value = bytes(self.model.len(), 100);
        self.client.put(key, &value).unwrap();
        self.model.insert(key.to_vec(), value);
    }

    /// Whether the victim's write happened. It must have as a whole, or not at all.
    fn learn_outcome(&mut self, target: Target) -> bool {
        let found = self.client.get(&target.key).unwrap();
        let happened = found.as_ref() == Some(&target.value);
        assert!(happened || found.as_ref() == self.model.get(&target.key));
        self.model.extend(happened.then_some((target.key, target.value)));
        happened
    }

    /// Kills one victim after each number of steps, until one finishes its write. Returns what that one
    /// printed.
    fn kill_at_each_step(&mut self, write: Write, stride: usize) -> String {
        let (mut outcomes, mut longest) = (BTreeSet::new(), Duration::ZERO);
        for steps in (0..).step_by(stride) {
            let (target, victim) = self.victim(write, steps);
            let (killed, finished) = (Instant::now(), victim.map(|mut victim| victim.kill()).err());
            target.neighbours.iter().for_each(|key| self.put(key));
            longest = longest.max(killed.elapsed());
            let happened = self.learn_outcome(target);
            if let Some(output) = finished {
                println!("{write:?}: {steps} steps; after a kill, others waited at most {longest:?}");
                assert!(happened && (stride > 1 || outcomes.len() == 2), "some were finished by the server");
                return output;
            }
            outcomes.insert(happened);
        }
        unreachable!()
    }

    /// Memory and the log must agree on what the victims did.
    fn assert_whole_before_and_after_a_restart(&mut self) {
        assert_holds(&self.client, &self.model);
        assert_sound(&self.client);
        self.client.flush().unwrap();
        self.cluster.restart_all();
        let client = connect(&self.cluster);
        assert_holds(&client, &self.model);
        assert_sound(&client);
    }
}

/// The lease is far longer than the client's timeout, so no put that succeeds has waited for it.
fn killed_at_each_step(fabric: FabricKind) {
    let (stride, leaves) = if fabric == FabricKind::Verbs { (7, 60) } else { (1, 300) };
    let mut fixture = Fixture::new(fabric, "1000s", leaves);
    fixture.kill_at_each_step(Write::Overwrite, stride.min(2));
    fixture.kill_at_each_step(Write::LargeValue, stride);
    assert!(fixture.kill_at_each_step(Write::Split, stride).contains(&child::took(Mark::Split)));
    // An empty server gets every new leaf.
    fixture.cluster.add_memserver();
    assert!(fixture.kill_at_each_step(Write::Split, stride).contains(&child::took(Mark::CrossSplit)));
    fixture.assert_whole_before_and_after_a_restart();
}

#[test]
fn the_background_sweep_frees_what_killed_clients_leak() {
    let mut fixture = Fixture::new(FabricKind::Shm, "5s", 100);
    fixture.cluster.add_memserver();
    for steps in (0..).step_by(2) {
        let (target, victim) = fixture.victim(Write::Split, steps);
        victim.expect("some step leaves a sibling that nothing points to").kill();
        fixture.put(&target.key);
        if assert_sound(&fixture.client).strays > 0 {
            break;
        }
    }
    let (with_stray, sweeper) = (used_bytes(&fixture.client), connect(&fixture.cluster));
    until("the sweep", || used_bytes(&sweeper) < with_stray && assert_sound(&sweeper).strays == 0);
    assert_holds(&sweeper, &fixture.model);
}

fn frozen_at_each_step_and_its_late_writes_never_land(fabric: FabricKind) {
    let mut fixture = Fixture::new(fabric, "5s", 60);
    fixture.cluster.add_memserver();
    let strides = if fabric == FabricKind::Verbs { [3, 16] } else { [1, 6] };
    let (mut frozen, mut longest) = (Vec::new(), Duration::ZERO);
    for (write, stride) in [Write::Overwrite, Write::Split].into_iter().zip(strides) {
        // All victims are frozen first, so that the test waits for one lease and not for one each.
        let (mut targets, mut last_freeze) = (Vec::new(), Instant::now());
        for steps in (1..).step_by(stride) {
            let (target, victim) = fixture.victim(write, steps);
            targets.push(target);
            let Ok(mut victim) = victim else { break };
            victim.freeze();
            last_freeze = Instant::now();
            frozen.push(victim);
        }
        targets
            .iter()
            .flat_map(|target| target.neighbours.iter().chain([&target.key]))
            .for_each(|key| fixture.put(key));
        longest = longest.max(last_freeze.elapsed());
    }
    println!("{} frozen clients; with a lease of 5s, others waited at most {longest:?}", frozen.len());

    until("all to be fenced", || figures(&fixture.client).iter().all(|server| server.clients <= 1));
    child::resume_all(&fixture.cluster);
    frozen.iter_mut().for_each(Child::thaw);
    for victim in &mut frozen {
        assert!(victim.wait().success() && victim.log().contains(LATE_BATCH_FAILED));
    }
    assert!(frozen.iter().any(|victim| victim.log().contains(LATE_WRITES)));
    fixture.assert_whole_before_and_after_a_restart();
}

#[test]
fn a_frozen_client_on_shm_keeps_its_lock_and_the_timeout_names_it() {
    let mut fixture = Fixture::new(FabricKind::Shm, "3s", 3);
    let (target, victim) = fixture.victim(Write::Overwrite, 1);
    let (mut victim, mut options) = (victim.unwrap(), fixture.cluster.options());
    victim.freeze();
    fixture.cluster.process(Role::Memserver(0)).await_output("a client has fallen silent").unwrap();

    options.timeout = Duration::from_millis(500);
    let impatient = eventually("a connection", || Client::connect(options.clone()).ok());
    until("a timeout that names the process", || {
        let error = impatient.put(&target.key, "too early").unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Unavailable);
        error.to_string().contains(&format!("process {},", victim.pid()))
    });
    fixture.put(&key(2 * KEYS_PER_LEAF));
    assert_holds(&fixture.client, &fixture.model);

    victim.kill();
    fixture.put(&target.key);
    fixture.assert_whole_before_and_after_a_restart();
}
