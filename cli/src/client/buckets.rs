//! `bucket create`, `drop` and `list`.

use clap::{Args, Subcommand};
use farleaf_compute::block_on;

use super::Target;
use crate::exit::Outcome;
use crate::output::print;

/// The arguments of `bucket`. The flags may come before the action or after it.
#[derive(Args)]
#[command(mut_args = |flag: clap::Arg| flag.global(true))]
pub struct BucketArgs {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    target: Target,
}

#[derive(Subcommand)]
enum Action {
    /// Create an empty bucket.
    Create {
        /// 1 to 255 bytes, without control characters.
        name: String,
    },
    /// Drop a bucket and all its keys.
    Drop {
        /// The bucket.
        name: String,
    },
    /// Print the names of the buckets. The default bucket has none.
    List,
}

impl BucketArgs {
    pub fn run(self) -> Outcome {
        self.target.with_client(|client| match &self.action {
            Action::Create { name } => Ok(block_on(client.create_bucket(name)).map(drop)?),
            Action::Drop { name } => Ok(block_on(client.drop_bucket(name))?),
            Action::List => block_on(client.bucket_names())?.iter().try_for_each(print),
        })
    }
}
