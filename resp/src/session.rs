//! Which commands a client may send now, and what `MULTI` and `WATCH` hold for it.

use std::collections::HashSet;

use farleaf_compute::engine::{ErrorKind, NoRoom, Transaction};

use crate::commands::{self, Command, Control, Run};
use crate::context::Context;
use crate::execute;
use crate::fault::{Fault, Outcome};
use crate::peers::Profile;
use crate::protocol::{Args, Dialect, Limits, Request};
use crate::store::{Account, Purpose, Watch};

pub struct Session {
    pub cx: Context,
    /// No more of the input is to be run.
    pub is_over: bool,
    multi: Option<Multi>,
    watches: Vec<Watch>,
    watched: HashSet<(u8, Vec<u8>)>,
    watch_bytes: usize,
}

#[derive(Default)]
struct Multi {
    queue: Vec<(&'static Command, Request)>,
    bytes: usize,
    /// A command could not be queued, so `EXEC` will refuse.
    is_spoilt: bool,
}

impl Session {
    pub fn new(cx: Context) -> Self {
        Self { cx, is_over: false, multi: None, watches: Vec::new(), watched: HashSet::new(), watch_bytes: 0 }
    }

    pub fn limits(&self) -> Limits {
        if self.cx.is_authenticated { Limits::Authenticated } else { Limits::Unauthenticated }
    }

    /// Whether a command on data would run at once.
    pub fn is_ready(&self) -> bool {
        self.cx.is_authenticated && self.multi.is_none()
    }

    /// Runs or queues a request, and writes its reply. After `NoRoom` it has done neither, and the caller must
    /// hand in the same request again when there is more memory.
    pub async fn handle(&mut self, args: Args<'_>) -> Result<(), NoRoom> {
        let command = match self.admit(args) {
            Ok(command) => command,
            Err(fault) => {
                self.reject(args, fault);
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
            (_, None) => return execute::command(&mut self.cx, command, args).await,
        };
        self.record_memory();
        match outcome {
            Ok(()) => {}
            Err(Fault::NeedsMemory) => return Err(NoRoom),
            Err(fault) => self.cx.out.error(fault),
        }
        Ok(())
    }

    fn admit(&self, args: Args<'_>) -> Outcome<&'static Command> {
        let command = commands::find(args)?;
        if !self.cx.is_authenticated && !command.is_open_to_all() {
            return Err(Fault::fixed("NOAUTH Authentication required."));
        }
        command.check_keys(args).map(|()| command)
    }

    #[cold]
    fn reject(&mut self, args: Args<'_>, fault: Fault) {
        let is = |name: &str| args[0].eq_ignore_ascii_case(name.as_bytes());
        if is("post") || is("host:") {
            // A web page can make a browser send this, with commands in the body.
            tracing::warn!("closed a connection that sent HTTP to the Redis port");
            self.is_over = true;
        } else if is("exec") {
            self.discard();
            let line = fault.into_line();
            let why = line.strip_prefix(b"ERR ").unwrap_or(&line);
            self.cx.out.error(Fault::quoting("EXECABORT Transaction discarded because of: ", why, ""));
        } else {
            self.multi.iter_mut().for_each(Multi::spoil);
            self.cx.out.error(fault);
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
            (Control::Multi, true) => return Err(Fault::fixed("ERR MULTI calls can not be nested")),
            (Control::Multi, false) => self.multi = Some(Multi::default()),
            (Control::Exec, _) => return self.exec().await,
            (Control::Discard, false) => return Err(Fault::fixed("ERR DISCARD without MULTI")),
            (Control::Discard | Control::Unwatch, _) => self.discard(),
            (Control::Watch, true) => return Err(Fault::fixed("ERR WATCH inside MULTI is not allowed")),
            (Control::Watch, false) => self.watch(args).await?,
            (Control::Quit, _) => self.is_over = true,
            (Control::Reset, _) => return self.reset().await,
        }
        self.cx.out.ok();
        Ok(())
    }

    async fn exec(&mut self) -> Outcome {
        let multi = self.multi.as_ref().ok_or(Fault::fixed("ERR EXEC without MULTI"))?;
        if multi.is_spoilt {
            self.discard();
            return Err(Fault::fixed("EXECABORT Transaction discarded because of previous errors."));
        }
        let calls: Vec<_> = multi.queue.iter().map(|(command, request)| (*command, request.args())).collect();
        // Without the memory to run it, the queue stays for the next try.
        execute::transaction(&mut self.cx, &calls, &self.watches).await?;
        self.discard();
        self.cx.publish();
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
                return Err(Fault::saying(format!(
                    "ERR a connection can watch {} keys",
                    Transaction::KEYS_MAX
                )));
            }
            let watch_bytes = self.watch_bytes + Watch::memory_bytes(key);
            view.memory.reserve(Purpose::Watches, watch_bytes)?;
            self.watches.push(match Watch::new(view, key).await {
                Err(Fault::Store(error)) if error.kind() == ErrorKind::NoSuchBucket => {
                    view.store.forget_databases();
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
        let cx = &mut self.cx;
        cx.view.select(0).await?;
        (cx.out.dialect, cx.profile) =
            (Dialect::Resp2, Profile { name: String::new(), ..cx.profile.clone() });
        cx.is_authenticated = cx.view.store.config.password.is_none();
        cx.publish();
        cx.out.status("RESET");
        Ok(())
    }
}

impl Multi {
    fn push(&mut self, command: &'static Command, args: Args<'_>, memory: &mut Account) -> Outcome {
        if self.is_spoilt {
            return Ok(());
        }
        let bytes = self.bytes + args.request_bytes();
        if bytes > Limits::REQUEST_BYTES_MAX {
            self.spoil();
            return Err(Fault::fixed("ERR the commands of one MULTI are over 1 GiB; split the transaction"));
        }
        memory.reserve(Purpose::Queue, bytes)?;
        self.bytes = bytes;
        self.queue.push((command, args.to_request()));
        Ok(())
    }

    fn spoil(&mut self) {
        *self = Self { is_spoilt: true, ..Self::default() };
    }
}
