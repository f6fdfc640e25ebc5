//! Opens and reads the files that commands take as arguments, where `-` is standard input.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use farleaf_text::format_size;

use crate::exit::{Failure, Outcome};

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

/// Reads a whole input of at most `bytes_max` bytes. A regular file that is longer is refused without reading
/// it. `purpose` completes the message "longer than the limit for ...".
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
