//! `farleaf export`: prints the records of one bucket. It reads from a snapshot, so the output is consistent
//! while others write.

use std::io::{self, IsTerminal};

use clap::Args;
use farleaf_compute::{Attributes, block_on};
use farleaf_text::{Writer, format_count};
use indicatif::ProgressBar;

use super::Target;
use super::format::FormatFlags;
use crate::exit::{Failure, Outcome};
use crate::output::{progress, remark};

/// The arguments of `export`.
#[derive(Args)]
pub struct ExportArgs {
    #[command(flatten)]
    format: FormatFlags,
    #[command(flatten)]
    target: Target,
}

impl ExportArgs {
    pub fn run(self) -> Outcome {
        let mut writer = Writer::new(io::stdout().lock(), self.format.format(None)?);
        self.target.with_bucket(|client, bucket| {
            let mut scan = block_on(client.snapshot())?.range(bucket, ..);
            if self.format.header {
                writer.write(b"key", b"value").map_err(Failure::output)?;
            }
            // If the records go to the terminal, a progress bar would be mixed in with them.
            let bar = match io::stdout().is_terminal() {
                true => ProgressBar::hidden(),
                false => progress(None, "export {human_pos} records in {elapsed}"),
            };
            let (mut records, mut with_attributes, mut collections) = (0, 0, 0);
            let incomplete =
                |records| format!("the export is incomplete, with {} records", format_count(records));
            while let Some((key, item)) =
                block_on(scan.next_item()).map_err(|error| error.context(incomplete(records)))?
            {
                if item.attributes.is_collection() {
                    collections += 1;
                    continue;
                }
                writer.write(key, item.value).map_err(Failure::output)?;
                records += 1;
                with_attributes += u64::from(item.attributes != Attributes::default());
                bar.set_position(records);
            }
            bar.finish_and_clear();
            writer.finish().map(drop).map_err(Failure::output)?;
            if with_attributes > 0 {
                remark(format_args!(
                    "warning: an export holds no types or deadlines, and {} of these keys had one",
                    format_count(with_attributes)
                ));
            }
            if collections > 0 {
                return Err(Failure::negative(format_args!(
                    "the export has every string, but cannot hold Redis hashes and sorted sets, and lacks {} of them",
                    format_count(collections)
                )));
            }
            Ok(())
        })
    }
}
