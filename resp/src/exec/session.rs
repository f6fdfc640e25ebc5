//! One client's requests, in order: which of them it may send now, and what `MULTI` and `WATCH` hold for it.

use std::collections::HashSet;
use std::sync::Arc;

use farleaf_compute::engine::{ErrorKind, NoRoom, Transaction};

use super::clients::ClientInfo;
use super::command::{self, Command, Control, Run};
use super::{Client, job};
use crate::keyspace::{Account, Keyspace, Purpose, Watch};
use crate::protocol::{Args, CommandError, Limits, Outcome, Request, RespVersion};
use crate::types::Context;

pub struct Session {
    pub cx: Context,
    pub client: Client,
    /// Whether the connection is to close once its replies are sent, without running further requests.
    pub is_over: bool,
    multi: Option<Multi>,
    watches: Vec<Watch>,
    /// The database and key of each watch, so that none is watched twice.
    watched: HashSet<(u8, Vec<u8>)>,
    watch_bytes: usize,
}

/// The commands that wait for `EXEC`.
#[derive(Default)]
struct Multi {
    queue: Vec<(&'static Command, Request)>,
    bytes: usize,
    /// A command could not be queued, so `EXEC` will refuse.
    has_failed: bool,
}

impl Session {
    pub fn new(keyspace: Arc<Keyspace>, client: Client) -> Self {
        Self {
            cx: Context::new(keyspace),
            client,
            is_over: false,
            multi: None,
            watches: Vec::new(),
            watched: HashSet::new(),
            watch_bytes: 0,
        }
    }

    pub fn limits(&self) -> Limits {
        if self.client.is_authenticated { Limits::Authenticated } else { Limits::Unauthenticated }
    }

    /// Whether a command on data would run at once, and be neither refused nor queued.
    pub fn is_ready(&self) -> bool {
        self.client.is_authenticated && self.multi.is_none()
    }

    /// Runs or queues a request, and writes its reply. After `NoRoom` it has done neither, and the caller must
    /// hand in the same request again when there is more memory.
    pub async fn handle(&mut self, args: Args<'_>) -> Result<(), NoRoom> {
        let command = match self.admit(args) {
            Ok(command) => command,
            Err(error) => {
                self.reject(args, error);
                return Ok(());
            }
        };
        let outcome = match (&command.run, &mut self.multi) {
            (Run::Control(control), multi) if multi.is_none() || *control != Control::Unwatch => {
                Box::pin(self.control(*control, args)).await
            }
            (_, Some(multi)) => {
                multi.push(command, args, &mut self.cx.view.memory).map(|()| self.cx.out.status("QUEUED"))
            }
            (_, None) => return job::command(&mut self.cx, &mut self.client, command, args).await,
        };
        self.record_memory();
        match outcome {
            Ok(()) => {}
            Err(CommandError::NeedsMemory) => return Err(NoRoom),
            Err(error) => self.cx.out.error(error),
        }
        Ok(())
    }

    fn admit(&self, args: Args<'_>) -> Outcome<&'static Command> {
        let command = command::find(args)?;
        if !self.client.is_authenticated && !command.is_allowed_before_auth() {
            return Err(CommandError::fixed("NOAUTH Authentication required."));
        }
        command.check_keys(args).map(|()| command)
    }

    #[cold]
    fn reject(&mut self, args: Args<'_>, error: CommandError) {
        let is = |name: &str| args[0].eq_ignore_ascii_case(name.as_bytes());
        if is("post") || is("host:") {
            // A web page can make a browser post to this port, with commands in the body. Redis hangs up too.
            tracing::warn!("closed a connection that sent HTTP to the Redis port");
            self.is_over = true;
        } else if is("exec") {
            self.discard();
            let line = error.into_line();
            let why = line.strip_prefix(b"ERR ").unwrap_or(&line);
            self.cx.out.error(CommandError::quoting("EXECABORT Transaction discarded because of: ", why, ""));
        } else {
            self.multi.iter_mut().for_each(Multi::fail);
            self.cx.out.error(error);
        }
        self.record_memory();
    }

    /// Brings the connection's account up to date with its queue and its watches.
    fn record_memory(&mut self) {
        let memory = &mut self.cx.view.memory;
        memory.record(Purpose::Queue, self.multi.as_ref().map_or(0, |multi| multi.bytes));
        memory.record(Purpose::Watches, self.watch_bytes);
    }

    async fn control(&mut self, control: Control, args: Args<'_>) -> Outcome {
        match (control, self.multi.is_some()) {
            (Control::Multi, true) => return Err(CommandError::fixed("ERR MULTI calls can not be nested")),
            (Control::Multi, false) => self.multi = Some(Multi::default()),
            (Control::Exec, _) => return self.exec().await,
            (Control::Discard, false) => return Err(CommandError::fixed("ERR DISCARD without MULTI")),
            (Control::Discard | Control::Unwatch, _) => self.discard(),
            (Control::Watch, true) => {
                return Err(CommandError::fixed("ERR WATCH inside MULTI is not allowed"));
            }
            (Control::Watch, false) => self.watch(args).await?,
            (Control::Quit, _) => self.is_over = true,
            (Control::Reset, _) => return self.reset().await,
        }
        self.cx.out.ok();
        Ok(())
    }

    async fn exec(&mut self) -> Outcome {
        let multi = self.multi.as_ref().ok_or(CommandError::fixed("ERR EXEC without MULTI"))?;
        if multi.has_failed {
            self.discard();
            return Err(CommandError::fixed("EXECABORT Transaction discarded because of previous errors."));
        }
        let calls: Vec<_> = multi.queue.iter().map(|(command, request)| (*command, request.args())).collect();
        // Without the memory to run it, the queue stays for the next try.
        job::transaction(&mut self.cx, &mut self.client, &calls, &self.watches).await?;
        self.discard();
        self.client.update_entry(&self.cx);
        Ok(())
    }

    async fn watch(&mut self, args: Args<'_>) -> Outcome {
        let view = &mut self.cx.view;
        for key in args.from(1) {
            let name = (view.database(), key.to_vec());
            if self.watched.contains(&name) {
                continue;
            }
            if self.watches.len() == Transaction::KEYS_MAX {
                return Err(CommandError::new(format!(
                    "ERR a connection can watch {} keys",
                    Transaction::KEYS_MAX
                )));
            }
            let watch_bytes = self.watch_bytes + Watch::memory_bytes(key);
            view.memory.reserve(Purpose::Watches, watch_bytes)?;
            self.watches.push(match Watch::new(view, key).await {
                Err(CommandError::Cluster(error)) if error.kind() == ErrorKind::NoSuchBucket => {
                    view.keyspace.forget_databases();
                    view.select(view.database()).await?;
                    Watch::new(view, key).await?
                }
                watch => watch?,
            });
            self.watched.insert(name);
            self.watch_bytes = watch_bytes;
        }
        Ok(())
    }

    fn discard(&mut self) {
        (self.multi, self.watches, self.watched, self.watch_bytes) = Default::default();
    }

    async fn reset(&mut self) -> Outcome {
        self.discard();
        let Self { cx, client, .. } = self;
        cx.view.select(0).await?;
        (cx.out.version, client.info) =
            (RespVersion::Resp2, ClientInfo { name: String::new(), ..client.info.clone() });
        client.is_authenticated = client.clients.password.is_none();
        client.update_entry(cx);
        cx.out.status("RESET");
        Ok(())
    }
}

impl Multi {
    fn push(&mut self, command: &'static Command, args: Args<'_>, memory: &mut Account) -> Outcome {
        if self.has_failed {
            return Ok(());
        }
        let bytes = self.bytes + args.request_bytes();
        if bytes > Limits::REQUEST_BYTES_MAX {
            self.fail();
            return Err(CommandError::fixed(
                "ERR the commands of one MULTI are over 1 GiB; split the transaction",
            ));
        }
        memory.reserve(Purpose::Queue, bytes)?;
        self.bytes = bytes;
        self.queue.push((command, args.to_request()));
        Ok(())
    }

    fn fail(&mut self) {
        *self = Self { has_failed: true, ..Self::default() };
    }
}
