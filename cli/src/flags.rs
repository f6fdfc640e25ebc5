//! The groups of flags that several commands share.

use std::io::IsTerminal;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;
use clap::builder::BoolishValueParser;
use farleaf_common::{ErrorKind, FabricKind, Result, Token};
use farleaf_compute::{Options, VerbsOptions};
use farleaf_text::{parse_duration, parse_size, read_secret};
use tracing::level_filters::LevelFilter;

/// Where the cluster's secret comes from. It is never an argument, which any user could read with `ps`.
#[derive(Args, Clone, Debug, Default)]
pub struct TokenFlags {
    /// A file that holds the cluster token. Without it, the token is the value of FARLEAF_TOKEN, if any.
    #[arg(long, env = "FARLEAF_TOKEN_FILE", value_name = "PATH")]
    pub token_file: Option<PathBuf>,
}

impl TokenFlags {
    /// The token, which is empty if none was given.
    pub fn token(&self) -> Result<Token> {
        Ok(Token::new(secret(self.token_file.as_deref(), "FARLEAF_TOKEN")?))
    }
}

/// The secret in `file`, or else in `variable`, without the white space around it.
pub fn secret(file: Option<&Path>, variable: &str) -> Result<Vec<u8>> {
    let Some(path) = file else {
        return Ok(std::env::var_os(variable).unwrap_or_default().into_vec().trim_ascii().to_vec());
    };
    let wrong = |problem: &dyn std::fmt::Display| {
        ErrorKind::InvalidInput
            .because(format_args!("cannot read a secret from {}: {problem}", path.display()))
    };
    let secret = read_secret(std::fs::File::open(path).map_err(|error| wrong(&error))?)
        .map_err(|error| wrong(&error))?;
    if secret.is_empty() { Err(wrong(&"the file is empty")) } else { Ok(secret) }
}

/// How to reach a cluster.
#[derive(Args, Clone, Debug)]
pub struct ClusterFlags {
    /// The coordinator's address.
    #[arg(long, env = "FARLEAF_COORDINATOR", value_name = "HOST:PORT", default_value = Options::DEFAULT_COORDINATOR)]
    pub coordinator: String,
    /// The cluster's secret.
    #[command(flatten)]
    pub token: TokenFlags,
}

/// Settings of the `verbs` fabric.
#[derive(Args, Clone, Debug, Default)]
pub struct VerbsFlags {
    /// The RDMA device, such as mlx5_0. By default a client's follows its routes, and a memory server's its address.
    #[arg(long, env = "FARLEAF_RDMA_DEVICE", value_name = "NAME", help_heading = "RDMA")]
    pub rdma_device: Option<String>,
    /// The device's port, counted from 1.
    #[arg(long, env = "FARLEAF_RDMA_PORT", value_name = "N", help_heading = "RDMA")]
    pub rdma_port: Option<u8>,
    /// The entry of the port's GID table.
    #[arg(long, env = "FARLEAF_RDMA_GID_INDEX", value_name = "N", help_heading = "RDMA")]
    pub rdma_gid_index: Option<u32>,
    /// The largest MTU to use: 256, 512, 1024, 2048 or 4096.
    #[arg(long, env = "FARLEAF_RDMA_MTU", value_name = "BYTES", help_heading = "RDMA")]
    pub rdma_mtu: Option<u32>,
    /// The traffic class. On RoCE v2 it is four times the DSCP, so DSCP 26 is 104 [default: 0].
    #[arg(long, env = "FARLEAF_RDMA_TRAFFIC_CLASS", value_name = "0..255", help_heading = "RDMA")]
    pub rdma_traffic_class: Option<u8>,
    /// The service level: the virtual lane on InfiniBand, and the VLAN priority on RoCE [default: 0].
    #[arg(long, env = "FARLEAF_RDMA_SERVICE_LEVEL", value_name = "0..15", help_heading = "RDMA")]
    #[arg(value_parser = clap::value_parser!(u8).range(..=15))]
    pub rdma_service_level: Option<u8>,
    /// The InfiniBand partition, such as 0x8012. By default the first in the port's table.
    #[arg(long, env = "FARLEAF_RDMA_PKEY", value_name = "KEY", value_parser = parse_partition_key, help_heading = "RDMA")]
    pub rdma_pkey: Option<u16>,
    /// How long the NIC waits for an acknowledgement before it sends a packet again [default: 500ms].
    #[arg(long, env = "FARLEAF_RDMA_ACK_TIMEOUT", value_name = "TIME", value_parser = parse_duration, help_heading = "RDMA")]
    pub rdma_ack_timeout: Option<Duration>,
}

/// InfiniBand's tools print keys in hexadecimal, so bare digits could be meant either way and are refused.
fn parse_partition_key(text: &str) -> std::result::Result<u16, &'static str> {
    let key = text.strip_prefix("0x").and_then(|digits| u16::from_str_radix(digits, 16).ok());
    key.ok_or("expected 0x and up to four hexadecimal digits, such as 0x8012")
}

impl VerbsFlags {
    /// The same, for the fabric.
    pub fn options(&self) -> VerbsOptions {
        let mut options = VerbsOptions::default();
        (options.device, options.port) = (self.rdma_device.clone(), self.rdma_port);
        (options.gid_index, options.mtu) = (self.rdma_gid_index, self.rdma_mtu);
        (options.traffic_class, options.service_level) = (self.rdma_traffic_class, self.rdma_service_level);
        (options.partition_key, options.ack_timeout) = (self.rdma_pkey, self.rdma_ack_timeout);
        options
    }

    /// The arguments that give a child process the same settings.
    pub fn arguments(&self) -> Vec<String> {
        let arguments = [
            self.rdma_device.as_ref().map(|device| format!("--rdma-device={device}")),
            self.rdma_port.map(|port| format!("--rdma-port={port}")),
            self.rdma_gid_index.map(|index| format!("--rdma-gid-index={index}")),
            self.rdma_mtu.map(|mtu| format!("--rdma-mtu={mtu}")),
            self.rdma_traffic_class.map(|class| format!("--rdma-traffic-class={class}")),
            self.rdma_service_level.map(|level| format!("--rdma-service-level={level}")),
            self.rdma_pkey.map(|key| format!("--rdma-pkey={key:#06x}")),
            self.rdma_ack_timeout
                .map(|time| format!("--rdma-ack-timeout={}us", time.as_nanos().div_ceil(1000))),
        ];
        arguments.into_iter().flatten().collect()
    }
}

/// Everything that a client needs to connect.
#[derive(Args, Clone, Debug)]
pub struct ClientFlags {
    /// The coordinator and the token.
    #[command(flatten)]
    pub cluster: ClusterFlags,
    /// Use another fabric than the cluster's. Servers that serve shm serve tcp too.
    #[arg(long, env = "FARLEAF_FABRIC", value_name = "shm|tcp|verbs")]
    pub fabric: Option<FabricKind>,
    /// The most memory for cached inner nodes and leaf directories.
    #[arg(long, env = "FARLEAF_CACHE", value_name = "SIZE", value_parser = parse_size, default_value = "256MiB")]
    pub cache: u64,
    /// How long an operation may wait and retry before it fails.
    #[arg(long, env = "FARLEAF_TIMEOUT", value_name = "TIME", value_parser = parse_duration, default_value = "10s")]
    pub timeout: Duration,
    /// The RDMA overrides.
    #[command(flatten)]
    pub verbs: VerbsFlags,
}

impl ClientFlags {
    /// Options for a short-lived client. It does not sweep for leaked memory, which is the job of long-lived
    /// ones.
    pub fn options(&self) -> Result<Options> {
        let mut options = Options::new(&self.cluster.coordinator);
        options.token = self.cluster.token.token()?;
        options.fabric = self.fabric;
        options.verbs = self.verbs.options();
        options.cache_bytes = usize::try_from(self.cache).unwrap_or(usize::MAX);
        options.timeout = self.timeout;
        options.sweeps = false;
        Ok(options)
    }
}

/// What is logged to standard error, and how.
#[derive(Args, Clone, Debug, Default)]
pub struct LogFlags {
    /// The least level to log: off, error, warn, info, debug or trace. Servers default to info.
    #[arg(long, env = "FARLEAF_LOG", value_name = "LEVEL", help_heading = "Logs")]
    pub log: Option<LevelFilter>,
    /// Log one JSON object per line.
    #[arg(long, env = "FARLEAF_LOG_JSON", value_parser = BoolishValueParser::new(), help_heading = "Logs")]
    pub log_json: bool,
}

impl LogFlags {
    /// Starts logging, at level `default` unless the flags name another. Only the first call counts.
    pub fn start(&self, default: LevelFilter) {
        let logs = tracing_subscriber::fmt()
            .with_max_level(self.log.unwrap_or(default))
            .with_writer(std::io::stderr)
            .with_target(false)
            .log_internal_errors(false);
        let _ = if self.log_json {
            logs.json().flatten_event(true).try_init()
        } else {
            logs.with_ansi(std::io::stderr().is_terminal()).try_init()
        };
    }
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[derive(Parser)]
    struct Program {
        #[command(flatten)]
        verbs: VerbsFlags,
    }

    #[test]
    fn every_rdma_flag_reaches_the_options_and_the_children() {
        let line = "--rdma-device=a --rdma-port=2 --rdma-gid-index=3 --rdma-mtu=512 --rdma-traffic-class=104 \
                    --rdma-service-level=5 --rdma-pkey=0x8012 --rdma-ack-timeout=67000us";
        let flags = Program::parse_from(["program"].into_iter().chain(line.split(' '))).verbs;
        assert_eq!(flags.arguments().join(" "), line);
        let VerbsOptions { traffic_class, service_level, partition_key, ack_timeout, .. } = flags.options();
        assert_eq!((traffic_class, service_level, partition_key), (Some(104), Some(5), Some(0x8012)));
        assert_eq!(ack_timeout, Some(Duration::from_millis(67)));
        for bad in ["--rdma-pkey=8012", "--rdma-pkey=0x18012", "--rdma-service-level=16"] {
            assert!(Program::try_parse_from(["program", bad]).is_err(), "{bad}");
        }
    }
}
