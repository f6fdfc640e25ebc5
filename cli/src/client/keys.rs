//! `put`, `get` and `del`. Keys and values are the bytes of their arguments, with no escapes.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, IsTerminal, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use clap::Args;
use farleaf_compute::block_on;
use farleaf_text::{Limits, escaped, format_size};

use super::Target;
use crate::exit::{Failure, Outcome};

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
            Some(path) => read_input(
                path,
                Limits::default().value_bytes as u64,
                "a value; split it, or store it as an object",
            )?,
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

/// Prints the bytes, and a newline only on a terminal.
pub fn print_value(value: &[u8]) -> Outcome {
    let mut out = io::stdout().lock();
    let end = if out.is_terminal() { "\n" } else { "" };
    out.write_all(value)
        .and_then(|()| out.write_all(end.as_bytes()))
        .and_then(|()| out.flush())
        .map_err(Failure::output)
}

/// Opens a file, or standard input for `-`. Gives its length too, unless it is a pipe or the like.
pub fn open_input(path: &Path) -> Outcome<(File, Option<u64>)> {
    let open = || {
        let file = match path.as_os_str().as_bytes() {
            b"-" => io::stdin().as_fd().try_clone_to_owned()?.into(),
            _ => File::open(path)?,
        };
        match file.metadata()? {
            metadata if metadata.is_dir() => Err(io::Error::from(io::ErrorKind::IsADirectory)),
            metadata => Ok((file, metadata.is_file().then_some(metadata.len()))),
        }
    };
    open().map_err(|error| Failure::usage(format_args!("cannot open {}: {error}", path.display())))
}

/// Reads all of an input. A file that is too long is refused unread, as too long for `purpose`.
pub fn read_input(path: &Path, bytes_max: u64, purpose: &str) -> Outcome<Vec<u8>> {
    let ((file, length), mut value) = (open_input(path)?, Vec::new());
    let fits = |bytes| bytes <= bytes_max;
    if length.is_none_or(fits) {
        value.reserve_exact(length.unwrap_or(0) as usize);
        let read = file.take(bytes_max + 1).read_to_end(&mut value);
        read.map_err(|error| Failure::other(format_args!("cannot read {}: {error}", path.display())))?;
        if fits(value.len() as u64) {
            return Ok(value);
        }
    }
    Err(Failure::usage(format_args!(
        "{} is longer than the limit of {} for {purpose}",
        path.display(),
        format_size(bytes_max)
    )))
}
