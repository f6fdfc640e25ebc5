//! Moving the bytes of large values and objects, in chunks.

use async_recursion::async_recursion as boxed;
use farleaf_common::Result;
use farleaf_fabric::{Role, Verb};
use farleaf_layout::{RECORD_HEADER_BYTES, round_to_word};

use super::{Request, Session};

pub const CHUNK_BYTES: usize = 256 << 10;

/// Writes `parts`, end to end and padded to a word, into memory that is in one region and that only this session may
/// write. Each chunk is a log record, unless the cluster has no log. Each also renews the request's deadline.
#[boxed]
pub async fn write(request: &Request<'_>, session: &Session, mut offset: u64, parts: &[&[u8]]) -> Result<()> {
    let is_logged = request.is_logged();
    let chunk_bytes =
        if is_logged { CHUNK_BYTES.min(session.map.ring_bytes as usize / 4) } else { CHUNK_BYTES };
    let total: usize = parts.iter().map(|part| part.len()).sum();
    for start in (0..total).step_by(chunk_bytes) {
        let len = round_to_word(chunk_bytes.min(total - start));
        if is_logged {
            let write = request.post_record_of_size(session, RECORD_HEADER_BYTES + 8 + len, |record| {
                let payload = record.write(offset, len);
                gather(parts, start, record.bytes_mut(payload));
            });
            write.await?;
        } else {
            let mut batch = request.buffer(smallest_buffer_for(len))?;
            gather(parts, start, &mut batch.bytes_mut()[..len]);
            batch.push(Verb::Write { remote: offset, local: 0, len });
            session.confirm_writes(&mut batch);
            request.round_trip(session, batch).await?;
        }
        offset += len as u64;
        request.deadline.renew();
    }
    Ok(())
}

/// Appends `len` bytes of one region to `out`.
#[boxed]
pub async fn read(
    request: &Request<'_>,
    session: &Session,
    offset: u64,
    len: usize,
    out: &mut Vec<u8>,
) -> Result<()> {
    for start in (0..len).step_by(CHUNK_BYTES) {
        let len = CHUNK_BYTES.min(len - start);
        let mut batch = request.buffer(smallest_buffer_for(len))?;
        batch.push(Verb::Read { remote: offset + start as u64, local: 0, len: round_to_word(len) });
        out.extend_from_slice(&request.round_trip(session, batch).await?.bytes()[..len]);
    }
    Ok(())
}

fn smallest_buffer_for(len: usize) -> Role {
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
