//! What the table says of a command, and finding the command that a request names.

use std::sync::LazyLock;

use farleaf_compute::engine::KEY_BYTES_MAX;
use futures_util::future::BoxFuture;
use rustc_hash::FxHashMap;

use super::{Client, describe, table};
use crate::protocol::{Args, CommandError, EXCERPT_BYTES, Outcome, Word, excerpt};
use crate::types::{Context, string};

pub struct Command {
    /// A subcommand's is `command|subcommand`.
    pub name: &'static str,
    /// The number of arguments, counting the name. As in Redis, -N means N or more.
    pub arity: i32,
    pub access: Access,
    pub keys: Keys,
    pub run: Run,
}

/// What a command does to data, which decides how it is made atomic.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// Touches no key.
    Connection,
    Read,
    Write,
    /// Reads a range of keys as of one moment.
    RangeRead,
    /// Deletes a range of keys.
    Flush,
}

/// The first and last argument that is a key, where -1 is the last of all, and the step between them.
#[derive(Clone, Copy)]
pub struct Keys(pub usize, pub isize, pub usize);

/// A command's handler.
pub enum Run {
    /// `GET` and `SET` have variants of their own, so that their futures need no box.
    Get,
    Set,
    /// A command on data.
    Data(for<'a> fn(&'a mut Context, Args<'a>) -> BoxFuture<'a, Outcome>),
    /// A command about the connection or the server, which never waits.
    Local(fn(&mut Context, &mut Client, Args<'_>) -> Outcome),
    /// One that has to ask the cluster.
    LocalAsync(for<'a> fn(&'a mut Context, &'a mut Client, Args<'a>) -> BoxFuture<'a, Outcome>),
    /// A command that changes how later ones are run. The session handles it itself.
    Control(Control),
    /// The first argument after the name selects one of these.
    Subcommands(&'static [Command]),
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

    /// Refuses a key that is too long before the command runs, so that it cannot stop half-way for that reason.
    pub fn check_keys(&self, args: Args<'_>) -> Outcome {
        match self.keys(args).find(|key| key.len() > KEY_BYTES_MAX) {
            None => Ok(()),
            Some(key) => Err(CommandError::new(format!(
                "ERR the key has {} bytes, and the limit is {KEY_BYTES_MAX}; shorten it, or use a hash of it",
                key.len()
            ))),
        }
    }

    /// Whether to try it without a transaction first.
    pub fn is_single_key(&self, args: Args<'_>) -> bool {
        self.access != Access::RangeRead && self.keys(args).len() <= 1
    }

    /// Whether a client may send it before giving the password.
    pub fn is_allowed_before_auth(&self) -> bool {
        matches!(self.name, "auth" | "hello" | "quit" | "reset")
    }

    pub async fn run(&self, cx: &mut Context, client: &mut Client, args: Args<'_>) -> Outcome {
        match self.run {
            Run::Get => string::get(cx, args).await,
            Run::Set => string::set::set(cx, args).await,
            Run::Local(run) => run(cx, client, args),
            Run::LocalAsync(run) => run(cx, client, args).await,
            Run::Data(run) => run(cx, args).await,
            // Only `UNWATCH` is ever queued, and `EXEC` drops the watches anyway.
            Run::Control(_) => {
                cx.out.ok();
                Ok(())
            }
            // Only `COMMAND` is valid without a subcommand.
            Run::Subcommands(_) => describe::info(cx, client, args),
        }
    }

    pub fn subcommands(&self) -> &'static [Command] {
        if let Run::Subcommands(members) = self.run { members } else { &[] }
    }

    pub fn subcommand(&self, name: &[u8]) -> Option<&'static Command> {
        self.subcommands()
            .iter()
            .find(|member| member.name.as_bytes()[self.name.len() + 1..].eq_ignore_ascii_case(name))
    }

    pub fn accepts(&self, arguments: usize) -> bool {
        let least = self.arity.unsigned_abs() as usize;
        arguments == least || self.arity < 0 && arguments > least
    }
}

pub fn all() -> impl Iterator<Item = &'static Command> {
    table::GROUPS.iter().flat_map(|(_, commands)| *commands)
}

pub fn named(name: &[u8]) -> Option<&'static Command> {
    static BY_NAME: LazyLock<FxHashMap<&[u8], &Command>> =
        LazyLock::new(|| all().map(|command| (command.name.as_bytes(), command)).collect());
    BY_NAME.get(Word::new(name).get()).copied()
}

/// The command that a request names, if it has the right number of arguments.
pub fn find(args: Args<'_>) -> Outcome<&'static Command> {
    let mut command = named(&args[0]).ok_or_else(|| unknown(args))?;
    if let (Run::Subcommands(_), Some(name)) = (&command.run, args.get(1)) {
        let help = || format!("'. Try {} HELP.", command.name.to_uppercase());
        command = command
            .subcommand(name)
            .ok_or_else(|| CommandError::quoting("ERR unknown subcommand '", name, &help()))?;
    }
    if command.accepts(args.len()) { Ok(command) } else { Err(CommandError::arity(command.name)) }
}

fn unknown(args: Args<'_>) -> CommandError {
    let mut shown = Vec::new();
    for argument in args.from(1) {
        let Some(room @ 1..) = EXCERPT_BYTES.checked_sub(shown.len()) else { break };
        shown.extend([b"'", excerpt(argument, room), b"' "].concat());
    }
    let name = excerpt(&args[0], EXCERPT_BYTES);
    CommandError::new([b"ERR unknown command '", name, b"', with args beginning with: ", &shown].concat())
}
