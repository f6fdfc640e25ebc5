//! One client's socket: a read, the commands in it, one wait for the disk, and a write.
//!
//! Commands run one after another, so everybody sees their effects in the order in which they were sent. Many
//! clients write a whole pipeline before they read, so a full socket stops neither running nor reading. Two
//! backlogs do, which bounds what a client that never reads can cost.

use std::io;
use std::pin::pin;

use farleaf_compute::engine::{Error, ErrorKind, FabricKind};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::sync::Notify;

use crate::execute;
use crate::fault::Fault;
use crate::protocol::{Limits, Parser};
use crate::scout::Scout;
use crate::session::Session;

const READ_BYTES: usize = 16 << 10;
/// A long pipeline's replies are sent in parts of about this size. It is also a stranger's backlog.
const SEND_BYTES: usize = 64 << 10;
/// A buffer that has grown past this is freed when it is empty.
const KEPT_BYTES: usize = 256 << 10;
const GETS_TOGETHER: std::ops::RangeInclusive<usize> = 4..=64;

pub struct Connection {
    stream: TcpStream,
    session: Session,
    parser: Parser,
    scout: Scout,
    input: Vec<u8>,
    /// How much of the input has been run.
    consumed: usize,
    /// Whether more input may come.
    is_open: bool,
    /// How much of the output has been sent, and how much is safe to send.
    sent: usize,
    settled: usize,
    /// Whether reads take long enough to be worth making together.
    has_round_trips: bool,
}

impl Connection {
    pub fn new(stream: TcpStream, session: Session) -> Self {
        let has_round_trips = session.cx.view.store.engine.fabric() != FabricKind::Shm;
        let (parser, scout, input) = Default::default();
        Self {
            stream,
            session,
            parser,
            scout,
            input,
            consumed: 0,
            is_open: true,
            sent: 0,
            settled: 0,
            has_round_trips,
        }
    }

    pub async fn serve(mut self, arrivals: &Notify) -> io::Result<()> {
        let peer = self.session.cx.peer.clone();
        let mut dismissed = pin!(peer.dismissal.notified());
        loop {
            let needs_input = self.run_commands().await?;
            self.send().await?;
            self.is_open &= !self.session.is_over;
            if self.unsent() > 0 {
                Box::pin(self.await_client(needs_input)).await?;
            } else if self.session.is_over || needs_input && !self.is_open {
                return Ok(());
            } else if needs_input {
                self.make_room();
                self.is_open = tokio::select! {
                    biased;
                    () = &mut dismissed => false,
                    read = self.stream.read_buf(&mut self.input) => read? > 0,
                };
                arrivals.notify_one();
            }
        }
    }

    /// Runs what has arrived, as far as the backlog allows. True if that was all of it.
    async fn run_commands(&mut self) -> io::Result<bool> {
        let (mut commands, mut one_by_one, mut needs_input) = (0, 0usize, false);
        while !self.session.is_over && self.unsent() < self.backlogs().0 {
            let input = &self.input[self.consumed..];
            let (args, bytes) = match self.parser.parse(input, self.session.limits()) {
                Ok(Some(request)) => request,
                Ok(None) => {
                    needs_input = true;
                    break;
                }
                Err(error) => {
                    self.session.cx.out.error(Fault::saying(format!("ERR {error}")));
                    self.session.is_over = true;
                    break;
                }
            };
            let is_pipelined = one_by_one == 0 && bytes < input.len();
            let may_gather = self.has_round_trips && is_pipelined;
            if !self.has_round_trips && is_pipelined && self.session.is_ready() {
                one_by_one = self.scout.look_ahead(&self.session.cx.view, input).max(1);
            }
            if may_gather && args.get(0).is_some_and(is_get) && self.session.is_ready() {
                match Box::pin(self.run_gets_together()).await {
                    Ok(gets) => commands += gets as u64,
                    Err(gets) => one_by_one = gets.max(1),
                }
                continue;
            }
            if !args.is_empty() {
                self.session.handle(args).await;
                commands += 1;
            }
            (self.consumed, one_by_one) = (self.consumed + bytes, one_by_one.saturating_sub(1));
            if self.session.cx.out.mark() - self.settled >= SEND_BYTES {
                self.send().await?;
            }
            tokio::task::coop::consume_budget().await;
        }
        self.session.cx.peer.note_commands(commands, self.session.cx.view.store.now());
        Ok(needs_input)
    }

    /// Answers the `GET`s at the start of the input, or leaves them. Either way it says how many there are.
    async fn run_gets_together(&mut self) -> Result<usize, usize> {
        let (mut parser, mut keys, mut end) = (Parser::default(), Vec::new(), self.consumed);
        while keys.len() < *GETS_TOGETHER.end()
            && let Ok(Some((args, bytes))) = parser.parse(&self.input[end..], Limits::Authenticated)
            && args.len() == 2
            && is_get(&args[0])
        {
            keys.push(args[1].to_vec());
            end += bytes;
        }
        let keys: Vec<_> = keys.iter().map(Vec::as_slice).collect();
        if GETS_TOGETHER.contains(&keys.len()) && execute::get_together(&mut self.session.cx, &keys).await {
            self.consumed = end;
            return Ok(keys.len());
        }
        Err(keys.len())
    }

    /// Sends as much as the socket takes, once no crash can undo what the replies say.
    async fn send(&mut self) -> io::Result<()> {
        let cx = &mut self.session.cx;
        if let Err(error) = cx.view.settle().await {
            // Any of these replies may be untrue. Clients take a closed connection to mean just that.
            cx.out.rewind(self.settled);
            let why = format_args!("the last commands are not known to be on disk: {error}");
            cx.out.error(Error::new(ErrorKind::OutcomeUnknown, why).into());
            self.session.is_over = true;
        }
        let output = &mut cx.out.bytes;
        if self.sent < output.len() {
            match self.stream.try_write(&output[self.sent..]) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                written => self.sent += written?,
            }
        }
        discard_front(output, &mut self.sent);
        self.settled = output.len();
        if cx.value.capacity() > KEPT_BYTES {
            cx.value = Vec::new();
        }
        Ok(())
    }

    /// Waits for the client to read some replies, or to send more.
    async fn await_client(&mut self, needs_input: bool) -> io::Result<()> {
        let may_read = self.is_open && (needs_input || self.input.len() - self.consumed < self.backlogs().1);
        let stall_max = self.session.cx.view.store.config.stall_max;
        let stalled = self.session.cx.view.store.engine.runtime().sleep(stall_max);
        self.make_room();
        let (mut reader, writer) = self.stream.split();
        tokio::select! {
            biased;
            writable = writer.writable() => writable?,
            read = reader.read_buf(&mut self.input), if may_read => self.is_open = read? > 0,
            () = stalled, if !may_read => {
                tracing::warn!("closed a connection that has not read its replies for {stall_max:?}");
                return Err(io::ErrorKind::TimedOut.into());
            }
        }
        Ok(())
    }

    fn unsent(&self) -> usize {
        self.session.cx.out.mark() - self.sent
    }

    /// The most replies and requests that may wait.
    fn backlogs(&self) -> (usize, usize) {
        let (cx, config) = (&self.session.cx, &self.session.cx.view.store.config);
        if cx.is_authenticated {
            (config.reply_backlog_bytes.max(1), config.request_backlog_bytes)
        } else {
            (SEND_BYTES, SEND_BYTES)
        }
    }

    fn make_room(&mut self) {
        discard_front(&mut self.input, &mut self.consumed);
        if self.input.capacity() - self.input.len() < READ_BYTES / 4 {
            self.input.reserve(READ_BYTES);
        }
    }
}

fn is_get(name: &[u8]) -> bool {
    name.eq_ignore_ascii_case(b"get")
}

/// Drops the bytes that are `done` with, if that moves no more bytes than it drops.
fn discard_front(buffer: &mut Vec<u8>, done: &mut usize) {
    if *done > 0 && *done >= buffer.len() / 2 {
        buffer.drain(..std::mem::take(done));
        if buffer.capacity() > KEPT_BYTES && buffer.len() < READ_BYTES {
            *buffer = buffer.clone();
        }
    }
}
