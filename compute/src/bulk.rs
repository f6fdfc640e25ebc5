//! Moving the bytes of large values and objects, in chunks.

use async_recursion::async_recursion as boxed;
use farleaf_common::{Durability, Result};
use farleaf_fabric::{Role, Verb};
use farleaf_layout::{RECORD_HEADER_BYTES, round_to_word};

use crate::op::Op;
use crate::session::Session;

pub const CHUNK_BYTES: usize = 256 << 10;

impl Op<'_> {
    /// Writes `parts`, end to end and padded to a word, into one region that only this session may write.
    /// They are logged in chunks, unless there is no disk. Each chunk renews the deadline.
    #[boxed]
    pub async fn write_bytes(&self, session: &Session, mut offset: u64, parts: &[&[u8]]) -> Result<()> {
        let is_logged = self.cluster.settings.durability != Durability::None;
        let chunk_bytes =
            if is_logged { CHUNK_BYTES.min(session.map.ring_bytes as usize / 4) } else { CHUNK_BYTES };
        let total: usize = parts.iter().map(|part| part.len()).sum();
        for start in (0..total).step_by(chunk_bytes) {
            let len = round_to_word(chunk_bytes.min(total - start));
            if is_logged {
                let write = self.commit(session, RECORD_HEADER_BYTES + 8 + len, |record| {
                    let place = record.write(offset, len);
                    gather(parts, start, record.bytes_mut(place));
                });
                write.await?;
            } else {
                let mut batch = self.buffer(bulk_role(len))?;
                gather(parts, start, &mut batch.bytes_mut()[..len]);
                batch.push(Verb::Write { remote: offset, local: 0, len });
                session.confirm_writes(&mut batch);
                self.run(session, batch).await?;
            }
            offset += len as u64;
            self.deadline.renew();
        }
        Ok(())
    }

    /// Appends `len` bytes of one region to `out`.
    #[boxed]
    pub async fn read_bytes(
        &self,
        session: &Session,
        offset: u64,
        len: usize,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        for start in (0..len).step_by(CHUNK_BYTES) {
            let len = CHUNK_BYTES.min(len - start);
            let mut batch = self.buffer(bulk_role(len))?;
            batch.push(Verb::Read { remote: offset + start as u64, local: 0, len: round_to_word(len) });
            out.extend_from_slice(&self.run(session, batch).await?.bytes()[..len]);
        }
        Ok(())
    }
}

fn bulk_role(len: usize) -> Role {
    [Role::Leaf, Role::Scan].into_iter().find(|role| round_to_word(len) <= role.bytes()).unwrap_or(Role::Bulk)
}

/// Fills `out` from `parts` laid end to end, starting at byte `skip`, and then with zeros.
fn gather(parts: &[&[u8]], mut skip: usize, mut out: &mut [u8]) {
    for part in parts {
        let rest = &part[skip.min(part.len())..];
        skip = skip.saturating_sub(part.len());
        let (filled, unfilled) = out.split_at_mut(rest.len().min(out.len()));
        filled.copy_from_slice(&rest[..filled.len()]);
        out = unfilled;
    }
    out.fill(0);
}
