//! Every command, by the group that Redis puts it in.

use super::Access::{self, Connection, Flush, Read, Survey, Write};
use super::Run::{self, Family, Now};
use super::{
    Command, Control, Keys, client, describe, expiry, hashes, keys, lcs, listing, server, set, sorted_ranges,
    sorted_sets, strings,
};

use crate::store::Kind;

const NONE: Keys = Keys(0, 0, 0);
const ONE: Keys = Keys(1, 1, 1);
const TWO: Keys = Keys(1, 2, 1);
const ALL: Keys = Keys(1, -1, 1);
const PAIRS: Keys = Keys(1, -1, 2);

const fn command(name: &'static str, arity: i32, access: Access, keys: Keys, run: Run) -> Command {
    Command { name, arity, access, keys, run }
}

const fn local(name: &'static str, arity: i32, run: Run) -> Command {
    command(name, arity, Connection, NONE, run)
}

/// An `async fn`, with any further arguments that it takes.
macro_rules! later {
    ($run:path $(, $more:expr)*) => {
        Run::Later(|cx, args| Box::pin($run(cx, args $(, $more)*)))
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
    local("auth", -2, Now(client::auth)),
    local("client", -2, Family(CLIENT)),
    local("echo", 2, Now(client::echo)),
    local("hello", -1, Now(client::hello)),
    local("ping", -1, Now(client::ping)),
    local("quit", -1, Run::Control(Control::Quit)),
    local("reset", 1, Run::Control(Control::Reset)),
    local("select", 2, later!(client::select)),
];

const CLIENT: &[Command] = &[
    local("client|getname", 2, Now(client::getname)),
    local("client|help", 2, Now(describe::help)),
    local("client|id", 2, Now(client::id)),
    local("client|list", -2, Now(client::list)),
    local("client|setinfo", 4, Now(client::setinfo)),
    local("client|setname", 3, Now(client::setname)),
];

const SERVER: &[Command] = &[
    local("command", -1, Family(COMMAND)),
    local("config", -2, Family(CONFIG)),
    command("dbsize", 1, Read, NONE, later!(server::dbsize)),
    command("flushall", -1, Flush, NONE, later!(server::flushall)),
    command("flushdb", -1, Flush, NONE, later!(server::flushdb)),
    local("info", -1, later!(server::info)),
    local("time", 1, Now(server::time)),
];

const COMMAND: &[Command] = &[
    local("command|count", 2, Now(describe::count)),
    local("command|docs", -2, Now(describe::docs)),
    local("command|getkeys", -4, Now(describe::getkeys)),
    local("command|help", 2, Now(describe::help)),
    local("command|info", -2, Now(describe::info)),
    local("command|list", 2, Now(describe::list)),
];

const CONFIG: &[Command] =
    &[local("config|get", -3, Now(server::config_get)), local("config|help", 2, Now(describe::help))];

const TRANSACTIONS: &[Command] = &[
    local("discard", 1, Run::Control(Control::Discard)),
    local("exec", 1, Run::Control(Control::Exec)),
    local("multi", 1, Run::Control(Control::Multi)),
    local("unwatch", 1, Run::Control(Control::Unwatch)),
    command("watch", -2, Connection, ALL, Run::Control(Control::Watch)),
];

const STRINGS: &[Command] = &[
    command("append", 3, Write, ONE, later!(strings::append)),
    command("decr", 2, Write, ONE, later!(strings::incr, -1)),
    command("decrby", 3, Write, ONE, later!(strings::incr, -1)),
    command("get", 2, Read, ONE, Run::Get),
    command("getdel", 2, Write, ONE, later!(strings::getdel)),
    command("getex", -2, Write, ONE, later!(set::getex)),
    command("getrange", 4, Read, ONE, later!(strings::getrange)),
    command("getset", 3, Write, ONE, later!(set::getset)),
    command("incr", 2, Write, ONE, later!(strings::incr, 1)),
    command("incrby", 3, Write, ONE, later!(strings::incr, 1)),
    command("incrbyfloat", 3, Write, ONE, later!(strings::incrbyfloat)),
    command("lcs", -3, Read, TWO, later!(lcs::lcs)),
    command("mget", -2, Read, ALL, later!(strings::mget)),
    command("mset", -3, Write, PAIRS, later!(set::mset)),
    command("msetnx", -3, Write, PAIRS, later!(set::msetnx)),
    command("psetex", 4, Write, ONE, later!(set::setex, expiry::PX)),
    command("set", -3, Write, ONE, Run::Set),
    command("setex", 4, Write, ONE, later!(set::setex, expiry::EX)),
    command("setnx", 3, Write, ONE, later!(set::msetnx)),
    command("setrange", 4, Write, ONE, later!(strings::setrange)),
    command("strlen", 2, Read, ONE, later!(strings::strlen)),
    command("substr", 4, Read, ONE, later!(strings::getrange)),
];

const GENERIC: &[Command] = &[
    command("copy", -3, Write, TWO, later!(keys::copy)),
    command("del", -2, Write, ALL, later!(keys::del)),
    command("exists", -2, Read, ALL, later!(keys::exists)),
    command("expire", -3, Write, ONE, later!(expiry::expire, expiry::EX)),
    command("expireat", -3, Write, ONE, later!(expiry::expire, expiry::EXAT)),
    command("expiretime", 2, Read, ONE, later!(expiry::ttl, expiry::EXAT)),
    command("keys", 2, Survey, NONE, later!(listing::keys)),
    command("persist", 2, Write, ONE, later!(expiry::persist)),
    command("pexpire", -3, Write, ONE, later!(expiry::expire, expiry::PX)),
    command("pexpireat", -3, Write, ONE, later!(expiry::expire, expiry::PXAT)),
    command("pexpiretime", 2, Read, ONE, later!(expiry::ttl, expiry::PXAT)),
    command("pttl", 2, Read, ONE, later!(expiry::ttl, expiry::PX)),
    command("randomkey", 1, Read, NONE, later!(listing::randomkey)),
    command("range", -3, Survey, NONE, later!(listing::range)),
    command("rename", 3, Write, TWO, later!(keys::rename)),
    command("renamenx", 3, Write, TWO, later!(keys::renamenx)),
    command("scan", -2, Read, NONE, later!(listing::scan)),
    command("ttl", 2, Read, ONE, later!(expiry::ttl, expiry::EX)),
    command("type", 2, Read, ONE, later!(keys::type_of)),
    command("unlink", -2, Write, ALL, later!(keys::del)),
];

const HASHES: &[Command] = &[
    command("hdel", -3, Write, ONE, later!(hashes::remove, Kind::Hash)),
    command("hexists", 3, Read, ONE, later!(hashes::hexists)),
    command("hget", 3, Read, ONE, later!(hashes::hget)),
    command("hgetall", 2, Read, ONE, later!(hashes::list, hashes::Part::Both)),
    command("hincrby", 4, Write, ONE, later!(hashes::hincrby)),
    command("hkeys", 2, Read, ONE, later!(hashes::list, hashes::Part::Fields)),
    command("hlen", 2, Read, ONE, later!(hashes::len, Kind::Hash)),
    command("hmget", -3, Read, ONE, later!(hashes::hmget)),
    command("hmset", -4, Write, ONE, later!(hashes::hmset)),
    command("hscan", -3, Read, ONE, later!(listing::hscan)),
    command("hset", -4, Write, ONE, later!(hashes::hset)),
    command("hsetnx", 4, Write, ONE, later!(hashes::hsetnx)),
    command("hvals", 2, Read, ONE, later!(hashes::list, hashes::Part::Values)),
];

const SORTED_SETS: &[Command] = &[
    command("zadd", -4, Write, ONE, later!(sorted_sets::zadd, false)),
    command("zcard", 2, Read, ONE, later!(hashes::len, Kind::SortedSet)),
    command("zcount", 4, Read, ONE, later!(sorted_ranges::zcount)),
    command("zincrby", 4, Write, ONE, later!(sorted_sets::zadd, true)),
    command("zpopmin", -2, Write, ONE, later!(sorted_sets::zpopmin)),
    command("zrange", -4, Read, ONE, later!(sorted_ranges::zrange, None)),
    command("zrangebyscore", -4, Read, ONE, later!(sorted_ranges::zrange, Some(sorted_ranges::By::Score))),
    command("zrank", 3, Read, ONE, later!(sorted_ranges::zrank)),
    command("zrem", -3, Write, ONE, later!(hashes::remove, Kind::SortedSet)),
    command("zscore", 3, Read, ONE, later!(sorted_sets::zscore)),
];
