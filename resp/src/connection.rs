//! One client's byte stream: read requests, run them, wait once for the disk, and write the replies.
//!
//! Commands run one after another, so everybody sees their effects in the order in which they were sent. Many
//! clients write a whole pipeline before they read, so a stream that takes no more replies stops neither running
//! nor reading. Those stop when the backlog of replies or of requests is full, which bounds what one client can
//! cost, or when the server's memory budget is used up, which bounds what all of them can.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::task::Poll;

use farleaf_compute::engine::{Error, ErrorKind, FabricKind, KEY_BYTES_MAX};
use futures_util::future::BoxFuture;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};
use tokio::sync::Notify;

use crate::execute;
use crate::fault::Fault;
use crate::protocol::{Limits, Parser};
use crate::scout::Scout;
use crate::session::Session;
use crate::store::Purpose;

/// The size that the input buffer starts with.
const READ_BYTES: usize = 16 << 10;
/// The input buffer doubles until it would grow by more than this.
const GROWTH_BYTES_MAX: usize = 32 << 20;
/// A long pipeline's replies are sent in parts of about this size. It also bounds both backlogs of a client that
/// has not authenticated.
const SEND_BYTES: usize = 64 << 10;
/// While memory is plentiful, a busy connection keeps empty buffers of up to this size for its next request.
const SPARE_BYTES_MAX: usize = 256 << 10;
/// How many times a connection that has borrowed memory is reviewed within `Config::hold_max`.
const REVIEWS_PER_HOLD: u32 = 10;
/// A client that sends and receives less than this in `Config::hold_max` is making no use of its memory.
const PROGRESS_BYTES: usize = 1 << 20;
const GETS_TOGETHER: std::ops::RangeInclusive<usize> = 4..=64;

pub struct Connection<S> {
    stream: S,
    session: Session,
    parser: Parser,
    scout: Scout,
    input: Vec<u8>,
    /// How much of the input has been run.
    consumed: usize,
    /// Whether more input may come.
    is_open: bool,
    /// How much of the output has been sent.
    sent: usize,
    /// How much of the output no crash can make untrue.
    durable: usize,
    /// Whether reads take long enough to be worth making together.
    has_round_trips: bool,
    /// The memory to borrow before the next request runs again. It is zero unless that request was refused memory.
    retry_bytes: usize,
    review: Review,
}

/// The periodic look at a connection that holds borrowed memory while it waits for its client.
#[derive(Default)]
struct Review {
    /// It outlasts a single wait, so that a busy connection does not start a timer for each request.
    timer: Option<BoxFuture<'static, ()>>,
    /// The reviews, and the bytes sent and received, since the client last made progress.
    count: u32,
    moved_bytes: usize,
}

/// What ends a wait.
enum Event {
    Sent(usize),
    Received(usize),
    MemoryGranted,
    ReviewDue,
    Stalled,
    ServerStopping,
}

impl<S: AsyncRead + AsyncWrite + Unpin + Send> Connection<S> {
    pub fn new(stream: S, session: Session) -> Self {
        Self {
            has_round_trips: session.cx.view.store.engine.fabric() != FabricKind::Shm,
            stream,
            session,
            parser: Parser::default(),
            scout: Scout::default(),
            input: Vec::new(),
            consumed: 0,
            is_open: true,
            sent: 0,
            durable: 0,
            retry_bytes: 0,
            review: Review::default(),
        }
    }

    /// Runs until the client or the server ends the connection. It notifies `arrivals` after each read.
    pub async fn serve(mut self, arrivals: &Notify) -> io::Result<()> {
        let peer = self.session.cx.peer.clone();
        let mut stopping = pin!(peer.dismissal.notified());
        loop {
            let needs_input = self.run_commands().await?;
            self.send().await?;
            self.is_open &= !self.session.is_over;
            if self.unsent() == 0 && (self.session.is_over || needs_input && !self.is_open) {
                return Ok(());
            }
            match self.wait(needs_input, stopping.as_mut()).await? {
                Event::Sent(bytes) => self.note_sent(bytes),
                Event::Received(bytes) => {
                    self.is_open = bytes > 0;
                    self.review.moved_bytes += bytes;
                    arrivals.notify_one();
                }
                Event::MemoryGranted => {}
                Event::ReviewDue => self.review_loan()?,
                Event::Stalled => {
                    let stall_max = self.session.cx.view.store.config.stall_max;
                    tracing::warn!("closed a connection that has not read its replies for {stall_max:?}");
                    return Err(io::ErrorKind::TimedOut.into());
                }
                Event::ServerStopping => self.is_open = false,
            }
        }
    }

    /// Runs the requests that have arrived, as far as the backlog and the memory allow. True if that was all.
    async fn run_commands(&mut self) -> io::Result<bool> {
        let (mut commands, mut one_by_one, mut needs_input) = (0, 0usize, false);
        while !self.session.is_over && self.has_room_to_run() {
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
                    Ok(gets) => (commands, self.retry_bytes) = (commands + gets as u64, 0),
                    Err(gets) => one_by_one = gets.max(1),
                }
                continue;
            }
            if !args.is_empty() {
                if self.session.handle(args).await.is_err() {
                    self.plan_retry();
                    break;
                }
                (commands, self.retry_bytes) = (commands + 1, 0);
            }
            (self.consumed, one_by_one) = (self.consumed + bytes, one_by_one.saturating_sub(1));
            if self.session.cx.out.mark() - self.durable >= SEND_BYTES {
                self.send().await?;
            }
            tokio::task::coop::consume_budget().await;
        }
        self.session.cx.peer.note_commands(commands, self.session.cx.view.store.now());
        Ok(needs_input)
    }

    /// Frees what a request had allocated when it was refused memory, and decides how much to get for it.
    #[cold]
    fn plan_retry(&mut self) {
        self.release_memory(false);
        // It may need more than it had asked for by then. Doubling keeps the number of tries small.
        self.retry_bytes =
            self.session.cx.view.memory.shortfall_bytes().max(2 * self.retry_bytes).max(READ_BYTES);
    }

    /// Answers the `GET`s at the start of the input, or leaves them. Either way it says how many there are.
    async fn run_gets_together(&mut self) -> Result<usize, usize> {
        let (mut parser, mut keys, mut end) = (Parser::default(), Vec::new(), self.consumed);
        while keys.len() < *GETS_TOGETHER.end()
            && let Ok(Some((args, bytes))) = parser.parse(&self.input[end..], Limits::Authenticated)
            && args.len() == 2
            && is_get(&args[0])
            && args[1].len() <= KEY_BYTES_MAX
        {
            keys.push(args[1].to_vec());
            end += bytes;
        }
        // It may have met a request with a million arguments.
        drop(parser);
        let keys: Vec<_> = keys.iter().map(Vec::as_slice).collect();
        if GETS_TOGETHER.contains(&keys.len()) && execute::get_together(&mut self.session.cx, &keys).await {
            self.consumed = end;
            return Ok(keys.len());
        }
        Err(keys.len())
    }

    /// Sends as much as the stream takes at once, after waiting until no crash can undo what the replies say.
    async fn send(&mut self) -> io::Result<()> {
        let cx = &mut self.session.cx;
        if let Err(error) = cx.view.settle().await {
            // Any of these replies may be untrue. Clients take a closed connection to mean just that.
            cx.out.rewind(self.durable);
            let why = format_args!("the last commands are not known to be on disk: {error}");
            cx.out.error(Error::new(ErrorKind::OutcomeUnknown, why).into());
            self.session.is_over = true;
        }
        let (stream, unsent) = (&mut self.stream, &cx.out.bytes[self.sent..]);
        let mut bytes = 0;
        if !unsent.is_empty()
            && let Poll::Ready(written) = poll_fn(|task| Poll::Ready(poll_send(stream, task, unsent))).await
        {
            bytes = written?;
        }
        self.note_sent(bytes);
        let memory = &self.session.cx.view.memory;
        if memory.is_past_allowance() {
            self.release_memory(memory.budget().is_plentiful());
        }
        Ok(())
    }

    /// Moves past `bytes` of the output, all of which is durable.
    fn note_sent(&mut self, bytes: usize) {
        let output = &mut self.session.cx.out.bytes;
        self.sent += bytes;
        self.review.moved_bytes += bytes;
        discard_front(output, &mut self.sent);
        self.durable = output.len();
        self.record_buffers();
    }

    /// Waits for whatever lets the connection go on: its client, or memory.
    async fn wait(
        &mut self,
        needs_input: bool,
        stopping: Pin<&mut impl Future<Output = ()>>,
    ) -> io::Result<Event> {
        let has_unsent = self.unsent() > 0;
        let may_read_ahead = has_unsent && self.input.len() - self.consumed < self.backlogs().1;
        let wants_input = self.is_open && (needs_input || may_read_ahead);
        let growth = if wants_input { self.input_growth() } else { 0 };
        // Whether only a lack of memory has stopped the commands.
        let could_run = !needs_input && !self.session.is_over && self.unsent() < self.backlogs().0;
        let extra_bytes = growth + if could_run { self.retry_bytes } else { 0 };
        let has_room = self.session.cx.view.memory.try_cover(extra_bytes);
        if has_room {
            self.grow_input(growth);
        }
        let may_read = wants_input && has_room;
        if has_room && could_run {
            return Ok(Event::MemoryGranted);
        }

        let Self { stream, input, review, .. } = self;
        let (view, unsent) = (&mut self.session.cx.view, &self.session.cx.out.bytes[self.sent..]);
        let (runtime, config) = (view.store.engine.runtime(), &view.store.config);
        let is_reviewed = (may_read || has_unsent) && view.memory.is_past_allowance();
        if is_reviewed && review.timer.is_none() {
            review.timer = Some(runtime.sleep(config.hold_max / REVIEWS_PER_HOLD));
        }
        let mut stall_timer = (has_unsent && !wants_input).then(|| runtime.sleep(config.stall_max));
        // The overdraft can pass on only between two requests, so its holder must not read far into the next.
        let read_bytes_max =
            if view.memory.keeps_others_waiting() { READ_BYTES as u64 / 2 } else { u64::MAX };
        let client_or_timer = poll_fn(|task| {
            let mut is_due = |timer: &mut Option<BoxFuture<'static, ()>>| {
                timer.take_if(|timer| timer.as_mut().poll(task).is_ready()).is_some()
            };
            // The review comes first, or a client that trickles bytes could put it off for ever.
            if is_reviewed && is_due(&mut review.timer) {
                return Poll::Ready(Ok(Event::ReviewDue));
            }
            if is_due(&mut stall_timer) {
                return Poll::Ready(Ok(Event::Stalled));
            }
            if has_unsent && let Poll::Ready(written) = poll_send(stream, task, unsent) {
                return Poll::Ready(written.map(Event::Sent));
            }
            if may_read {
                let mut stream = (&mut *stream).take(read_bytes_max);
                pin!(stream.read_buf(input)).poll(task).map_ok(Event::Received)
            } else {
                Poll::Pending
            }
        });
        tokio::select! {
            biased;
            () = stopping, if may_read && !has_unsent => return Ok(Event::ServerStopping),
            event = client_or_timer => return event,
            () = view.memory.cover(extra_bytes), if !has_room => {}
        }
        self.grow_input(growth);
        Ok(Event::MemoryGranted)
    }

    /// Frees spare buffers, and ends the connection if its client sits on memory that others are waiting for.
    fn review_loan(&mut self) -> io::Result<()> {
        self.release_memory(false);
        let (view, review) = (&self.session.cx.view, &mut self.review);
        review.count = review.count.saturating_add(1);
        if !view.memory.is_past_allowance() || review.moved_bytes >= PROGRESS_BYTES {
            *review = Review::default();
        } else if review.count >= REVIEWS_PER_HOLD && view.memory.budget().waiters() > 0 {
            tracing::warn!(
                "closed a connection that has held memory for {:?} without progress, while others wait for it; \
                 if that is usual, raise --connection-memory",
                view.store.config.hold_max
            );
            return Err(io::ErrorKind::OutOfMemory.into());
        }
        Ok(())
    }

    fn unsent(&self) -> usize {
        self.session.cx.out.mark() - self.sent
    }

    fn has_room_to_run(&mut self) -> bool {
        let cx = &mut self.session.cx;
        cx.view.memory.record(Purpose::Replies, cx.out.bytes.capacity());
        self.unsent() < self.backlogs().0 && self.session.cx.view.memory.try_cover(self.retry_bytes)
    }

    /// The most bytes of replies, and of requests, that may wait.
    fn backlogs(&self) -> (usize, usize) {
        let (cx, config) = (&self.session.cx, &self.session.cx.view.store.config);
        if cx.is_authenticated {
            (config.reply_backlog_bytes.max(1), config.request_backlog_bytes)
        } else {
            (SEND_BYTES, SEND_BYTES)
        }
    }

    /// How much the input buffer must grow before the next read, after dropping what has been run.
    fn input_growth(&mut self) -> usize {
        discard_front(&mut self.input, &mut self.consumed);
        let capacity = self.input.capacity();
        if capacity - self.input.len() >= READ_BYTES / 4 {
            return 0;
        }
        if self.input.len() + READ_BYTES / 4 <= READ_BYTES {
            READ_BYTES - capacity
        } else {
            capacity.min(GROWTH_BYTES_MAX)
        }
    }

    fn grow_input(&mut self, bytes: usize) {
        if bytes > 0 {
            self.input.reserve_exact(self.input.capacity() + bytes - self.input.len());
            self.record_buffers();
        }
    }

    fn record_buffers(&mut self) {
        let cx = &mut self.session.cx;
        // Commands make up to two more lists of their arguments, each as large as the parser's.
        let parsing_bytes = 3 * self.parser.memory_bytes() + self.scout.memory_bytes();
        cx.view.memory.record(Purpose::Buffers, self.input.capacity() + cx.value.capacity() + parsing_bytes);
        cx.view.memory.record(Purpose::Replies, cx.out.bytes.capacity());
    }

    /// Shrinks the buffers that are mostly empty, and repays what that frees.
    #[cold]
    fn release_memory(&mut self, keeps_spares: bool) {
        let (cx, spare_bytes) = (&mut self.session.cx, if keeps_spares { SPARE_BYTES_MAX } else { 0 });
        discard_front(&mut self.input, &mut self.consumed);
        cx.value.clear();
        shrink(&mut self.input, spare_bytes.max(READ_BYTES));
        shrink(&mut cx.out.bytes, spare_bytes);
        shrink(&mut cx.value, spare_bytes);
        if self.parser.memory_bytes() + self.scout.memory_bytes() > spare_bytes {
            self.parser.release_memory();
            self.scout = Scout::default();
        }
        self.record_buffers();
        self.session.cx.view.memory.repay();
    }
}

fn is_get(name: &[u8]) -> bool {
    name.eq_ignore_ascii_case(b"get")
}

fn poll_send(
    stream: &mut (impl AsyncWrite + Unpin),
    task: &mut std::task::Context<'_>,
    bytes: &[u8],
) -> Poll<io::Result<usize>> {
    match Pin::new(stream).poll_write(task, bytes) {
        Poll::Ready(Ok(0)) => Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
        outcome => outcome,
    }
}

/// Drops the bytes that are `done` with, if that moves no more bytes than it drops.
fn discard_front(buffer: &mut Vec<u8>, done: &mut usize) {
    if *done > 0 && *done >= buffer.len() / 2 {
        buffer.drain(..std::mem::take(done));
    }
}

/// Replaces a buffer that is mostly empty, and larger than `kept_bytes`, by one that just fits its contents.
fn shrink(buffer: &mut Vec<u8>, kept_bytes: usize) {
    if buffer.capacity() > kept_bytes && buffer.len() <= buffer.capacity() / 4 {
        // Shrinking in place would leave a small allocation in the middle of a large free one.
        *buffer = buffer.clone();
    }
}
