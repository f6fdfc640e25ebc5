//! `INFO`, `CONFIG GET` and `TIME`: what a server reports about itself and its cluster.

use std::fmt::Write;
use std::ops::Bound;

use farleaf_compute::engine::{Bucket, Durability, KEY_BYTES_MAX, KeyRange, Result, Row};

use super::Client;
use crate::keyspace::{DATABASES, keys_of, unlimited};
use crate::protocol::{Args, Glob, Limits, Outcome, Word};
use crate::types::Context;

/// The version of Redis whose replies this server gives. Clients choose their commands by it.
pub const REDIS_VERSION: &str = "7.0.15";

const COUNTED_PAGE_ROWS: usize = 1024;

pub fn time(cx: &mut Context, _: &mut Client, _: Args<'_>) -> Outcome {
    let now = cx.view.keyspace.engine.runtime().wall_time();
    cx.out.array(2);
    cx.out.bulk(now.as_secs().to_string());
    cx.out.bulk(now.subsec_micros().to_string());
    Ok(())
}

pub fn config_get(cx: &mut Context, client: &mut Client, args: Args<'_>) -> Outcome {
    let (settings, durability) = (&cx.view.keyspace.settings, cx.view.keyspace.engine.durability());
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
        ("hash-max-listpack-entries", settings.small_elements_max.to_string()),
        ("maxclients", client.clients.connections_max.to_string()),
        ("maxmemory", "0".to_owned()),
        ("maxmemory-policy", "noeviction".to_owned()),
        ("proto-max-bulk-len", Limits::BULK_BYTES_MAX.to_string()),
        ("save", String::new()),
        ("timeout", "0".to_owned()),
        ("zset-max-listpack-entries", settings.small_elements_max.to_string()),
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

pub async fn info(cx: &mut Context, client: &mut Client, args: Args<'_>) -> Outcome {
    let mut sections = Vec::new();
    for title in ["Server", "Clients", "Memory", "Persistence", "Stats", "Replication", "Cluster", "Keyspace"]
    {
        // A plain `INFO` leaves the keyspace out: counting keys reads every leaf, and clients send it on connecting.
        let is_default = title != "Keyspace";
        let asks = |name: &[u8]| match Word::new(name).get() {
            b"all" | b"everything" => true,
            b"default" => is_default,
            name => name.eq_ignore_ascii_case(title.as_bytes()),
        };
        if args.len() == 1 && is_default || args.from(1).any(asks) {
            if title == "Keyspace" {
                cx.view.reserve(COUNTED_PAGE_ROWS * (size_of::<Row>() + KEY_BYTES_MAX))?;
            }
            sections.push(format!("# {title}\n{}", section(cx, client, title).await?));
        }
    }
    cx.out.text(&sections.join("\n").replace('\n', "\r\n"));
    Ok(())
}

async fn section(cx: &Context, client: &Client, title: &str) -> Result<String> {
    let (keyspace, figures) = (&cx.view.keyspace, client.clients.figures());
    Ok(match title {
        "Server" => format!(
            "redis_version:{REDIS_VERSION}\nfarleaf_version:{}\nredis_mode:standalone\narch_bits:{}\n\
             process_id:{}\nuptime_in_seconds:{}\n",
            env!("CARGO_PKG_VERSION"),
            usize::BITS,
            keyspace.engine.runtime().pid(),
            keyspace.now().saturating_sub(client.clients.started).as_secs()
        ),
        "Clients" => format!(
            "connected_clients:{}\nmaxclients:{}\nblocked_clients:0\n",
            figures.connections, client.clients.connections_max
        ),
        "Memory" => {
            let servers = keyspace.engine.status().await.map(|status| status.memservers).unwrap_or_default();
            let all: Option<Vec<_>> = servers.into_iter().map(|server| server.figures.ok()).collect();
            // If a memory server does not answer, the sums are left out rather than given too low.
            let sums = all.filter(|all| !all.is_empty()).map(|all| {
                let used: u64 = all.iter().map(|figures| figures.used_bytes()).sum();
                let capacity: u64 = all.iter().map(|figures| figures.capacity_bytes).sum();
                format!("used_memory:{used}\nmaxmemory:{capacity}\n")
            });
            let cache_bytes = keyspace.engine.cache_bytes();
            format!(
                "{}maxmemory_policy:noeviction\nfarleaf_cache_bytes:{cache_bytes}\n\
                 farleaf_connection_bytes:{}\nfarleaf_memory_waiters:{}\n",
                sums.unwrap_or_default(),
                keyspace.budget.lent_bytes(),
                keyspace.budget.waiters()
            )
        }
        "Persistence" => format!("loading:0\nfarleaf_durability:{}\n", keyspace.engine.durability()),
        "Stats" => format!(
            "total_connections_received:{}\ntotal_commands_processed:{}\nrejected_connections:{}\n",
            figures.accepted, figures.commands, figures.rejected
        ),
        "Replication" => "role:master\nconnected_slaves:0\n".to_owned(),
        "Cluster" => "cluster_enabled:0\n".to_owned(),
        _ => {
            let mut lines = String::new();
            for database in 0..DATABASES {
                let Some(bucket) = keyspace.existing_database(database).await? else { continue };
                if let (keys @ 1.., expiring, mean_ttl_ms) =
                    count_keys(&bucket, keyspace.now_ms() as u64).await?
                {
                    let _ =
                        writeln!(lines, "db{database}:keys={keys},expires={expiring},avg_ttl={mean_ttl_ms}");
                }
            }
            lines
        }
    })
}

/// The number of keys, the number with a deadline, and the mean time that those have left.
async fn count_keys(bucket: &Bucket, now_ms: u64) -> Result<(u64, u128, u128)> {
    let (mut range, mut keys, mut expiring, mut ttl_ms) = (KeyRange::default(), 0, 0, 0);
    loop {
        let rows = bucket.page(keys_of(range, COUNTED_PAGE_ROWS), unlimited).await?.rows;
        let Some(last) = rows.last() else { return Ok((keys, expiring, ttl_ms / expiring.max(1))) };
        range = (Bound::Excluded(&last.key), Bound::Unbounded).into();
        keys += rows.len() as u64;
        for expires_ms in rows.iter().filter_map(|row| row.summary.attributes.expires_ms) {
            (expiring, ttl_ms) = (expiring + 1, ttl_ms + u128::from(expires_ms.saturating_sub(now_ms)));
        }
        tokio::task::yield_now().await;
    }
}
