//! Commands about the connection.

use super::keys::database_index;
use super::server::REDIS_VERSION;
use crate::context::Context;
use crate::fault::{Fault, Outcome, SYNTAX};
use crate::number::parse_integer;
use crate::protocol::{Args, Dialect, Word};

/// The longest name, or other thing that a client says of itself.
const LABEL_BYTES_MAX: usize = 1024;

pub fn ping(cx: &mut Context, args: Args<'_>) -> Outcome {
    match args.len() {
        1 => cx.out.status("PONG"),
        2 => cx.out.bulk(&args[1]),
        _ => return Err(Fault::arity("ping")),
    }
    Ok(())
}

pub fn echo(cx: &mut Context, args: Args<'_>) -> Outcome {
    cx.out.bulk(&args[1]);
    Ok(())
}

pub async fn select(cx: &mut Context, args: Args<'_>) -> Outcome {
    cx.view.select(database_index(&args[1])?).await?;
    cx.publish();
    cx.out.ok();
    Ok(())
}

pub fn auth(cx: &mut Context, args: Args<'_>) -> Outcome {
    match args.len() {
        2 if cx.view.store.config.password.is_none() => {
            return Err(Fault::fixed(
                "ERR AUTH <password> called without any password configured for the default user. \
                 Are you sure your configuration is correct?",
            ));
        }
        2 => authenticate(cx, b"default", &args[1])?,
        3 => authenticate(cx, &args[1], &args[2])?,
        _ => return Err(SYNTAX),
    }
    cx.out.ok();
    Ok(())
}

fn authenticate(cx: &mut Context, user: &[u8], attempt: &[u8]) -> Outcome {
    let is_right = cx.view.store.config.password.as_ref().is_none_or(|password| password.accepts(attempt));
    if !is_right || user != b"default" {
        return Err(Fault::fixed("WRONGPASS invalid username-password pair or user is disabled."));
    }
    cx.is_authenticated = true;
    Ok(())
}

pub fn hello(cx: &mut Context, args: Args<'_>) -> Outcome {
    let dialect = match args.get(1).map(parse_integer) {
        None => cx.out.dialect,
        Some(Some(2)) => Dialect::Resp2,
        Some(Some(3)) => Dialect::Resp3,
        Some(Some(_)) => return Err(Fault::fixed("NOPROTO unsupported protocol version")),
        Some(None) => return Err(Fault::fixed("ERR Protocol version is not an integer or out of range")),
    };
    let (mut options, mut credentials, mut name) = (args.from(2), None, None);
    while let Some(option) = options.next() {
        match (Word::new(option).get(), options.len()) {
            (b"auth", 2..) => credentials = options.next().zip(options.next()),
            (b"setname", 1..) => name = options.next().map(|name| label(name, "Client names")).transpose()?,
            _ => return Err(Fault::quoting("ERR Syntax error in HELLO option '", option, "'")),
        }
    }
    credentials.map(|(user, attempt)| authenticate(cx, user, attempt)).transpose()?;
    if !cx.is_authenticated {
        return Err(Fault::fixed(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO AUTH <user> \
             <pass> option can be used to authenticate the client and select the RESP protocol version at the \
             same time",
        ));
    }
    if let Some(name) = name {
        cx.profile.name = name;
    }
    cx.out.dialect = dialect;
    cx.publish();
    let out = &mut cx.out;
    out.map(7);
    ["server", "redis", "version", REDIS_VERSION, "proto"].iter().for_each(|text| out.bulk(text));
    out.integer(dialect as u8);
    out.bulk("id");
    out.integer(cx.peer.id as i64);
    ["mode", "standalone", "role", "master", "modules"].iter().for_each(|text| out.bulk(text));
    out.array(0);
    Ok(())
}

/// Text that cannot be mistaken for another field or line of `CLIENT LIST`.
fn label(text: &[u8], what: &str) -> Outcome<String> {
    if !text.iter().all(u8::is_ascii_graphic) {
        return Err(Fault::saying(format!(
            "ERR {what} cannot contain spaces, newlines or special characters."
        )));
    }
    if text.len() > LABEL_BYTES_MAX {
        return Err(Fault::saying(format!("ERR {what} cannot be longer than {LABEL_BYTES_MAX} bytes.")));
    }
    Ok(String::from_utf8_lossy(text).into_owned())
}

pub fn id(cx: &mut Context, _: Args<'_>) -> Outcome {
    cx.out.integer(cx.peer.id as i64);
    Ok(())
}

pub fn getname(cx: &mut Context, _: Args<'_>) -> Outcome {
    cx.out.bulk_or_null(Some(&cx.profile.name).filter(|name| !name.is_empty()));
    Ok(())
}

pub fn setname(cx: &mut Context, args: Args<'_>) -> Outcome {
    cx.profile.name = label(&args[2], "Client names")?;
    cx.publish();
    cx.out.ok();
    Ok(())
}

pub fn setinfo(cx: &mut Context, args: Args<'_>) -> Outcome {
    match Word::new(&args[2]).get() {
        b"lib-name" => cx.profile.library = label(&args[3], "lib-name")?,
        b"lib-ver" => cx.profile.library_version = label(&args[3], "lib-ver")?,
        _ => return Err(Fault::quoting("ERR Unrecognized option '", &args[2], "'")),
    }
    cx.publish();
    cx.out.ok();
    Ok(())
}

pub fn list(cx: &mut Context, args: Args<'_>) -> Outcome {
    let mut peers = cx.peers.list();
    match (Word::new(args.get(2).unwrap_or_default()).get(), args.len()) {
        (_, 2) => {}
        (b"type", 4) => match Word::new(&args[3]).get() {
            b"normal" => {}
            b"master" | b"replica" | b"slave" | b"pubsub" => peers.clear(),
            _ => return Err(Fault::quoting("ERR Unknown client type '", &args[3], "'")),
        },
        (b"id", 4..) => {
            let ids: Option<std::collections::HashSet<_>> = args.from(3).map(parse_integer).collect();
            let ids = ids.ok_or(Fault::fixed("ERR Invalid client ID"))?;
            peers.retain(|peer| ids.contains(&(peer.id as i64)));
        }
        _ => return Err(SYNTAX),
    }
    let now = cx.view.store.now();
    cx.out.text(&peers.iter().map(|peer| peer.describe(now)).collect::<String>());
    Ok(())
}
