//! A Redis-protocol server, through a client that does no more than these rows need.

use std::io::{BufReader, Read, Write};
use std::net::TcpStream;

use anyhow::{Result, ensure};

use super::{Session, Store};
use crate::workload::{Key, is_value_of, value};

/// The server's address.
pub struct Redis(pub String);

struct Connection {
    stream: BufReader<TcpStream>,
    request: Vec<u8>,
}

impl Store for Redis {
    fn session(&self) -> Result<Box<dyn Session + '_>> {
        let stream = TcpStream::connect(&self.0)?;
        stream.set_nodelay(true)?;
        Ok(Box::new(Connection { stream: BufReader::with_capacity(64 << 10, stream), request: Vec::new() }))
    }
}

impl Connection {
    fn send(&mut self, keys: &[Key], mut encode: impl FnMut(&Key, &mut Vec<u8>)) -> Result<()> {
        self.request.clear();
        keys.iter().for_each(|key| encode(key, &mut self.request));
        Ok(self.stream.get_mut().write_all(&self.request)?)
    }

    fn expect<const N: usize>(&mut self, expected: &[u8; N]) -> Result<()> {
        let mut reply = [0; N];
        self.stream.read_exact(&mut reply)?;
        ensure!(reply == *expected, "the server's reply starts with \"{}\"", reply.escape_ascii());
        Ok(())
    }
}

impl Session for Connection {
    fn get(&mut self, key: &Key) -> Result<bool> {
        Ok(self.get_many(std::slice::from_ref(key))? == 1)
    }

    fn put(&mut self, key: &Key) -> Result<()> {
        self.put_many(std::slice::from_ref(key), 1)
    }

    fn get_many(&mut self, keys: &[Key]) -> Result<usize> {
        self.send(keys, |key, out| {
            [&b"*2\r\n$3\r\nGET\r\n$24\r\n"[..], key, b"\r\n"].iter().for_each(|part| out.extend(*part))
        })?;
        let (mut right, mut reply) = (0, [0; 103]);
        for key in keys {
            self.expect(b"$100\r")?;
            self.stream.read_exact(&mut reply)?;
            right += usize::from(is_value_of(key, &reply[1..101]));
        }
        Ok(right)
    }

    fn put_many(&mut self, keys: &[Key], depth: usize) -> Result<()> {
        for keys in keys.chunks(depth) {
            self.send(keys, |key, out| {
                [&b"*3\r\n$3\r\nSET\r\n$24\r\n"[..], key, b"\r\n$100\r\n", &value(key), b"\r\n"]
                    .iter()
                    .for_each(|part| out.extend(*part));
            })?;
            keys.iter().try_for_each(|_| self.expect(b"+OK\r\n"))?;
        }
        Ok(())
    }
}
