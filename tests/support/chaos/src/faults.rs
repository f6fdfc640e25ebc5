//! The faults. They are dealt from a shuffled deck, so that a short run meets every kind.

use std::time::Duration;

use fastrand::Rng;

use crate::cluster::{Cluster, MEMSERVERS, Member};
use crate::{Outcome, Plan};

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    KillWorker,
    KillMemserver,
    KillCoordinator,
    /// All three, while their clients live on.
    KillMemservers,
    KillAll,
    /// A memory server, and again while it recovers.
    KillTwice,
    /// A worker, and at the same moment a server that would have cleaned up after it.
    KillPair,
    FreezeWorker,
    FreezeServer,
    /// One process from all the others.
    Isolate,
    /// One process from one server, perhaps in one direction only.
    CutLink,
}

use Fault::*;

const KILLS: [Fault; 8] =
    [KillWorker, KillMemserver, KillMemserver, KillCoordinator, KillMemservers, KillAll, KillTwice, KillPair];

pub struct Deck {
    full: Vec<Fault>,
    left: Vec<Fault>,
    random: Rng,
}

impl Deck {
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

    /// Inflicts the next fault, and heals it.
    pub fn deal(&mut self, cluster: &mut Cluster<'_>) -> Outcome<Fault> {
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
        // About half of the silences outlast the lease.
        let silence = plan.lease().mul_f64(random.f64() * 1.6);
        let moment = Duration::from_millis(random.u64(..150));
        cluster.rest(Duration::from_millis(random.u64(..100)))?;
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
                cluster.rest(moment / 3)?;
                kill(cluster, &[memserver], Duration::ZERO)
            }
            FreezeWorker => freeze(cluster, worker, silence),
            FreezeServer => freeze(cluster, server, silence),
            Isolate => {
                let others = all.iter().filter(|&&other| other != anybody);
                let links: Vec<_> = others.flat_map(|&other| [(anybody, other), (other, anybody)]).collect();
                cut(cluster, &links, silence)
            }
            CutLink => {
                let peer = if anybody == server { worker } else { anybody };
                let mut links = [(peer, server), (server, peer)];
                random.shuffle(&mut links);
                cut(cluster, &links[..random.usize(1..=2)], silence)
            }
        }
        .map_err(|error| format!("during the fault {fault:?}: {error}"))?;
        Ok(fault)
    }
}

fn kill(cluster: &mut Cluster<'_>, victims: &[Member], downtime: Duration) -> Outcome {
    cluster.kill(victims);
    cluster.rest(downtime)?;
    cluster.start(victims)
}

fn freeze(cluster: &mut Cluster<'_>, victim: Member, time: Duration) -> Outcome {
    cluster.child(victim).freeze();
    cluster.rest(time)?;
    cluster.child(victim).thaw();
    Ok(())
}

fn cut(cluster: &mut Cluster<'_>, links: &[(Member, Member)], time: Duration) -> Outcome {
    for (from, to) in links {
        cluster.network.iter().try_for_each(|network| network.cut(from.index(), to.index()))?;
    }
    cluster.rest(time)?;
    for (from, to) in links {
        cluster.network.iter().try_for_each(|network| network.mend(from.index(), to.index()))?;
    }
    Ok(())
}
