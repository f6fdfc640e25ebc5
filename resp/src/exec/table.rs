//! Every command, by the group that Redis puts it in.

use super::command::Access::{self, Connection, Flush, RangeRead, Read, Write};
use super::command::Run::{self, Local, LocalAsync, Subcommands};
use super::command::{Command, Control, Keys};
use super::{client_commands, describe, info};
use crate::types::hash::{self, Hash};
use crate::types::string::{self, lcs, set};
use crate::types::zset::{self, SortedSet, ranges};
use crate::types::{collections, databases, expiry, keys, listing};

// Which arguments are keys.
const NONE: Keys = Keys(0, 0, 0);
const ONE: Keys = Keys(1, 1, 1);
const TWO: Keys = Keys(1, 2, 1);
const ALL: Keys = Keys(1, -1, 1);
const PAIRS: Keys = Keys(1, -1, 2);

const fn command(name: &'static str, arity: i32, access: Access, keys: Keys, run: Run) -> Command {
    Command { name, arity, access, keys, run }
}

/// A command that touches no key.
const fn local(name: &'static str, arity: i32, run: Run) -> Command {
    command(name, arity, Connection, NONE, run)
}

/// The handler of a command on data: an `async fn`, and any arguments that it takes after the usual two.
macro_rules! data {
    ($run:path $(, $more:expr)*) => {
        Run::Data(|cx, args| Box::pin($run(cx, args $(, $more)*)))
    };
}

pub static GROUPS: [(&str, &[Command]); 7] = [
    ("connection", CONNECTION),
    ("server", SERVER),
    ("transactions", TRANSACTIONS),
    ("string", STRINGS),
    ("generic", GENERIC),
    ("hash", HASHES),
    ("sorted-set", SORTED_SETS),
];

const CONNECTION: &[Command] = &[
    local("auth", -2, Local(client_commands::auth)),
    local("client", -2, Subcommands(CLIENT)),
    local("echo", 2, Local(client_commands::echo)),
    local("hello", -1, Local(client_commands::hello)),
    local("ping", -1, Local(client_commands::ping)),
    local("quit", -1, Run::Control(Control::Quit)),
    local("reset", 1, Run::Control(Control::Reset)),
    local("select", 2, LocalAsync(|cx, client, args| Box::pin(client_commands::select(cx, client, args)))),
];

const CLIENT: &[Command] = &[
    local("client|getname", 2, Local(client_commands::getname)),
    local("client|help", 2, Local(describe::help)),
    local("client|id", 2, Local(client_commands::id)),
    local("client|list", -2, Local(client_commands::list)),
    local("client|setinfo", 4, Local(client_commands::setinfo)),
    local("client|setname", 3, Local(client_commands::setname)),
];

const SERVER: &[Command] = &[
    local("command", -1, Subcommands(COMMAND)),
    local("config", -2, Subcommands(CONFIG)),
    command("dbsize", 1, Read, NONE, data!(databases::dbsize)),
    command("flushall", -1, Flush, NONE, data!(databases::flushall)),
    command("flushdb", -1, Flush, NONE, data!(databases::flushdb)),
    local("info", -1, LocalAsync(|cx, client, args| Box::pin(info::info(cx, client, args)))),
    local("time", 1, Local(info::time)),
];

const COMMAND: &[Command] = &[
    local("command|count", 2, Local(describe::count)),
    local("command|docs", -2, Local(describe::docs)),
    local("command|getkeys", -4, Local(describe::getkeys)),
    local("command|help", 2, Local(describe::help)),
    local("command|info", -2, Local(describe::info)),
    local("command|list", 2, Local(describe::list)),
];

const CONFIG: &[Command] =
    &[local("config|get", -3, Local(info::config_get)), local("config|help", 2, Local(describe::help))];

const TRANSACTIONS: &[Command] = &[
    local("discard", 1, Run::Control(Control::Discard)),
    local("exec", 1, Run::Control(Control::Exec)),
    local("multi", 1, Run::Control(Control::Multi)),
    local("unwatch", 1, Run::Control(Control::Unwatch)),
    command("watch", -2, Connection, ALL, Run::Control(Control::Watch)),
];

const STRINGS: &[Command] = &[
    command("append", 3, Write, ONE, data!(string::append)),
    command("decr", 2, Write, ONE, data!(string::incr, -1)),
    command("decrby", 3, Write, ONE, data!(string::incr, -1)),
    command("get", 2, Read, ONE, Run::Get),
    command("getdel", 2, Write, ONE, data!(string::getdel)),
    command("getex", -2, Write, ONE, data!(set::getex)),
    command("getrange", 4, Read, ONE, data!(string::getrange)),
    command("getset", 3, Write, ONE, data!(set::getset)),
    command("incr", 2, Write, ONE, data!(string::incr, 1)),
    command("incrby", 3, Write, ONE, data!(string::incr, 1)),
    command("incrbyfloat", 3, Write, ONE, data!(string::incrbyfloat)),
    command("lcs", -3, Read, TWO, data!(lcs::lcs)),
    command("mget", -2, Read, ALL, data!(string::mget)),
    command("mset", -3, Write, PAIRS, data!(set::mset)),
    command("msetnx", -3, Write, PAIRS, data!(set::msetnx)),
    command("psetex", 4, Write, ONE, data!(set::setex, expiry::PX)),
    command("set", -3, Write, ONE, Run::Set),
    command("setex", 4, Write, ONE, data!(set::setex, expiry::EX)),
    command("setnx", 3, Write, ONE, data!(set::msetnx)),
    command("setrange", 4, Write, ONE, data!(string::setrange)),
    command("strlen", 2, Read, ONE, data!(string::strlen)),
    command("substr", 4, Read, ONE, data!(string::getrange)),
];

const GENERIC: &[Command] = &[
    command("copy", -3, Write, TWO, data!(keys::copy)),
    command("del", -2, Write, ALL, data!(keys::del)),
    command("exists", -2, Read, ALL, data!(keys::exists)),
    command("expire", -3, Write, ONE, data!(expiry::expire, expiry::EX)),
    command("expireat", -3, Write, ONE, data!(expiry::expire, expiry::EXAT)),
    command("expiretime", 2, Read, ONE, data!(expiry::ttl, expiry::EXAT)),
    command("keys", 2, RangeRead, NONE, data!(listing::keys)),
    command("persist", 2, Write, ONE, data!(expiry::persist)),
    command("pexpire", -3, Write, ONE, data!(expiry::expire, expiry::PX)),
    command("pexpireat", -3, Write, ONE, data!(expiry::expire, expiry::PXAT)),
    command("pexpiretime", 2, Read, ONE, data!(expiry::ttl, expiry::PXAT)),
    command("pttl", 2, Read, ONE, data!(expiry::ttl, expiry::PX)),
    command("randomkey", 1, Read, NONE, data!(listing::randomkey)),
    command("range", -3, RangeRead, NONE, data!(listing::range)),
    command("rename", 3, Write, TWO, data!(keys::rename)),
    command("renamenx", 3, Write, TWO, data!(keys::renamenx)),
    command("scan", -2, Read, NONE, data!(listing::scan)),
    command("ttl", 2, Read, ONE, data!(expiry::ttl, expiry::EX)),
    command("type", 2, Read, ONE, data!(keys::type_of)),
    command("unlink", -2, Write, ALL, data!(keys::del)),
];

const HASHES: &[Command] = &[
    command("hdel", -3, Write, ONE, data!(collections::remove::<Hash>)),
    command("hexists", 3, Read, ONE, data!(hash::hexists)),
    command("hget", 3, Read, ONE, data!(hash::hget)),
    command("hgetall", 2, Read, ONE, data!(hash::list, hash::Part::Both)),
    command("hincrby", 4, Write, ONE, data!(hash::hincrby)),
    command("hkeys", 2, Read, ONE, data!(hash::list, hash::Part::Fields)),
    command("hlen", 2, Read, ONE, data!(collections::len::<Hash>)),
    command("hmget", -3, Read, ONE, data!(hash::hmget)),
    command("hmset", -4, Write, ONE, data!(hash::hmset)),
    command("hscan", -3, Read, ONE, data!(listing::hscan)),
    command("hset", -4, Write, ONE, data!(hash::hset)),
    command("hsetnx", 4, Write, ONE, data!(hash::hsetnx)),
    command("hvals", 2, Read, ONE, data!(hash::list, hash::Part::Values)),
];

const SORTED_SETS: &[Command] = &[
    command("zadd", -4, Write, ONE, data!(zset::zadd, false)),
    command("zcard", 2, Read, ONE, data!(collections::len::<SortedSet>)),
    command("zcount", 4, Read, ONE, data!(ranges::zcount)),
    command("zincrby", 4, Write, ONE, data!(zset::zadd, true)),
    command("zpopmin", -2, Write, ONE, data!(zset::zpopmin)),
    command("zrange", -4, Read, ONE, data!(ranges::zrange, None)),
    command("zrangebyscore", -4, Read, ONE, data!(ranges::zrange, Some(ranges::By::Score))),
    command("zrank", 3, Read, ONE, data!(ranges::zrank)),
    command("zrem", -3, Write, ONE, data!(collections::remove::<SortedSet>)),
    command("zscore", 3, Read, ONE, data!(zset::zscore)),
];
