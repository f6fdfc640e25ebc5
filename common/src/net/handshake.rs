//! Each end proves that it has the cluster token, without sending it.
//!
//! ```text
//! server: magic, version, nonce    client: magic, version, nonce, proof    server: verdict, proof
//! ```
//!
//! A proof is HMAC-SHA256 of the prover's role and both nonces.

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::system::random_bytes;
use crate::{Error, ErrorKind, Result, Token};

/// The version of the control messages. Both ends must have the same.
pub const PROTOCOL_VERSION: u16 = 1;

const MAGIC: &[u8; 8] = b"FARLEAF\n";

type Nonce = [u8; 32];

fn greeting(nonce: &Nonce) -> Vec<u8> {
    [&MAGIC[..], &PROTOCOL_VERSION.to_le_bytes(), nonce].concat()
}

fn broken(error: std::io::Error) -> Error {
    ErrorKind::Unavailable.because(format_args!("the handshake broke off: {error}"))
}

fn wrong_token() -> Error {
    ErrorKind::Refused
        .because("the cluster token is wrong; give every process the same FARLEAF_TOKEN or --token-file")
}

async fn read<const N: usize>(stream: &mut (impl AsyncRead + Unpin)) -> Result<[u8; N]> {
    let mut bytes = [0; N];
    stream.read_exact(&mut bytes).await.map_err(broken)?;
    Ok(bytes)
}

async fn read_greeting(stream: &mut (impl AsyncRead + Unpin)) -> Result<Nonce> {
    if read(stream).await? != *MAGIC {
        return Err(ErrorKind::Refused.because("the peer is not a Farleaf control port; check the address"));
    }
    match u16::from_le_bytes(read(stream).await?) {
        PROTOCOL_VERSION => read(stream).await,
        other => Err(ErrorKind::Refused.because(format_args!(
            "the peer speaks protocol version {other} and this program {PROTOCOL_VERSION}; run the same release on both"
        ))),
    }
}

pub(super) async fn as_client(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    token: &Token,
) -> Result<()> {
    let (theirs, ours) = (read_greeting(stream).await?, random_bytes());
    let mut message = greeting(&ours);
    let nonces = [theirs, ours].concat();
    message.extend(token.proof("client", &nonces));
    stream.write_all(&message).await.map_err(broken)?;
    if read(stream).await? != [1] {
        return Err(wrong_token());
    }
    if token.accepts("server", &nonces, &read::<32>(stream).await?) { Ok(()) } else { Err(wrong_token()) }
}

pub(super) async fn as_server(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    token: &Token,
) -> Result<()> {
    let ours = random_bytes();
    stream.write_all(&greeting(&ours)).await.map_err(broken)?;
    let nonces = [ours, read_greeting(stream).await?].concat();
    if !token.accepts("client", &nonces, &read::<32>(stream).await?) {
        stream.write_all(&[0]).await.map_err(broken)?;
        return Err(wrong_token());
    }
    let mut message = vec![1];
    message.extend(token.proof("server", &nonces));
    stream.write_all(&message).await.map_err(broken)
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn shake_hands(client: &str, server: &str) -> [Option<ErrorKind>; 2] {
        let (mut near, mut far) = tokio::io::duplex(256);
        let (client, server) = (Token::new(client), Token::new(server));
        let (client, server) = tokio::join!(as_client(&mut near, &client), as_server(&mut far, &server));
        [client, server].map(|result| result.err().map(|error| error.kind()))
    }

    #[tokio::test]
    async fn only_equal_tokens_pass() {
        assert_eq!(shake_hands("secret", "secret").await, [None; 2]);
        assert_eq!(shake_hands("", "").await, [None; 2]);
        assert_eq!(shake_hands("", "secret").await, [Some(ErrorKind::Refused); 2]);
        assert_eq!(shake_hands("secret", "other").await, [Some(ErrorKind::Refused); 2]);
    }

    #[tokio::test]
    async fn another_version_is_named() {
        let error = read_greeting(&mut &b"FARLEAF\n\x09\0"[..]).await.unwrap_err();
        assert!(error.to_string().contains("version 9"), "{error}");
    }

    #[tokio::test]
    async fn fuzz_random_bytes_never_pass_the_handshake() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let mut input = greeting(&[7; 32]);
            input.truncate(random.usize(..=input.len() * 2));
            input.extend((0..random.usize(..80)).map(|_| random.u8(..2)));
            assert!(
                as_server(&mut tokio::io::join(&input[..], Vec::new()), &Token::default()).await.is_err()
            );
            assert!(
                as_client(&mut tokio::io::join(&input[..], Vec::new()), &Token::default()).await.is_err()
            );
        }
    }
}
