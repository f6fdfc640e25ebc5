//! A small Redis client that shares no code with the server.

use std::fmt;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

/// A reply, with the byte that gives its type.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reply {
    Line(char, Vec<u8>),
    Bulk(char, Vec<u8>),
    List(char, Vec<Reply>),
}

impl Reply {
    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Line(_, bytes) | Self::Bulk(_, bytes) => bytes,
            Self::List(..) => panic!("{self:?} is a list"),
        }
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(self.bytes()).into_owned()
    }

    #[track_caller]
    pub fn number(&self) -> i64 {
        self.text().parse().unwrap_or_else(|_| panic!("{self:?} is not a number"))
    }

    #[track_caller]
    pub fn list(&self) -> &[Reply] {
        let Self::List(_, elements) = self else { panic!("{self:?} is not a list") };
        elements
    }

    pub fn texts(&self) -> Vec<String> {
        self.list().iter().map(Self::text).collect()
    }

    pub fn is_error(&self) -> bool {
        matches!(self, Self::Line('-', _))
    }
}

/// Prints replies as `+OK`, `:1`, `$-1`, `$"text"`, `*[:1, :2]`.
impl fmt::Debug for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Line(kind, _) => write!(f, "{kind}{}", self.text()),
            Self::Bulk(kind, bytes) if bytes.len() > 80 => {
                write!(f, "{kind}({} bytes)\"..{}\"", bytes.len(), bytes[bytes.len() - 8..].escape_ascii())
            }
            Self::Bulk(kind, bytes) => write!(f, "{kind}\"{}\"", bytes.escape_ascii()),
            Self::List(kind, elements) => write!(f, "{kind}{elements:?}"),
        }
    }
}

pub fn encode(args: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut request = format!("*{}\r\n", args.len()).into_bytes();
    for arg in args.iter().map(AsRef::as_ref) {
        request.extend([format!("${}\r\n", arg.len()).as_bytes(), arg, b"\r\n"].concat());
    }
    request
}

/// The request whose arguments are the words of `line`.
pub fn encode_words(line: &str) -> Vec<u8> {
    encode(&line.split(' ').collect::<Vec<_>>())
}

pub struct Redis<S = TcpStream>(pub BufReader<S>);

impl Redis {
    pub fn connect(address: &str) -> Self {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
        Self(BufReader::new(stream))
    }
}

impl<S: Read + Write> Redis<S> {
    pub fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.get_mut().write_all(bytes)
    }

    pub fn receive(&mut self) -> io::Result<Reply> {
        let mut line = Vec::new();
        self.0.read_until(b'\n', &mut line)?;
        let (&kind, rest) =
            line.strip_suffix(b"\r\n").and_then(<[u8]>::split_first).ok_or(io::ErrorKind::UnexpectedEof)?;
        let kind = char::from(kind);
        Ok(match (kind, String::from_utf8_lossy(rest).parse::<usize>()) {
            ('$' | '=', Ok(len)) => {
                let mut bytes = vec![0; len + 2];
                self.0.read_exact(&mut bytes)?;
                assert_eq!(bytes.split_off(len), b"\r\n");
                Reply::Bulk(kind, bytes)
            }
            ('*' | '~' | '%', Ok(len)) => {
                let elements = if kind == '%' { 2 * len } else { len };
                Reply::List(kind, (0..elements).map(|_| self.receive()).collect::<io::Result<_>>()?)
            }
            _ => Reply::Line(kind, rest.to_vec()),
        })
    }

    pub fn call(&mut self, args: &[impl AsRef<[u8]>]) -> Reply {
        self.send(&encode(args)).unwrap();
        self.receive().unwrap()
    }

    pub fn ask(&mut self, line: &str) -> Reply {
        self.pipeline([line]).remove(0)
    }

    /// Sends all the commands before it reads any reply.
    pub fn try_pipeline(
        &mut self,
        lines: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> io::Result<Vec<Reply>> {
        let requests: Vec<_> = lines.into_iter().map(|line| encode_words(line.as_ref())).collect();
        self.send(&requests.concat())?;
        requests.iter().map(|_| self.receive()).collect()
    }

    pub fn pipeline(&mut self, lines: impl IntoIterator<Item = impl AsRef<str>>) -> Vec<Reply> {
        self.try_pipeline(lines).unwrap()
    }

    /// Runs commands that must all succeed.
    #[track_caller]
    pub fn run(&mut self, lines: impl IntoIterator<Item = impl AsRef<str>>) {
        assert_eq!(self.pipeline(lines).into_iter().find(Reply::is_error), None);
    }

    /// Checks the printed form of the reply: all of it, or the start of an error.
    #[track_caller]
    pub fn expect(&mut self, line: &str, start: &str) {
        let reply = format!("{:?}", self.ask(line));
        let is_exact = !start.starts_with('-');
        assert!(
            reply == start || !is_exact && reply.starts_with(start),
            "{line} gave {reply}, and not {start}"
        );
    }

    pub fn is_closed(&mut self) -> bool {
        self.receive().is_err_and(|error| error.kind() != io::ErrorKind::WouldBlock)
    }
}
