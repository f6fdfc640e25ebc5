//! `COMMAND` and `HELP`: the table of commands, as clients see it.

use super::Client;
use super::command::{Access, Command, Keys, all, named};
use super::table::GROUPS;
use crate::protocol::{Args, CommandError, Outcome, ReplySink};
use crate::types::Context;

fn by_full_name(name: &[u8]) -> Option<&'static Command> {
    let mut parts = name.splitn(2, |&byte| byte == b'|');
    let command = named(parts.next()?)?;
    parts.next().map_or(Some(command), |name| command.subcommand(name))
}

/// The commands that a request asks about: all, if it names none.
fn chosen(args: Args<'_>) -> Vec<Option<&'static Command>> {
    if args.len() <= 2 { all().map(Some).collect() } else { args.from(2).map(by_full_name).collect() }
}

pub fn count(cx: &mut Context, _: &mut Client, _: Args<'_>) -> Outcome {
    cx.out.count(all().count());
    Ok(())
}

pub fn list(cx: &mut Context, _: &mut Client, _: Args<'_>) -> Outcome {
    let commands: Vec<_> = all().chain(all().flat_map(Command::subcommands)).collect();
    cx.out.array(commands.len());
    commands.iter().for_each(|command| cx.out.bulk(command.name));
    Ok(())
}

pub fn info(cx: &mut Context, _: &mut Client, args: Args<'_>) -> Outcome {
    let commands = chosen(args);
    cx.out.array(commands.len());
    for command in commands {
        match command {
            Some(command) => write_info(&mut cx.out, command),
            None => cx.out.null(),
        }
        cx.expect_room()?;
    }
    Ok(())
}

fn write_info(out: &mut ReplySink, command: &Command) {
    let Keys(first, last, step) = command.keys;
    let flag = match command.access {
        Access::Connection => command.is_allowed_before_auth().then_some("no_auth"),
        Access::Read | Access::RangeRead => Some("readonly"),
        Access::Write | Access::Flush => Some("write"),
    };
    out.array(10);
    out.bulk(command.name);
    out.integer(command.arity);
    out.set(flag.iter().len());
    flag.inspect(|flag| out.status(flag));
    out.count(first);
    out.integer(last as i64);
    out.count(step);
    // No ACL categories, tips or key specifications.
    (0..3).for_each(|_| out.set(0));
    out.array(command.subcommands().len());
    command.subcommands().iter().for_each(|member| write_info(out, member));
}

pub fn docs(cx: &mut Context, _: &mut Client, args: Args<'_>) -> Outcome {
    let commands: Vec<_> = chosen(args).into_iter().flatten().collect();
    cx.out.map(commands.len());
    for command in commands {
        let family = command.name.split('|').next();
        let group =
            GROUPS.iter().find(|(_, members)| members.iter().any(|member| Some(member.name) == family));
        cx.out.bulk(command.name);
        cx.out.map(2);
        for text in ["summary", "See docs/redis.md in Farleaf", "group", group.map_or("", |(name, _)| name)] {
            cx.out.bulk(text);
        }
        cx.expect_room()?;
    }
    Ok(())
}

pub fn getkeys(cx: &mut Context, _: &mut Client, args: Args<'_>) -> Outcome {
    let args = args.skip(2);
    let command = named(&args[0]).ok_or(CommandError::fixed("ERR Invalid command specified"))?;
    if command.keys.0 == 0 {
        return Err(CommandError::fixed("ERR The command has no key arguments"));
    }
    if !command.accepts(args.len()) {
        return Err(CommandError::fixed("ERR Invalid number of arguments specified for command"));
    }
    cx.out.array(command.keys(args).len());
    command.keys(args).for_each(|key| cx.out.bulk(key));
    Ok(())
}

pub fn help(cx: &mut Context, _: &mut Client, args: Args<'_>) -> Outcome {
    let members = named(&args[0]).map(Command::subcommands).unwrap_or_default();
    cx.out.array(members.len());
    members.iter().for_each(|member| cx.out.bulk(member.name.replace('|', " ").to_uppercase()));
    Ok(())
}
