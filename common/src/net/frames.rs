//! Length-prefixed frames between a socket and a [`Channel`].

use std::io;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt, BufReader, BufWriter};
use tokio::net::TcpStream;
use tokio::net::tcp::OwnedWriteHalf;
use tokio::sync::mpsc;

use crate::Channel;

/// The largest control message.
pub const FRAME_BYTES_MAX: usize = 16 << 20;

pub(super) fn start(stream: TcpStream) -> Channel {
    // If this fails, messages are slower but still arrive.
    let _ = stream.set_nodelay(true);
    let (reader, writer) = stream.into_split();
    let (outgoing, to_send) = mpsc::unbounded_channel();
    let (received, incoming) = mpsc::channel(16);
    tokio::spawn(write_frames(writer, to_send));
    tokio::spawn(async move {
        let mut reader = BufReader::new(reader);
        let forward = async {
            while let Ok(frame) = read_frame(&mut reader).await
                && received.send(frame).await.is_ok()
            {}
        };
        tokio::select! {
            () = forward => {}
            () = received.closed() => {}
        }
    });
    Channel { outgoing, incoming }
}

async fn read_frame(reader: &mut (impl AsyncRead + Unpin)) -> io::Result<Vec<u8>> {
    let len = reader.read_u32_le().await? as usize;
    if len > FRAME_BYTES_MAX {
        return Err(io::ErrorKind::InvalidData.into());
    }
    // The buffer grows as the bytes arrive, so a peer cannot make us allocate much by sending only a length.
    let mut frame = Vec::with_capacity(len.min(4096));
    if reader.take(len as u64).read_to_end(&mut frame).await? < len {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok(frame)
}

async fn write_frames(
    writer: OwnedWriteHalf,
    mut frames: mpsc::UnboundedReceiver<Vec<u8>>,
) -> io::Result<()> {
    let mut writer = BufWriter::new(writer);
    while let Some(frame) = frames.recv().await {
        writer.write_u32_le(frame.len() as u32).await?;
        writer.write_all(&frame).await?;
        if frames.is_empty() {
            writer.flush().await?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_frame_is_whole_or_an_error() {
        assert_eq!(read_frame(&mut &b"\x02\0\0\0abc"[..]).await.unwrap(), b"ab");
        let kind = async |mut bytes: &[u8]| read_frame(&mut bytes).await.unwrap_err().kind();
        assert_eq!(kind(b"\x04\0\0\0abc").await, io::ErrorKind::UnexpectedEof);
        assert_eq!(kind(b"\xff\xff\xff\xffabc").await, io::ErrorKind::InvalidData);
    }
}
