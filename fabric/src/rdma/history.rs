//! What a client has learned about reaching one memory server, and how that steers its next attempt.
//!
//! A client must create its queue pair, and so choose a device, before the server has told it the server's GID.
//! The first attempt therefore goes by the route to the server's control address. Later ones go by the route to
//! the server's GID. Where routes do not help, as with two InfiniBand networks, ports that failed are tried last,
//! so that repeated attempts go through all of them.

use std::net::{IpAddr, Ipv6Addr};

use super::choice::{Preference, choose_toward, port_fault};
use super::{Choice, Gid, Port, route};
use crate::{FabricError, VerbsOptions};

/// Gives the source address of the route to a peer. It is [`route::source_toward`], except in tests.
pub(crate) type Routes = fn(IpAddr) -> Option<Ipv6Addr>;

pub(crate) struct ServerHistory {
    routes: Routes,
    control_address: Option<IpAddr>,
    /// The GID in the server's latest answer.
    gid: Option<Gid>,
    /// The names of the ports that failed, the latest last.
    failed: Vec<String>,
    /// The local end of the latest connection that worked.
    used: Option<Choice>,
    /// Whether the latest attempt was given up for a better port.
    was_redirected: bool,
}

impl ServerHistory {
    pub fn new(control_address: Option<IpAddr>, routes: Routes) -> Self {
        Self { routes, control_address, gid: None, failed: Vec::new(), used: None, was_redirected: false }
    }

    /// The local end for the next attempt.
    pub fn choose(&self, ports: &[Port], options: &VerbsOptions) -> Result<Choice, FabricError> {
        let sources = self.source().into_iter().collect();
        choose_toward(ports, options, &Preference { peer: self.gid, failed: self.failed.clone(), sources })
    }

    /// Takes in the GID of an answer. If that is news and calls for another local end than `current`, this returns
    /// the better one, and the caller should dial again rather than wait for a probe to time out. It never does so
    /// twice in a row, so two hosts with contradictory routes cannot keep each other from trying.
    pub fn redirect(
        &mut self,
        server: Gid,
        current: &Choice,
        ports: &[Port],
        options: &VerbsOptions,
    ) -> Option<Choice> {
        let may_redirect = self.gid.replace(server) != Some(server) && !self.was_redirected;
        let better = self.choose(ports, options).ok().filter(|best| may_redirect && best != current);
        self.was_redirected = better.is_some();
        better
    }

    /// Records whether a connection from `local` has passed its probe.
    pub fn record(&mut self, local: &Choice, has_worked: bool) {
        let name = local.port.name();
        self.failed.retain(|failed| *failed != name);
        if has_worked {
            self.used = Some(local.clone());
        } else {
            self.failed.push(name);
        }
    }

    pub fn has_connected(&self) -> bool {
        self.used.is_some()
    }

    /// Why this host's ports cannot reach the server any more: the one that did has a fault, and the route does not
    /// lead through another.
    pub fn fault(&self, ports: &[Port], options: &VerbsOptions) -> Option<String> {
        let has_detour =
            || self.choose(ports, options).is_ok_and(|next| Some(next.gid.address) == self.source());
        port_fault(ports, options, self.used.as_ref()?).filter(|_| !has_detour())
    }

    fn source(&self) -> Option<Ipv6Addr> {
        self.gid.as_ref().and_then(route::routable).or(self.control_address).and_then(self.routes)
    }
}
