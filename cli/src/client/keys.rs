//! `put`, `get` and `del`. Keys and values are the bytes of their arguments, with no escapes.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

use clap::Args;
use farleaf_compute::{VALUE_BYTES_MAX, block_on};
use farleaf_text::escaped;

use super::Target;
use super::input::read_input;
use crate::exit::{Failure, Outcome};
use crate::output::print_value;

/// The arguments of `put`.
#[derive(Args)]
pub struct PutArgs {
    /// Up to 1,024 bytes.
    #[arg(allow_negative_numbers = true)]
    key: OsString,
    /// The value.
    #[arg(allow_negative_numbers = true, required_unless_present = "file", conflicts_with = "file")]
    value: Option<OsString>,
    /// Take the value from this file, or from standard input if it is -.
    #[arg(long, value_name = "PATH")]
    file: Option<PathBuf>,
    #[command(flatten)]
    target: Target,
}

impl PutArgs {
    pub fn run(self) -> Outcome {
        let value = match &self.file {
            Some(path) => {
                read_input(path, VALUE_BYTES_MAX as u64, "a value; split it, or store it as an object")?
            }
            None => self.value.unwrap_or_default().into_vec(),
        };
        self.target.with_bucket(|_, bucket| Ok(block_on(bucket.put(self.key.as_bytes(), &*value))?))
    }
}

/// The arguments of `get` and `del`.
#[derive(Args)]
pub struct KeyArgs {
    /// The key.
    #[arg(allow_negative_numbers = true)]
    key: OsString,
    #[command(flatten)]
    target: Target,
}

impl KeyArgs {
    pub fn get(self) -> Outcome {
        let value = self.target.with_bucket(|_, bucket| Ok(block_on(bucket.get(self.key.as_bytes()))?))?;
        print_value(&value.ok_or_else(|| self.missing())?)
    }

    pub fn delete(self) -> Outcome {
        let existed =
            self.target.with_bucket(|_, bucket| Ok(block_on(bucket.delete(self.key.as_bytes()))?))?;
        if existed { Ok(()) } else { Err(self.missing()) }
    }

    fn missing(&self) -> Failure {
        Failure::negative(format_args!("there is no key \"{}\"", escaped(self.key.as_bytes())))
    }
}
