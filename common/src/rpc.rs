//! Typed calls over a control connection. Many can be under way at once, and replies may come in any order.
//!
//! A frame is the postcard encoding of `(call number, request)` or `(call number, result)`.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::{mpsc, oneshot, watch};

use crate::net::FRAME_BYTES_MAX;
use crate::{Channel, ErrorKind, Result, Runtime};

/// A request, with the type of its reply.
pub trait Call: Into<Self::Service> {
    /// The enum of all the requests that the same server takes.
    type Service: Serialize;
    /// What comes back.
    type Reply: Serialize + DeserializeOwned;
}

/// Declares a server's requests and their replies. A request is encoded by its position in the list, so new
/// ones go at the end.
macro_rules! service {
    ($(#[$doc:meta])+ $service:ident { $($call:ident => $reply:ty,)+ }) => {
        $(#[$doc])+
        #[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
        pub enum $service {
            $(#[doc = concat!("See [`", stringify!($call), "`].")] $call($call),)+
        }

        $(impl From<$call> for $service {
            fn from(call: $call) -> Self {
                Self::$call(call)
            }
        }

        impl $crate::rpc::Call for $call {
            type Service = $service;
            type Reply = $reply;
        })+
    };
}
pub(crate) use service;

fn encode(message: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(message).expect("control messages have no unsized sequences")
}

/// The state of a connection that is still open.
struct Open {
    outgoing: mpsc::UnboundedSender<Vec<u8>>,
    waiting: BTreeMap<u64, oneshot::Sender<Vec<u8>>>,
    calls: u64,
}

/// The calling end. Dropping it closes the connection.
pub struct Caller {
    runtime: Arc<dyn Runtime>,
    peer: String,
    open: Arc<Mutex<Option<Open>>>,
    closed: watch::Sender<bool>,
}

impl Caller {
    /// Connects to `address`. Errors call the server `name`.
    pub async fn connect(runtime: &Arc<dyn Runtime>, name: &str, address: &str) -> Result<Self> {
        let peer = format!("{name} at {address}");
        let Channel { outgoing, mut incoming } =
            runtime.connect(address).await.map_err(|error| match error.kind() {
                ErrorKind::Unavailable => ErrorKind::Unavailable.because(format_args!(
                    "cannot reach {peer}: {error}; check that it is running and that the address is right"
                )),
                _ => error.context(&peer),
            })?;
        let open = Arc::new(Mutex::new(Some(Open { outgoing, waiting: BTreeMap::new(), calls: 0 })));
        let caller =
            Self { runtime: runtime.clone(), peer, open: open.clone(), closed: watch::Sender::new(false) };
        let (closed, closing) = (caller.closed.clone(), caller.closed());
        runtime.spawn(async move {
            let deliver = async {
                while let Some(frame) = incoming.recv().await
                    && let Ok((number, _)) = postcard::take_from_bytes::<u64>(&frame)
                {
                    if let Some(waiter) = open.lock().as_mut().and_then(|open| open.waiting.remove(&number)) {
                        let _ = waiter.send(frame);
                    }
                }
            };
            tokio::select! {
                biased;
                () = closing => {}
                () = deliver => {}
            }
            open.lock().take();
            closed.send_replace(true);
        });
        Ok(caller)
    }

    /// The server's name and address.
    pub fn peer(&self) -> &str {
        &self.peer
    }

    /// Makes a call that is safe to repeat: a missing reply is [`ErrorKind::Unavailable`].
    pub async fn call<C: Call>(&self, call: C, limit: Duration) -> Result<C::Reply> {
        self.exchange(call, limit, ErrorKind::Unavailable).await
    }

    /// Makes a call that changes what users see: a missing reply is [`ErrorKind::OutcomeUnknown`].
    pub async fn call_once<C: Call>(&self, call: C, limit: Duration) -> Result<C::Reply> {
        self.exchange(call, limit, ErrorKind::OutcomeUnknown).await
    }

    async fn exchange<C: Call>(&self, call: C, limit: Duration, no_reply: ErrorKind) -> Result<C::Reply> {
        let (number, reply) = self.send(call)?;
        let reply = self.runtime.within(limit, reply).await;
        if let Some(open) = &mut *self.open.lock() {
            open.waiting.remove(&number);
        }
        let peer = &self.peer;
        match reply.map(|reply| reply.map(|frame| postcard::from_bytes::<(u64, Result<C::Reply>)>(&frame))) {
            Some(Ok(Ok((_, result)))) => result,
            Some(Ok(Err(error))) => {
                Err(no_reply.because(format_args!("{peer} sent a malformed reply: {error}")))
            }
            Some(Err(_)) => {
                Err(no_reply.because(format_args!("{peer} closed the connection before it replied")))
            }
            None => Err(no_reply.because(format_args!("{peer} did not reply within {limit:.1?}"))),
        }
    }

    fn send<C: Call>(&self, call: C) -> Result<(u64, oneshot::Receiver<Vec<u8>>)> {
        let closed =
            || ErrorKind::Unavailable.because(format_args!("the connection to {} is closed", self.peer));
        let mut open = self.open.lock();
        let open = open.as_mut().ok_or_else(closed)?;
        open.calls += 1;
        let frame = encode(&(open.calls, call.into()));
        if frame.len() > FRAME_BYTES_MAX {
            return Err(ErrorKind::InvalidInput
                .because(format_args!("a request is limited to {FRAME_BYTES_MAX} bytes")));
        }
        open.outgoing.send(frame).map_err(|_| closed())?;
        let (sender, receiver) = oneshot::channel();
        open.waiting.insert(open.calls, sender);
        Ok((open.calls, receiver))
    }

    /// Closes the connection, and fails every call.
    pub fn close(&self) {
        self.open.lock().take();
        self.closed.send_replace(true);
    }

    /// Whether either end has closed the connection.
    pub fn is_closed(&self) -> bool {
        *self.closed.borrow()
    }

    /// Ends when either end closes the connection.
    pub fn closed(&self) -> impl Future<Output = ()> + Send + use<> {
        let mut closed = self.closed.subscribe();
        async move { drop(closed.wait_for(|&closed| closed).await) }
    }
}

impl Drop for Caller {
    fn drop(&mut self) {
        self.close();
    }
}

/// The next request on a connection, or `None` once it is closed or has sent a malformed request.
pub async fn next_request<S: DeserializeOwned>(channel: &mut Channel) -> Option<(S, Responder)> {
    let (number, request) = postcard::from_bytes(&channel.incoming.recv().await?).ok()?;
    Some((request, Responder { number, outgoing: channel.outgoing.downgrade() }))
}

/// Sends the reply to one call. It does not keep the connection open.
#[derive(Debug)]
pub struct Responder {
    number: u64,
    outgoing: mpsc::WeakUnboundedSender<Vec<u8>>,
}

impl Responder {
    /// Replies to a call of type `C`.
    pub fn send<C: Call>(self, result: Result<C::Reply>) {
        self.prepare::<C>(result).send();
    }

    /// Encodes the reply without sending it, for a server that must first make the outcome durable.
    pub fn prepare<C: Call>(self, result: Result<C::Reply>) -> Prepared {
        Prepared { frame: encode(&(self.number, result)), responder: self }
    }

    /// Fails a call of any type.
    pub fn fail(self, error: crate::Error) {
        Prepared { frame: encode(&(self.number, Err::<(), _>(error))), responder: self }.send();
    }
}

/// A reply that has not been sent.
#[derive(Debug)]
pub struct Prepared {
    responder: Responder,
    frame: Vec<u8>,
}

impl Prepared {
    /// Sends the reply, if the caller is still there.
    pub fn send(self) {
        if let Some(outgoing) = self.responder.outgoing.upgrade() {
            let _ = outgoing.send(self.frame);
        }
    }
}
