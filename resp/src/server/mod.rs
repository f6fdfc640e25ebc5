//! Accepts TCP connections, runs a task for each, and closes them when the server stops.
//!
//! This is the only layer that has sockets or spawns tasks. It does both on the caller's tokio runtime.

mod busy_poll;
mod config;
mod connection;
mod input;
mod loan_review;
mod prefetch;

use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use farleaf_compute::engine::{Engine, Result};
use futures_util::future::BoxFuture;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Notify;
use tokio::task::JoinSet;

use self::busy_poll::busy_poll;
pub use self::config::Config;
use self::connection::Connection;
use crate::exec::{Clients, Figures, Session};
use crate::keyspace::{Keyspace, collect};

/// How long clients get to read their last replies when the server stops.
const SHUTDOWN_MAX: Duration = Duration::from_secs(5);
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// A Redis server in front of a cluster. Cheap to clone.
#[derive(Clone)]
pub struct Server {
    keyspace: Arc<Keyspace>,
    clients: Arc<Clients>,
    config: Arc<Config>,
    /// Notified after each read from a socket.
    arrivals: Arc<Notify>,
}

// The futures are boxed so that they are compiled here, and not again in each crate that awaits them.
impl Server {
    /// Opens the hidden bucket that the servers of a cluster share.
    pub fn open(engine: impl Into<Engine>, config: Config) -> BoxFuture<'static, Result<Self>> {
        Self::open_engine(engine.into(), config)
    }

    fn open_engine(engine: Engine, config: Config) -> BoxFuture<'static, Result<Self>> {
        Box::pin(async {
            let keyspace = Arc::new(Keyspace::open(engine, config.keyspace()).await?);
            let clients =
                Arc::new(Clients::new(config.connections_max, config.password.clone(), keyspace.now()));
            Ok(Self { keyspace, clients, config: Arc::new(config), arrivals: Arc::default() })
        })
    }

    /// What it has done so far.
    pub fn figures(&self) -> Figures {
        let budget = &self.keyspace.budget;
        Figures {
            memory_bytes: budget.lent_bytes() as u64,
            memory_waiters: budget.waiters() as u64,
            ..self.clients.figures()
        }
    }

    /// Serves on the current tokio runtime until `stop` ends. Then it answers the commands that it has read,
    /// and closes every connection.
    pub fn serve<'a>(&'a self, listener: TcpListener, mut stop: BoxFuture<'a, ()>) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            let (mut connections, mut background) = (JoinSet::new(), JoinSet::new());
            background.spawn(collect(self.keyspace.clone()));
            background.spawn(busy_poll(self.arrivals.clone()));
            loop {
                tokio::select! {
                    () = &mut stop => break,
                    Some(_) = connections.join_next() => {}
                    accepted = listener.accept() => match accepted {
                        Ok((stream, _)) => drop(self.admit(stream, &mut connections)),
                        Err(error) => {
                            tracing::warn!(%error, "cannot accept a connection; if files are short, raise `ulimit -n`");
                            tokio::time::sleep(ACCEPT_PAUSE).await;
                        }
                    },
                }
            }
            drop((listener, background));
            self.clients.list().iter().for_each(|entry| entry.close_requested.notify_one());
            let ended = async { while connections.join_next().await.is_some() {} };
            let _ = tokio::time::timeout(SHUTDOWN_MAX, ended).await;
        })
    }

    fn admit(&self, stream: TcpStream, connections: &mut JoinSet<()>) -> std::io::Result<()> {
        stream.set_nodelay(true)?;
        // Otherwise a client whose host has died would count towards the limit for ever.
        rustix::net::sockopt::set_socket_keepalive(&stream, true)?;
        let Some(client) = self.clients.admit(stream.peer_addr()?, stream.local_addr()?, self.keyspace.now())
        else {
            return stream.into_std()?.write_all(b"-ERR max number of clients reached\r\n");
        };
        let connection =
            Connection::new(stream, Session::new(self.keyspace.clone(), client), self.config.clone());
        let arrivals = self.arrivals.clone();
        connections.spawn(async move {
            if let Err(error) = connection.serve(&arrivals).await {
                tracing::debug!(%error, "a connection failed");
            }
        });
        Ok(())
    }
}
