//! The faults of a run. They are taken from a shuffled list that is refilled only when it is empty, so that even a
//! short run has every kind.

use std::time::Duration;

use fastrand::Rng;

use crate::cluster::{Cluster, MEMSERVERS, Member};
use crate::{Outcome, Plan};

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    KillWorker,
    KillMemserver,
    KillCoordinator,
    /// Kills all the memory servers, while their clients keep running.
    KillMemservers,
    KillAll,
    /// Kills a memory server, and kills it again while it recovers.
    KillTwice,
    /// Kills a worker, and at the same moment a memory server that would have cleaned up after it.
    KillPair,
    FreezeWorker,
    FreezeServer,
    /// Partitions one process from all the others.
    Isolate,
    /// Partitions one process from one server, perhaps in one direction only.
    CutLink,
}

use Fault::*;

const KILLS: [Fault; 8] =
    [KillWorker, KillMemserver, KillMemserver, KillCoordinator, KillMemservers, KillAll, KillTwice, KillPair];

pub struct FaultSchedule {
    full: Vec<Fault>,
    left: Vec<Fault>,
    random: Rng,
}

impl FaultSchedule {
    pub fn new(plan: &Plan, has_network: bool) -> Self {
        let mut full = KILLS.to_vec();
        if !plan.only_kills {
            full.extend([KillWorker, FreezeWorker, FreezeWorker, FreezeServer]);
        }
        if has_network {
            full.extend([Isolate, Isolate, CutLink, CutLink]);
        }
        Self { full, left: Vec::new(), random: Rng::with_seed(plan.seed) }
    }

    /// Injects the next fault, and returns once it has been repaired.
    pub fn inject_next(&mut self, cluster: &mut Cluster<'_>) -> Outcome<Fault> {
        if self.left.is_empty() {
            self.left.clone_from(&self.full);
            self.random.shuffle(&mut self.left);
        }
        let (fault, plan, random) =
            (self.left.pop().expect("the deck is full"), cluster.plan, &mut self.random);
        let (all, servers) = (Member::all(plan), Member::servers());
        let (worker, memserver) =
            (Member::Worker(random.usize(..plan.workers)), Member::Memserver(random.usize(..MEMSERVERS)));
        let (anybody, server) = (all[random.usize(..all.len())], servers[random.usize(..servers.len())]);
        // Some freezes and partitions outlast the lease, so that the victim is fenced, and some do not.
        let outage = plan.lease().mul_f64(random.f64() * 1.6);
        let moment = Duration::from_millis(random.u64(..150));
        cluster.sleep(Duration::from_millis(random.u64(..100)))?;
        match fault {
            KillWorker => kill(cluster, &[worker], moment),
            KillMemserver => kill(cluster, &[memserver], moment),
            KillCoordinator => kill(cluster, &[Member::Coordinator], moment * 4),
            KillMemservers => kill(cluster, &Member::memservers(), moment),
            KillAll => kill(cluster, &all, Duration::ZERO),
            KillPair => kill(cluster, &[worker, memserver], moment),
            KillTwice => {
                cluster.kill(&[memserver]);
                cluster.launch(&[memserver])?;
                cluster.sleep(moment / 3)?;
                kill(cluster, &[memserver], Duration::ZERO)
            }
            FreezeWorker => freeze(cluster, worker, outage),
            FreezeServer => freeze(cluster, server, outage),
            Isolate => {
                let others = all.iter().filter(|&&other| other != anybody);
                let links: Vec<_> = others.flat_map(|&other| [(anybody, other), (other, anybody)]).collect();
                cut(cluster, &links, outage)
            }
            CutLink => {
                let peer = if anybody == server { worker } else { anybody };
                let mut links = [(peer, server), (server, peer)];
                random.shuffle(&mut links);
                cut(cluster, &links[..random.usize(1..=2)], outage)
            }
        }
        .map_err(|error| format!("during the fault {fault:?}: {error}"))?;
        Ok(fault)
    }
}

fn kill(cluster: &mut Cluster<'_>, victims: &[Member], downtime: Duration) -> Outcome {
    cluster.kill(victims);
    cluster.sleep(downtime)?;
    cluster.start(victims)
}

fn freeze(cluster: &mut Cluster<'_>, victim: Member, time: Duration) -> Outcome {
    cluster.child(victim).freeze();
    cluster.sleep(time)?;
    cluster.child(victim).thaw();
    Ok(())
}

fn cut(cluster: &mut Cluster<'_>, links: &[(Member, Member)], time: Duration) -> Outcome {
    for (from, to) in links {
        cluster.network.iter().try_for_each(|network| network.cut(from.index(), to.index()))?;
    }
    cluster.sleep(time)?;
    for (from, to) in links {
        cluster.network.iter().try_for_each(|network| network.restore(from.index(), to.index()))?;
    }
    Ok(())
}
