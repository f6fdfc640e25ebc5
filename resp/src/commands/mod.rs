//! The commands. Each checks its arguments in Redis's order, and refuses before it writes anything.

mod client;
mod describe;
mod expiry;
mod hashes;
mod keys;
mod lcs;
mod listing;
mod server;
mod set;
mod sorted_ranges;
mod sorted_sets;
mod strings;
mod table;

use std::sync::LazyLock;

use farleaf_compute::engine::KEY_BYTES_MAX;
use futures_util::future::BoxFuture;
use rustc_hash::FxHashMap;

use crate::context::Context;
use crate::fault::{EXCERPT_BYTES, Fault, Outcome, excerpt};
use crate::protocol::{Args, Word};

pub struct Command {
    /// A subcommand's is `command|subcommand`.
    pub name: &'static str,
    /// The number of arguments with the name, or minus the least number.
    arity: i32,
    pub access: Access,
    keys: Keys,
    pub run: Run,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// No data.
    Connection,
    Read,
    Write,
    /// Reads a range of keys as of one moment.
    Survey,
    /// Deletes a range of keys.
    Flush,
}

/// The first and last argument that is a key, where -1 is the last of all, and the step between them.
#[derive(Clone, Copy)]
struct Keys(usize, isize, usize);

pub enum Run {
    /// These two are awaited in place, without a box.
    Get,
    Set,
    Now(fn(&mut Context, Args<'_>) -> Outcome),
    Later(for<'a> fn(&'a mut Context, Args<'a>) -> BoxFuture<'a, Outcome>),
    /// The session's business.
    Control(Control),
    /// The second argument names one of these.
    Family(&'static [Command]),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Control {
    Multi,
    Exec,
    Discard,
    Watch,
    Unwatch,
    Reset,
    Quit,
}

impl Command {
    pub fn keys<'a>(&self, args: Args<'a>) -> impl ExactSizeIterator<Item = &'a [u8]> + use<'a> {
        let Keys(first, last, step) = self.keys;
        let count = if first == 0 { 0 } else { usize::try_from(last).unwrap_or(args.len() - 1) + 1 - first };
        args.from(first).take(count).step_by(step.max(1))
    }

    /// Up front, so that no command stops half-way for it.
    pub fn check_keys(&self, args: Args<'_>) -> Outcome {
        match self.keys(args).find(|key| key.len() > KEY_BYTES_MAX) {
            None => Ok(()),
            Some(key) => Err(Fault::saying(format!(
                "ERR the key has {} bytes, and the limit is {KEY_BYTES_MAX}; shorten it, or use a hash of it",
                key.len()
            ))),
        }
    }

    pub fn runs_alone(&self, args: Args<'_>) -> bool {
        self.access != Access::Survey && self.keys(args).len() <= 1
    }

    /// Whether it needs no password.
    pub fn is_open_to_all(&self) -> bool {
        matches!(self.name, "auth" | "hello" | "quit" | "reset")
    }

    pub async fn run(&self, cx: &mut Context, args: Args<'_>) -> Outcome {
        match self.run {
            Run::Get => strings::get(cx, args).await,
            Run::Set => set::set(cx, args).await,
            Run::Now(run) => run(cx, args),
            Run::Later(run) => run(cx, args).await,
            // Only `UNWATCH` is ever queued, and by then the watches have done their work.
            Run::Control(_) => {
                cx.out.ok();
                Ok(())
            }
            // Only `COMMAND` is valid without a subcommand.
            Run::Family(_) => describe::info(cx, args),
        }
    }

    fn subcommands(&self) -> &'static [Command] {
        if let Run::Family(members) = self.run { members } else { &[] }
    }

    fn subcommand(&self, name: &[u8]) -> Option<&'static Command> {
        self.subcommands()
            .iter()
            .find(|member| member.name.as_bytes()[self.name.len() + 1..].eq_ignore_ascii_case(name))
    }

    fn accepts(&self, arguments: usize) -> bool {
        let least = self.arity.unsigned_abs() as usize;
        arguments == least || self.arity < 0 && arguments > least
    }
}

fn all() -> impl Iterator<Item = &'static Command> {
    table::GROUPS.iter().flat_map(|(_, commands)| *commands)
}

fn named(name: &[u8]) -> Option<&'static Command> {
    static BY_NAME: LazyLock<FxHashMap<&[u8], &Command>> =
        LazyLock::new(|| all().map(|command| (command.name.as_bytes(), command)).collect());
    BY_NAME.get(Word::new(name).get()).copied()
}

/// The command that a request names, if it has the right number of arguments.
pub fn find(args: Args<'_>) -> Outcome<&'static Command> {
    let mut command = named(&args[0]).ok_or_else(|| unknown(args))?;
    if let (Run::Family(_), Some(name)) = (&command.run, args.get(1)) {
        let help = || format!("'. Try {} HELP.", command.name.to_uppercase());
        command = command
            .subcommand(name)
            .ok_or_else(|| Fault::quoting("ERR unknown subcommand '", name, &help()))?;
    }
    if command.accepts(args.len()) { Ok(command) } else { Err(Fault::arity(command.name)) }
}

fn unknown(args: Args<'_>) -> Fault {
    let mut shown = Vec::new();
    for argument in args.from(1) {
        let Some(room @ 1..) = EXCERPT_BYTES.checked_sub(shown.len()) else { break };
        shown.extend([b"'", excerpt(argument, room), b"' "].concat());
    }
    let name = excerpt(&args[0], EXCERPT_BYTES);
    Fault::saying([b"ERR unknown command '", name, b"', with args beginning with: ", &shown].concat())
}
