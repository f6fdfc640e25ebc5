//! `farleaf scan`: prints a range of keys and their values, in the `lines` format.

use std::ffi::OsString;
use std::io;
use std::ops::Bound;
use std::os::unix::ffi::OsStrExt;

use clap::Args;
use farleaf_compute::{KeyRange, block_on};
use farleaf_text::{Format, Writer};

use super::Target;
use crate::exit::{Failure, Outcome};

/// The arguments of `scan`.
#[derive(Args)]
pub struct ScanArgs {
    /// Only keys that start with this.
    #[arg(long, value_name = "PREFIX", allow_negative_numbers = true)]
    prefix: Option<OsString>,
    /// Only this key and those after it.
    #[arg(long, value_name = "KEY", allow_negative_numbers = true)]
    from: Option<OsString>,
    /// Only keys before this one.
    #[arg(long, value_name = "KEY", allow_negative_numbers = true)]
    to: Option<OsString>,
    /// Stop after this many keys.
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
    /// Go through the same keys from the last to the first.
    #[arg(long)]
    reverse: bool,
    #[command(flatten)]
    target: Target,
}

impl ScanArgs {
    pub fn run(self) -> Outcome {
        self.target.with_bucket(|_, bucket| {
            let mut scan = bucket.range(self.range());
            if self.reverse {
                scan = scan.reverse();
            }
            if let Some(limit) = self.limit {
                scan = scan.limit(limit);
            }
            let mut writer = Writer::new(io::stdout().lock(), Format::Lines);
            while let Some((key, value)) = block_on(scan.next())? {
                writer.write(key, value).map_err(Failure::output)?;
            }
            writer.finish().map(drop).map_err(Failure::output)
        })
    }

    fn range(&self) -> KeyRange {
        let [prefix, from, to] =
            [&self.prefix, &self.from, &self.to].map(|key| key.as_ref().map(|key| key.as_bytes()));
        let bounds =
            (from.map_or(Bound::Unbounded, Bound::Included), to.map_or(Bound::Unbounded, Bound::Excluded));
        KeyRange::prefix(prefix.unwrap_or_default()).intersect(bounds)
    }
}
