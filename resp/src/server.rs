//! Accepting connections, and seeing them off.

use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use farleaf_compute::engine::{Engine, Result};
use futures_util::future::BoxFuture;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Notify;
use tokio::task::JoinSet;

use crate::Config;
use crate::connection::Connection;
use crate::context::Context;
use crate::linger::linger;
use crate::peers::{Figures, Peers};
use crate::session::Session;
use crate::store::{Store, collect};

/// How long clients get to take their last replies.
const FAREWELL_MAX: Duration = Duration::from_secs(5);
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// A Redis server in front of a cluster. Cheap to clone.
#[derive(Clone)]
pub struct Server {
    store: Arc<Store>,
    peers: Arc<Peers>,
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
            let store = Arc::new(Store::open(engine, config).await?);
            Ok(Self { peers: Arc::new(Peers::new(store.now())), store, arrivals: Arc::default() })
        })
    }

    /// What it has done so far.
    pub fn figures(&self) -> Figures {
        let budget = &self.store.budget;
        Figures {
            memory_bytes: budget.lent_bytes() as u64,
            memory_waiters: budget.waiters() as u64,
            ..self.peers.figures()
        }
    }

    /// Serves on the current tokio runtime until `stop` ends. Then it answers the commands that it has read,
    /// and closes every connection.
    pub fn serve<'a>(&'a self, listener: TcpListener, mut stop: BoxFuture<'a, ()>) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            let (mut connections, mut helpers) = (JoinSet::new(), JoinSet::new());
            helpers.spawn(collect(self.store.clone()));
            helpers.spawn(linger(self.arrivals.clone()));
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
            drop((listener, helpers));
            self.peers.list().iter().for_each(|peer| peer.dismissal.notify_one());
            let ended = async { while connections.join_next().await.is_some() {} };
            let _ = tokio::time::timeout(FAREWELL_MAX, ended).await;
        })
    }

    fn admit(&self, stream: TcpStream, connections: &mut JoinSet<()>) -> std::io::Result<()> {
        stream.set_nodelay(true)?;
        // Otherwise a client whose host has died keeps its place for ever.
        rustix::net::sockopt::set_socket_keepalive(&stream, true)?;
        let most = self.store.config.connections_max;
        let Some(peer) = self.peers.admit(stream.peer_addr()?, stream.local_addr()?, most, self.store.now())
        else {
            return stream.into_std()?.write_all(b"-ERR max number of clients reached\r\n");
        };
        let session = Session::new(Context::new(self.store.clone(), self.peers.clone(), peer));
        let arrivals = self.arrivals.clone();
        connections.spawn(async move {
            if let Err(error) = Connection::new(stream, session).serve(&arrivals).await {
                tracing::debug!(%error, "a connection failed");
            }
        });
        Ok(())
    }
}
