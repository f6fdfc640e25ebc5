//! Checks the coordinator, and times a READ from each memory server over the fabric that clients use.

use std::time::{Duration, Instant};

use farleaf_compute::{Client, ClusterStatus, Options, Result, ServerStatus, block_on};
use farleaf_text::{format_duration, format_size};

use super::finding::{Finding, Level};

const PINGS: usize = 9;

pub fn examine(options: Options, status: Result<ClusterStatus>) -> Vec<Finding> {
    let ClusterStatus { fabric, durability, founders, memservers, .. } = match status {
        Ok(status) => status,
        Err(error) => return vec![Level::Fail.about("coordinator", error)],
    };
    let (address, joined) = (&options.coordinator, memservers.len());
    if joined < founders {
        let short =
            format!("{address}: only {joined} of {founders} memory servers have joined; start the others");
        return vec![Level::Fail.about("coordinator", short)];
    }
    let mut findings = vec![
        Level::Ok.about("coordinator", format_args!("{address}: fabric {fabric}, durability {durability}")),
    ];
    let client = block_on(Client::connect(options));
    findings.extend(client.as_ref().err().map(|error| Level::Fail.about("client", error)));
    for (id, server) in (0..).zip(&memservers) {
        let subject = format!("server {id}");
        findings.push(match examine_server(client.as_ref().ok(), id, server) {
            Ok(facts) => Level::Ok.about(subject, facts),
            Err(error) => Level::Fail.about(subject, error),
        });
    }
    // This client wrote nothing, so a failure to flush at its close would tell nothing new.
    let _ = client.and_then(|client| block_on(client.close()));
    findings
}

fn examine_server(client: Option<&Client>, id: u16, server: &ServerStatus) -> Result<String> {
    let figures = server.figures.clone()?;
    if let Some(trouble) = figures.trouble {
        return Err(trouble);
    }
    let read = match client {
        Some(client) => {
            format!("a READ takes {} on {}", format_duration(median_ping(client, id)?), client.fabric())
        }
        None => "no READ was tried".to_owned(),
    };
    let [used, capacity] = [figures.used_bytes(), figures.capacity_bytes].map(format_size);
    Ok(format!("{}: {used} of {capacity} used, {read}", server.address))
}

fn median_ping(client: &Client, server: u16) -> Result<Duration> {
    let mut times = [Duration::ZERO; PINGS];
    for time in &mut times {
        let start = Instant::now();
        block_on(client.ping(server))?;
        *time = start.elapsed();
    }
    times.sort();
    Ok(times[PINGS / 2])
}
