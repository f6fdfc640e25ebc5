//! Reads a file that holds a token or a password. The secret is the same whichever editor saved the file.

use std::io::Read;

use crate::decode::Invalid;
use crate::source::Source;
use crate::{Cause, Error};

const FILE_BYTES_MAX: usize = 4 << 10;

/// Reads a secret of up to 4 KiB: the file's lines without the space around them, and without blank ones.
pub fn read_secret(input: impl Read) -> Result<Vec<u8>, Error> {
    let mut input = input.take(FILE_BYTES_MAX as u64 + 1);
    let mut source = Source::new(&mut input, Invalid::Refuse);
    let mut lines = Vec::new();
    let mut read = || {
        while source.start_line()? {
            let mut line = Vec::new();
            source.take_until(|_| false, &mut line, usize::MAX, || Cause::SecretTooLong(FILE_BYTES_MAX))?;
            lines.extend(Some(line.trim_ascii().to_vec()).filter(|line| !line.is_empty()));
        }
        Ok(())
    };
    let (outcome, line) = (read(), source.line());
    let outcome = if input.limit() == 0 { Err(Cause::SecretTooLong(FILE_BYTES_MAX)) } else { outcome };
    outcome.map(|()| lines.join(&b'\n')).map_err(|cause| Error { line, cause })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_is_the_same_however_it_was_saved() {
        let utf16: Vec<u8> = "\u{feff}s3 crét\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
        for file in
            ["s3 crét".as_bytes(), "\u{feff}s3 crét \r\n\r\n".as_bytes(), "\n s3 crét\n".as_bytes(), &utf16]
        {
            assert_eq!(read_secret(file).unwrap(), "s3 crét".as_bytes());
        }
        assert_eq!(read_secret(&b"a\r\nb\r\n"[..]).unwrap(), b"a\nb");
        assert!(matches!(read_secret(std::io::repeat(b'a')).unwrap_err().cause, Cause::SecretTooLong(_)));
        assert!(matches!(read_secret(&b"s3cr\xe9t"[..]).unwrap_err().cause, Cause::NotUtf8(_)));
    }
}
