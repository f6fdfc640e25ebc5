//! One client's byte stream: read requests, run them, wait once for the disk, and write the replies.
//!
//! Commands run one after another, so everybody sees their effects in the order in which they were sent. Many
//! clients write a whole pipeline before they read, so a stream that takes no more replies stops neither running
//! nor reading. Those stop when the backlog of replies or of requests is full, which bounds what one client can
//! cost, or when the server's memory budget is used up, which bounds what all of them can.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::Poll;

use farleaf_compute::engine::{Error, ErrorKind, FabricKind, KEY_BYTES_MAX};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};
use tokio::sync::Notify;

use super::Config;
use super::input::{Input, READ_BYTES};
use super::loan_review::LoanReview;
use super::prefetch::Prefetcher;
use crate::exec::{self, Session};
use crate::keyspace::Purpose;
use crate::protocol::{CommandError, Limits, Parser, buffer};

/// A long pipeline's replies are sent in parts of about this size. It also bounds both backlogs of a client that
/// has not authenticated.
const SEND_BYTES: usize = 64 << 10;
/// While memory is plentiful, a busy connection keeps empty buffers of up to this size for its next request.
const SPARE_BYTES_MAX: usize = 256 << 10;
/// How many consecutive `GET`s are worth reading as a batch, on a fabric with round trips.
const GET_BATCH: std::ops::RangeInclusive<usize> = 4..=64;

/// Serves one client over any byte stream.
pub struct Connection<S> {
    stream: S,
    session: Session,
    config: Arc<Config>,
    parser: Parser,
    prefetcher: Prefetcher,
    input: Input,
    /// Whether more input may come.
    is_open: bool,
    /// How much of the output has been sent.
    sent: usize,
    /// How much of the output no crash can make untrue.
    durable: usize,
    /// Whether a read is a round trip over a network, so that batching pays. On shared memory, prefetching does.
    has_round_trips: bool,
    /// The memory to borrow before the next request runs again. It is zero unless that request was refused memory.
    retry_bytes: usize,
    review: LoanReview,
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
    pub fn new(stream: S, session: Session, config: Arc<Config>) -> Self {
        Self {
            has_round_trips: session.cx.view.keyspace.engine.fabric() != FabricKind::Shm,
            stream,
            session,
            config,
            parser: Parser::default(),
            prefetcher: Prefetcher::default(),
            input: Input::default(),
            is_open: true,
            sent: 0,
            durable: 0,
            retry_bytes: 0,
            review: LoanReview::default(),
        }
    }

    /// Runs until the client or the server ends the connection. It notifies `arrivals` after each read.
    pub async fn serve(mut self, arrivals: &Notify) -> io::Result<()> {
        let entry = self.session.client.entry.clone();
        let mut stopping = pin!(entry.close_requested.notified());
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
                    self.review.note_moved(bytes);
                    arrivals.notify_one();
                }
                Event::MemoryGranted => {}
                Event::ReviewDue => self.review_loan()?,
                Event::Stalled => {
                    let stall_max = self.config.stall_max;
                    tracing::warn!("closed a connection that has not read its replies for {stall_max:?}");
                    return Err(io::ErrorKind::TimedOut.into());
                }
                Event::ServerStopping => self.is_open = false,
            }
        }
    }

    /// Runs the requests that have arrived, as far as the backlog and the memory allow. True if that was all.
    async fn run_commands(&mut self) -> io::Result<bool> {
        // `one_by_one` counts the next requests that have been looked at already, for a batch or a prefetch.
        let (mut commands, mut one_by_one, mut needs_input) = (0, 0usize, false);
        while !self.session.is_over && self.has_room_to_run() {
            let input = self.input.pending();
            let (args, bytes) = match self.parser.parse(input, self.session.limits()) {
                Ok(Some(request)) => request,
                Ok(None) => {
                    needs_input = true;
                    break;
                }
                Err(error) => {
                    self.session.cx.out.error(CommandError::new(format!("ERR {error}")));
                    self.session.is_over = true;
                    break;
                }
            };
            let is_pipelined = one_by_one == 0 && bytes < input.len();
            let may_batch = self.has_round_trips && is_pipelined;
            if !self.has_round_trips && is_pipelined && self.session.is_ready() {
                one_by_one = self.prefetcher.prefetch(&self.session.cx.view, input).max(1);
            }
            if may_batch && args.get(0).is_some_and(is_get) && self.session.is_ready() {
                match Box::pin(self.run_get_batch()).await {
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
            self.input.consume(bytes);
            one_by_one = one_by_one.saturating_sub(1);
            if self.session.cx.out.mark() - self.durable >= SEND_BYTES {
                self.send().await?;
            }
            tokio::task::coop::consume_budget().await;
        }
        self.session.client.entry.note_commands(commands, self.session.cx.view.keyspace.now());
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

    /// Answers the `GET`s at the start of the input as a batch, and returns how many there were. If they have to run one
    /// by one, it leaves them, and the error is how many there are.
    async fn run_get_batch(&mut self) -> Result<usize, usize> {
        let (mut parser, mut keys, mut end) = (Parser::default(), Vec::new(), 0);
        while keys.len() < *GET_BATCH.end()
            && let Ok(Some((args, bytes))) = parser.parse(&self.input.pending()[end..], Limits::Authenticated)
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
        if GET_BATCH.contains(&keys.len()) && exec::get_batch(&mut self.session.cx, &keys).await {
            self.input.consume(end);
            return Ok(keys.len());
        }
        Err(keys.len())
    }

    /// Sends as much as the stream takes at once, after waiting until no crash can undo what the replies say.
    async fn send(&mut self) -> io::Result<()> {
        let cx = &mut self.session.cx;
        if let Err(error) = cx.view.await_durable().await {
            // Any of these replies may be untrue. So the connection closes, which clients take to mean that the
            // outcome of their unanswered commands is unknown.
            cx.out.rewind(self.durable);
            let why = format_args!("the last commands are not known to be on disk: {error}");
            cx.out.error(Error::new(ErrorKind::OutcomeUnknown, why).into());
            self.session.is_over = true;
        }
        let (stream, unsent) = (&mut self.stream, &cx.out.as_bytes()[self.sent..]);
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
            if !self.session.cx.view.memory.is_past_allowance() {
                // The loan has been repaid, so the time that it was held must not count against the next one.
                self.review = LoanReview::default();
            }
        }
        Ok(())
    }

    /// Moves past `bytes` of the output, all of which is durable.
    fn note_sent(&mut self, bytes: usize) {
        let output = &mut self.session.cx.out;
        self.sent += bytes;
        self.review.note_moved(bytes);
        output.discard_front(&mut self.sent);
        self.durable = output.mark();
        self.record_buffers();
    }

    /// Waits for whatever lets the connection go on: its client, or memory.
    async fn wait(
        &mut self,
        needs_input: bool,
        stopping: Pin<&mut impl Future<Output = ()>>,
    ) -> io::Result<Event> {
        let has_unsent = self.unsent() > 0;
        let may_read_ahead = has_unsent && self.input.pending().len() < self.backlogs().1;
        let wants_input = self.is_open && (needs_input || may_read_ahead);
        let growth = if wants_input { self.input.growth_needed() } else { 0 };
        // Whether only a lack of memory has stopped the commands.
        let could_run = !needs_input && !self.session.is_over && self.may_add_replies();
        let extra_bytes = growth + if could_run { self.retry_bytes } else { 0 };
        let has_room = self.session.cx.view.memory.try_cover(extra_bytes);
        if has_room {
            self.grow_input(growth);
        }
        let may_read = wants_input && (has_room || growth == 0);
        // A client that writes a whole pipeline first cannot read its replies while the server does not read.
        let is_held_up_by_server = wants_input && !may_read;
        if has_room && could_run {
            return Ok(Event::MemoryGranted);
        }

        let Self { stream, input, review, .. } = self;
        let (view, unsent) = (&mut self.session.cx.view, &self.session.cx.out.as_bytes()[self.sent..]);
        let (runtime, config) = (view.keyspace.engine.runtime(), &self.config);
        let is_reviewed =
            (may_read || has_unsent) && !is_held_up_by_server && view.memory.is_past_allowance();
        if is_reviewed {
            review.schedule(runtime, config.hold_max);
        }
        let mut stall_timer = (has_unsent && !wants_input).then(|| runtime.sleep(config.stall_max));
        // The overdraft can pass on only between two requests, so its holder must not read far into the next.
        let read_bytes_max =
            if view.memory.keeps_others_waiting() { READ_BYTES as u64 / 2 } else { u64::MAX };
        let client_or_timer = poll_fn(|task| {
            // The review comes first, or a client that trickles bytes could put it off for ever.
            if is_reviewed && review.poll_due(task) {
                return Poll::Ready(Ok(Event::ReviewDue));
            }
            if stall_timer.as_mut().is_some_and(|timer| timer.as_mut().poll(task).is_ready()) {
                return Poll::Ready(Ok(Event::Stalled));
            }
            if has_unsent && let Poll::Ready(written) = poll_send(stream, task, unsent) {
                return Poll::Ready(written.map(Event::Sent));
            }
            if may_read {
                let mut stream = (&mut *stream).take(read_bytes_max);
                pin!(stream.read_buf(input.buffer())).poll(task).map_ok(Event::Received)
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
        let memory = &self.session.cx.view.memory;
        if self.review.is_overdue(memory.is_past_allowance()) && memory.budget().waiters() > 0 {
            tracing::warn!(
                "closed a connection that has held memory for {:?} without progress, while others wait for it; \
                 if that is usual, raise --connection-memory",
                self.config.hold_max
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
        cx.view.memory.record(Purpose::Output, cx.out.capacity());
        self.may_add_replies() && self.session.cx.view.memory.try_cover(self.retry_bytes)
    }

    /// The overdraft can pass on only once its holder has sent all its replies. So while others wait for it, the
    /// holder runs one command at a time, or a client that always has requests in flight would keep it for ever.
    fn may_add_replies(&self) -> bool {
        let unsent = self.unsent();
        unsent == 0 || unsent < self.backlogs().0 && !self.session.cx.view.memory.keeps_others_waiting()
    }

    /// The most bytes of replies, and of requests, that may wait.
    fn backlogs(&self) -> (usize, usize) {
        let config = &self.config;
        if self.session.client.is_authenticated {
            (config.reply_backlog_bytes.max(1), config.request_backlog_bytes)
        } else {
            (SEND_BYTES, SEND_BYTES)
        }
    }

    fn grow_input(&mut self, bytes: usize) {
        if bytes > 0 {
            self.input.grow(bytes);
            self.record_buffers();
        }
    }

    fn record_buffers(&mut self) {
        let cx = &mut self.session.cx;
        // Commands make up to two more lists of their arguments, each as large as the parser's.
        let parsing_bytes = 3 * self.parser.memory_bytes() + self.prefetcher.memory_bytes();
        cx.view.memory.record(Purpose::Buffers, self.input.capacity() + cx.value.capacity() + parsing_bytes);
        cx.view.memory.record(Purpose::Output, cx.out.capacity());
    }

    /// Shrinks the buffers that are mostly empty, and repays what that frees.
    #[cold]
    fn release_memory(&mut self, keeps_spares: bool) {
        let (cx, spare_bytes) = (&mut self.session.cx, if keeps_spares { SPARE_BYTES_MAX } else { 0 });
        cx.value.clear();
        self.input.shrink(spare_bytes);
        cx.out.shrink(spare_bytes);
        buffer::shrink(&mut cx.value, spare_bytes);
        if self.parser.memory_bytes() + self.prefetcher.memory_bytes() > spare_bytes {
            self.parser.release_memory();
            self.prefetcher = Prefetcher::default();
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
