//! Commands about the connection.

use super::Client;
use super::info::REDIS_VERSION;
use crate::protocol::number::parse_integer;
use crate::protocol::{Args, CommandError, Outcome, RespVersion, SYNTAX, Word};
use crate::types::Context;
use crate::types::keys::database_index;

/// The longest name, library name or library version of a client.
const LABEL_BYTES_MAX: usize = 1024;

pub fn ping(cx: &mut Context, _: &mut Client, args: Args<'_>) -> Outcome {
    match args.len() {
        1 => cx.out.status("PONG"),
        2 => cx.out.bulk(&args[1]),
        _ => return Err(CommandError::arity("ping")),
    }
    Ok(())
}

pub fn echo(cx: &mut Context, _: &mut Client, args: Args<'_>) -> Outcome {
    cx.out.bulk(&args[1]);
    Ok(())
}

pub async fn select(cx: &mut Context, client: &mut Client, args: Args<'_>) -> Outcome {
    cx.view.select(database_index(&args[1])?).await?;
    client.update_entry(cx);
    cx.out.ok();
    Ok(())
}

pub fn auth(cx: &mut Context, client: &mut Client, args: Args<'_>) -> Outcome {
    match args.len() {
        2 if client.clients.password.is_none() => {
            return Err(CommandError::fixed(
                "ERR AUTH <password> called without any password configured for the default user. \
                 Are you sure your configuration is correct?",
            ));
        }
        2 => authenticate(client, b"default", &args[1])?,
        3 => authenticate(client, &args[1], &args[2])?,
        _ => return Err(SYNTAX),
    }
    cx.out.ok();
    Ok(())
}

fn authenticate(client: &mut Client, user: &[u8], attempt: &[u8]) -> Outcome {
    let is_right = client.clients.password.as_ref().is_none_or(|password| password.accepts(attempt));
    if !is_right || user != b"default" {
        return Err(CommandError::fixed("WRONGPASS invalid username-password pair or user is disabled."));
    }
    client.is_authenticated = true;
    Ok(())
}

pub fn hello(cx: &mut Context, client: &mut Client, args: Args<'_>) -> Outcome {
    let version = match args.get(1).map(parse_integer) {
        None => cx.out.version,
        Some(Some(2)) => RespVersion::Resp2,
        Some(Some(3)) => RespVersion::Resp3,
        Some(Some(_)) => return Err(CommandError::fixed("NOPROTO unsupported protocol version")),
        Some(None) => {
            return Err(CommandError::fixed("ERR Protocol version is not an integer or out of range"));
        }
    };
    let (mut options, mut credentials, mut name) = (args.from(2), None, None);
    while let Some(option) = options.next() {
        match (Word::new(option).get(), options.len()) {
            (b"auth", 2..) => credentials = options.next().zip(options.next()),
            (b"setname", 1..) => name = options.next().map(|name| label(name, "Client names")).transpose()?,
            _ => return Err(CommandError::quoting("ERR Syntax error in HELLO option '", option, "'")),
        }
    }
    credentials.map(|(user, attempt)| authenticate(client, user, attempt)).transpose()?;
    if !client.is_authenticated {
        return Err(CommandError::fixed(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO AUTH <user> \
             <pass> option can be used to authenticate the client and select the RESP protocol version at the \
             same time",
        ));
    }
    if let Some(name) = name {
        client.info.name = name;
    }
    cx.out.version = version;
    client.update_entry(cx);
    let out = &mut cx.out;
    out.map(7);
    ["server", "redis", "version", REDIS_VERSION, "proto"].iter().for_each(|text| out.bulk(text));
    out.integer(version as u8);
    out.bulk("id");
    out.integer(client.entry.id as i64);
    ["mode", "standalone", "role", "master", "modules"].iter().for_each(|text| out.bulk(text));
    out.array(0);
    Ok(())
}

/// Checks text that `CLIENT LIST` will show, so that it cannot be mistaken for another field or line there.
fn label(text: &[u8], what: &str) -> Outcome<String> {
    if !text.iter().all(u8::is_ascii_graphic) {
        return Err(CommandError::new(format!(
            "ERR {what} cannot contain spaces, newlines or special characters."
        )));
    }
    if text.len() > LABEL_BYTES_MAX {
        return Err(CommandError::new(format!("ERR {what} cannot be longer than {LABEL_BYTES_MAX} bytes.")));
    }
    Ok(String::from_utf8_lossy(text).into_owned())
}

pub fn id(cx: &mut Context, client: &mut Client, _: Args<'_>) -> Outcome {
    cx.out.integer(client.entry.id as i64);
    Ok(())
}

pub fn getname(cx: &mut Context, client: &mut Client, _: Args<'_>) -> Outcome {
    cx.out.bulk_or_null(Some(&client.info.name).filter(|name| !name.is_empty()));
    Ok(())
}

pub fn setname(cx: &mut Context, client: &mut Client, args: Args<'_>) -> Outcome {
    client.info.name = label(&args[2], "Client names")?;
    client.update_entry(cx);
    cx.out.ok();
    Ok(())
}

pub fn setinfo(cx: &mut Context, client: &mut Client, args: Args<'_>) -> Outcome {
    match Word::new(&args[2]).get() {
        b"lib-name" => client.info.library = label(&args[3], "lib-name")?,
        b"lib-ver" => client.info.library_version = label(&args[3], "lib-ver")?,
        _ => return Err(CommandError::quoting("ERR Unrecognized option '", &args[2], "'")),
    }
    client.update_entry(cx);
    cx.out.ok();
    Ok(())
}

pub fn list(cx: &mut Context, client: &mut Client, args: Args<'_>) -> Outcome {
    let mut entries = client.clients.list();
    match (Word::new(args.get(2).unwrap_or_default()).get(), args.len()) {
        (_, 2) => {}
        (b"type", 4) => match Word::new(&args[3]).get() {
            b"normal" => {}
            b"master" | b"replica" | b"slave" | b"pubsub" => entries.clear(),
            _ => return Err(CommandError::quoting("ERR Unknown client type '", &args[3], "'")),
        },
        (b"id", 4..) => {
            let ids: Option<std::collections::HashSet<_>> = args.from(3).map(parse_integer).collect();
            let ids = ids.ok_or(CommandError::fixed("ERR Invalid client ID"))?;
            entries.retain(|entry| ids.contains(&(entry.id as i64)));
        }
        _ => return Err(SYNTAX),
    }
    let now = cx.view.keyspace.now();
    cx.out.text(&entries.iter().map(|entry| entry.describe(now)).collect::<String>());
    Ok(())
}
