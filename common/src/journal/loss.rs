//! Giving up the damaged end of a log, at an operator's request.
//!
//! Later frames build on earlier ones, so everything from the first damaged frame on is given up, in that segment
//! and in all later ones. What remains is a state that the server once had.

use super::{Journal, segment_name, wal};
use crate::{ErrorKind, Result};

/// What was given up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Loss {
    /// How much of the damaged segment is kept.
    pub kept_bytes: u64,
    /// How many later segments are given up whole.
    pub later_segments: usize,
}

impl Journal {
    /// Ends the log just before its first damage, which must be in the segment `name`.
    ///
    /// The disk is not changed until [`Self::commit_loss`] or [`Self::commit_checkpoint`].
    pub fn cut_at_damage(&mut self, name: &str) -> Result<Loss> {
        let path = self.files.disk.path(name);
        let refuse = |why| ErrorKind::InvalidInput.because(format_args!("{path} {why}; nothing was changed"));
        let (index, kept_bytes) = match self.first_damage()? {
            Some(damage) => damage,
            None => return Err(refuse("is not a damaged log segment".to_owned())),
        };
        let (segments, files) = (&mut self.manifest.segments, &self.manifest.files);
        let damaged = segment_name(segments[index].number);
        if damaged != name {
            return Err(refuse(format!("is not where the log's damage starts; that is in {damaged}")));
        }
        // Files are numbered in the order of their creation. One that is newer than the next segment comes from a
        // checkpoint that was interrupted on a full disk, and holds changes of the frames that would be given up.
        if segments.get(index + 1).is_some_and(|next| files.values().any(|file| file.number > next.number)) {
            return Err(ErrorKind::Corrupt.because(format_args!(
                "{path} cannot be cut, because a checkpoint already holds a part of it; restore from a backup"
            )));
        }
        let later_segments = segments.len() - index - 1;
        segments[index].sealed_bytes = kept_bytes;
        segments.truncate(index + usize::from(kept_bytes.is_some()));
        Ok(Loss { kept_bytes: kept_bytes.unwrap_or(0), later_segments })
    }

    /// Makes the outcome of [`Self::cut_at_damage`] durable. The next start removes what was given up.
    pub fn commit_loss(&mut self) -> Result<()> {
        Ok(self.commit(self.manifest.clone())?)
    }

    /// The index of the first damaged segment, and how much of it is whole. Not even the header may be.
    fn first_damage(&self) -> Result<Option<(usize, Option<u64>)>> {
        for (index, &segment) in self.manifest.segments.iter().enumerate() {
            match wal::scan(&self.files, segment, self.synced, &mut |_| Ok(())) {
                Ok(wal::Scan { damage: None, .. }) => {}
                Ok(scan) => return Ok(Some((index, Some(scan.last_frame.end)))),
                Err(error) if error.kind() == ErrorKind::Corrupt => return Ok(Some((index, None))),
                Err(error) => return Err(error),
            }
        }
        Ok(None)
    }
}
