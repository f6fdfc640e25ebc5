//! Commands about the server and whole databases.

use std::fmt::Write;
use std::ops::Bound;

use farleaf_compute::engine::{Bucket, Durability, KEY_BYTES_MAX, KeyRange, Result, Row};

use crate::context::Context;
use crate::fault::{Outcome, SYNTAX};
use crate::glob::Glob;
use crate::protocol::{Args, Limits, Word};
use crate::store::{DATABASES, Detail, Pages, Space, View, all_keys, unlimited};

/// The version whose replies these are. Clients choose their commands by it.
pub const REDIS_VERSION: &str = "7.0.15";

const CENSUS_PAGE_ROWS: usize = 1024;

pub fn time(cx: &mut Context, _: Args<'_>) -> Outcome {
    let now = cx.view.store.engine.runtime().wall_time();
    cx.out.array(2);
    cx.out.bulk(now.as_secs().to_string());
    cx.out.bulk(now.subsec_micros().to_string());
    Ok(())
}

pub async fn dbsize(cx: &mut Context, _: Args<'_>) -> Outcome {
    let (mut pages, mut keys) = (Pages::new(Space::Keys, .., Detail::Keys), 0);
    while let Some(rows) = pages.next(&mut cx.view, usize::MAX).await? {
        keys += rows.len();
    }
    cx.out.count(keys);
    Ok(())
}

fn check_flush_option(args: Args<'_>) -> Outcome {
    let is_valid =
        args.len() == 1 || args.len() == 2 && matches!(Word::new(&args[1]).get(), b"sync" | b"async");
    if is_valid { Ok(()) } else { Err(SYNTAX) }
}

pub async fn flushdb(cx: &mut Context, args: Args<'_>) -> Outcome {
    check_flush_option(args)?;
    flush(&mut cx.view).await?;
    cx.out.ok();
    Ok(())
}

pub async fn flushall(cx: &mut Context, args: Args<'_>) -> Outcome {
    check_flush_option(args)?;
    let selected = cx.view.database();
    for database in 0..DATABASES {
        if cx.view.store.existing_database(database).await?.is_some() {
            cx.view.select(database).await?;
            flush(&mut cx.view).await?;
        }
    }
    cx.view.select(selected).await?;
    cx.out.ok();
    Ok(())
}

async fn flush(view: &mut View) -> Outcome {
    let mut range = KeyRange::default();
    if view.is_alone() {
        // Somebody who keeps appending keys must not keep this going.
        let last = Pages::new(Space::Keys, .., Detail::Keys).reverse(true).next(view, 1).await?;
        let Some(last) = last else { return Ok(()) };
        range = range.intersect(..=&last[0].key);
    }
    let mut pages = Pages::new(Space::Keys, range, Detail::Keys);
    while let Some(rows) = pages.next(view, usize::MAX).await? {
        view.remove_many(&rows.iter().map(|row| &row.key[..]).collect::<Vec<_>>()).await?;
    }
    Ok(())
}

pub fn config_get(cx: &mut Context, args: Args<'_>) -> Outcome {
    let (config, durability) = (&cx.view.store.config, cx.view.store.engine.durability());
    let fsync = match durability {
        Durability::Sync => "always",
        Durability::Buffered => "everysec",
        Durability::None => "no",
    };
    let parameters = [
        ("appendfsync", fsync.to_owned()),
        ("appendonly", if durability == Durability::None { "no" } else { "yes" }.to_owned()),
        ("cluster-enabled", "no".to_owned()),
        ("databases", DATABASES.to_string()),
        ("hash-max-listpack-entries", config.small_elements_max.to_string()),
        ("maxclients", config.connections_max.to_string()),
        ("maxmemory", "0".to_owned()),
        ("maxmemory-policy", "noeviction".to_owned()),
        ("proto-max-bulk-len", Limits::BULK_BYTES_MAX.to_string()),
        ("save", String::new()),
        ("timeout", "0".to_owned()),
        ("zset-max-listpack-entries", config.small_elements_max.to_string()),
    ];
    let mut is_chosen = parameters.each_ref().map(|_| false);
    for pattern in args.from(2) {
        let glob = Glob::new(&pattern.to_ascii_lowercase())?;
        is_chosen
            .iter_mut()
            .zip(&parameters)
            .for_each(|(chosen, (name, _))| *chosen |= glob.matches(name.as_bytes()));
    }
    cx.out.map(is_chosen.iter().filter(|&&chosen| chosen).count());
    for ((name, value), _) in parameters.iter().zip(is_chosen).filter(|&(_, chosen)| chosen) {
        cx.out.bulk(name);
        cx.out.bulk(value);
    }
    Ok(())
}

pub async fn info(cx: &mut Context, args: Args<'_>) -> Outcome {
    let mut sections = Vec::new();
    for title in ["Server", "Clients", "Memory", "Persistence", "Stats", "Replication", "Cluster", "Keyspace"]
    {
        // Counting keys reads every leaf, and clients send a plain `INFO` when they connect.
        let is_default = title != "Keyspace";
        let asks = |name: &[u8]| match Word::new(name).get() {
            b"all" | b"everything" => true,
            b"default" => is_default,
            name => name.eq_ignore_ascii_case(title.as_bytes()),
        };
        if args.len() == 1 && is_default || args.from(1).any(asks) {
            if title == "Keyspace" {
                cx.view.reserve(CENSUS_PAGE_ROWS * (size_of::<Row>() + KEY_BYTES_MAX))?;
            }
            sections.push(format!("# {title}\n{}", section(cx, title).await?));
        }
    }
    cx.out.text(&sections.join("\n").replace('\n', "\r\n"));
    Ok(())
}

async fn section(cx: &Context, title: &str) -> Result<String> {
    let (store, figures) = (&cx.view.store, cx.peers.figures());
    Ok(match title {
        "Server" => format!(
            "redis_version:{REDIS_VERSION}\nfarleaf_version:{}\nredis_mode:standalone\narch_bits:{}\n\
             process_id:{}\nuptime_in_seconds:{}\n",
            env!("CARGO_PKG_VERSION"),
            usize::BITS,
            store.engine.runtime().pid(),
            store.now().saturating_sub(cx.peers.started).as_secs()
        ),
        "Clients" => format!(
            "connected_clients:{}\nmaxclients:{}\nblocked_clients:0\n",
            figures.connections, store.config.connections_max
        ),
        "Memory" => {
            let servers = store.engine.status().await.map(|status| status.memservers).unwrap_or_default();
            let all: Option<Vec<_>> = servers.into_iter().map(|server| server.figures.ok()).collect();
            // A sum that lacks a server would be wrong, so then there is none.
            let sums = all.filter(|all| !all.is_empty()).map(|all| {
                let used: u64 = all.iter().map(|figures| figures.used_bytes()).sum();
                let capacity: u64 = all.iter().map(|figures| figures.capacity_bytes).sum();
                format!("used_memory:{used}\nmaxmemory:{capacity}\n")
            });
            let cache_bytes = store.engine.cache_bytes();
            format!(
                "{}maxmemory_policy:noeviction\nfarleaf_cache_bytes:{cache_bytes}\n\
                 farleaf_connection_bytes:{}\nfarleaf_memory_waiters:{}\n",
                sums.unwrap_or_default(),
                store.budget.lent_bytes(),
                store.budget.waiters()
            )
        }
        "Persistence" => format!("loading:0\nfarleaf_durability:{}\n", store.engine.durability()),
        "Stats" => format!(
            "total_connections_received:{}\ntotal_commands_processed:{}\nrejected_connections:{}\n",
            figures.accepted, figures.commands, figures.rejected
        ),
        "Replication" => "role:master\nconnected_slaves:0\n".to_owned(),
        "Cluster" => "cluster_enabled:0\n".to_owned(),
        _ => {
            let mut lines = String::new();
            for database in 0..DATABASES {
                let Some(bucket) = store.existing_database(database).await? else { continue };
                if let (keys @ 1.., expiring, mean_ttl_ms) = census(&bucket, store.now_ms() as u64).await? {
                    let _ =
                        writeln!(lines, "db{database}:keys={keys},expires={expiring},avg_ttl={mean_ttl_ms}");
                }
            }
            lines
        }
    })
}

/// The number of keys, the number with a deadline, and the mean time that those have left.
async fn census(bucket: &Bucket, now_ms: u64) -> Result<(u64, u128, u128)> {
    let (mut range, mut keys, mut expiring, mut ttl_ms) = (KeyRange::default(), 0, 0, 0);
    loop {
        let rows = bucket.page(all_keys(range, CENSUS_PAGE_ROWS), unlimited).await?.rows;
        let Some(last) = rows.last() else { return Ok((keys, expiring, ttl_ms / expiring.max(1))) };
        range = (Bound::Excluded(&last.key), Bound::Unbounded).into();
        keys += rows.len() as u64;
        for expires_ms in rows.iter().filter_map(|row| row.summary.attributes.expires_ms) {
            (expiring, ttl_ms) = (expiring + 1, ttl_ms + u128::from(expires_ms.saturating_sub(now_ms)));
        }
        tokio::task::yield_now().await;
    }
}
