//! The flags that every client command takes, and how a command connects with them.

use clap::Args;
use farleaf_compute::{Bucket, Client, Options, block_on};
use tracing::level_filters::LevelFilter;

use crate::exit::Outcome;
use crate::flags::{ClientFlags, LogFlags};

/// A cluster, and a bucket in it.
#[derive(Args, Clone, Debug)]
pub struct Target {
    /// The bucket whose keys are meant, if not the default one. Commands about the whole cluster ignore it.
    #[arg(long, env = "FARLEAF_BUCKET", value_name = "NAME")]
    pub bucket: Option<String>,
    #[command(flatten)]
    client: ClientFlags,
    #[command(flatten)]
    log: LogFlags,
}

impl Target {
    /// Starts logging, and gives the options to connect with.
    pub fn options(&self) -> Outcome<Options> {
        self.log.start(LevelFilter::ERROR);
        Ok(self.client.options()?)
    }

    /// See [`with_client`].
    pub fn with_client<T>(&self, work: impl FnOnce(&Client) -> Outcome<T>) -> Outcome<T> {
        with_client(self.options()?, work)
    }

    /// Like [`Self::with_client`], with the bucket open.
    pub fn with_bucket<T>(&self, work: impl FnOnce(&Client, &Bucket) -> Outcome<T>) -> Outcome<T> {
        self.with_client(|client| match &self.bucket {
            Some(name) => work(client, &block_on(client.bucket(name))?),
            None => work(client, client),
        })
    }
}

/// Connects, runs `work`, and closes the client even if `work` failed. Closing flushes the writes, and tells
/// the servers that this client leaked nothing, so that no sweep is needed.
///
/// The client is `never_cancelled`, so `work` must poll each of its writes to the end.
pub fn with_client<T>(options: Options, work: impl FnOnce(&Client) -> Outcome<T>) -> Outcome<T> {
    let client = block_on(Client::connect(options))?.never_cancelled();
    let outcome = work(&client);
    let closed = block_on(client.close()).map_err(|error| error.context("cannot flush before leaving"));
    outcome.and_then(|value| Ok(closed.map(|()| value)?))
}
