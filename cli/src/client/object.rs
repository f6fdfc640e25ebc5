//! `object put`, `get` and `del`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use clap::{Args, Subcommand};
use farleaf_compute::{OBJECT_BYTES_MAX, block_on};
use farleaf_text::escaped;

use super::Target;
use super::input::read_input;
use crate::exit::{Failure, Outcome};
use crate::output::print_value;

/// The arguments of `object`. The flags may come before the action or after it.
#[derive(Args)]
#[command(mut_args = |flag: clap::Arg| flag.global(true))]
pub struct ObjectArgs {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    target: Target,
}

#[derive(Subcommand)]
enum Action {
    /// Store a file as an object. The status is 1 if the key has one already.
    Put {
        #[command(flatten)]
        key: Key,
        /// Up to 1 GiB, or - for standard input.
        #[arg(long, value_name = "PATH")]
        file: PathBuf,
    },
    /// Print the bytes of an object.
    Get(Key),
    /// Delete an object.
    Del(Key),
}

#[derive(Args)]
struct Key {
    /// Up to 1,024 bytes.
    #[arg(allow_negative_numbers = true)]
    key: OsString,
}

impl Key {
    fn bytes(&self) -> &[u8] {
        self.key.as_bytes()
    }

    fn missing(&self) -> Failure {
        Failure::negative(format_args!("there is no object \"{}\"", escaped(self.bytes())))
    }

    fn taken(&self) -> Failure {
        let key = escaped(self.bytes());
        Failure::negative(format_args!("the object \"{key}\" exists already; delete it first to replace it"))
    }
}

impl ObjectArgs {
    pub fn run(self) -> Outcome {
        match &self.action {
            Action::Put { key, file } => {
                let bytes = read_input(file, OBJECT_BYTES_MAX as u64, "an object; split it")?;
                self.target.with_client(|client| {
                    block_on(client.objects().store(key.bytes(), &*bytes))?
                        .then_some(())
                        .ok_or_else(|| key.taken())
                })
            }
            Action::Get(key) => self.target.with_client(|client| {
                print_value(&block_on(client.objects().retrieve(key.bytes()))?.ok_or_else(|| key.missing())?)
            }),
            Action::Del(key) => self.target.with_client(|client| {
                block_on(client.objects().delete(key.bytes()))?.then_some(()).ok_or_else(|| key.missing())
            }),
        }
    }
}
