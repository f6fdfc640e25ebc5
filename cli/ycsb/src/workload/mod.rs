//! A validated workload, made from YCSB's properties with YCSB's defaults.
//!
//! It differs from YCSB in two ways, because here one command can perform both the load and the run. `target`
//! and `maxexecutiontime` apply only to the run, so the load is always complete. A `recordcount` of 0 means
//! no records, and not 2³¹ of them.

mod builtin;
mod settings;

use std::fs::File;
use std::io::Read;
use std::ops::{Range, RangeInclusive};
use std::path::Path;
use std::time::Duration;

use farleaf_text::{Limits, format_size, read_properties};

use crate::{Error, Operation};
use settings::Settings;

pub const THREADS_MAX: usize = 1024;
pub const KEY_PREFIX: &[u8] = b"user";
/// Far beyond any real run, and small enough that sums of counts cannot overflow.
const COUNT_MAX: u64 = 1_000_000_000_000_000;

/// How records are chosen.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Distribution {
    Uniform,
    Zipfian,
    Latest,
    Hotspot { data_fraction: f64, operation_fraction: f64 },
}

/// What to load and what to do with it.
#[derive(Clone, Debug, PartialEq)]
pub struct Workload {
    /// The record numbers that the load inserts.
    pub(crate) loaded: Range<u64>,
    /// Where the numbers of the run's inserts begin.
    pub(crate) record_count: u64,
    pub(crate) operation_count: Option<u64>,
    pub(crate) value_bytes: usize,
    /// By operation. They add up to 1.
    pub(crate) proportions: [f64; 5],
    pub(crate) distribution: Distribution,
    pub(crate) scan_lengths: RangeInclusive<u64>,
    pub(crate) zipfian_scan_lengths: bool,
    pub(crate) hashed_keys: bool,
    pub(crate) key_digits_min: usize,
    pub(crate) time_limit: Option<Duration>,
    pub(crate) target_per_second: Option<f64>,
    pub(crate) threads: usize,
    warnings: Vec<String>,
}

impl Workload {
    /// Opens a built-in workload, `a` to `f`, or a YCSB properties file. Each override is `name=value`.
    pub fn open(name: impl AsRef<Path>, overrides: &[&str]) -> Result<Self, Error> {
        let path = name.as_ref();
        let name = path.to_string_lossy();
        // A letter always means the built-in workload, but `workloada` may be the user's own file.
        match builtin::properties(&name).filter(|_| name.len() == 1 || !path.exists()) {
            Some(properties) => Self::read(&name, properties.as_bytes(), overrides),
            None => {
                let file = File::open(path).map_err(|cause| Error::Open { path: path.into(), cause })?;
                Self::read(&name, file, overrides)
            }
        }
    }

    /// Reads YCSB properties from `input`, which messages call `name`.
    pub fn read(name: &str, input: impl Read, overrides: &[&str]) -> Result<Self, Error> {
        let properties =
            read_properties(input).map_err(|cause| Error::Syntax { file: name.into(), cause })?;
        let mut settings = Settings::new(name, properties, overrides)?;
        accept_defaults(&mut settings)?;
        let record_count = settings.integer("recordcount", 0, 0..=COUNT_MAX)?;
        let start = settings.integer("insertstart", 0, 0..=record_count)?;
        let count = settings.integer("insertcount", record_count - start, 0..=record_count - start)?;
        let digits_max = (Limits::default().key_bytes - KEY_PREFIX.len()) as u64;
        let seconds = settings.integer("maxexecutiontime", 0, 0..=u32::MAX.into())?;
        let target = settings.integer("target", 0, 0..=COUNT_MAX)?;
        let uniform_or_zipfian = [("uniform", false), ("zipfian", true)];
        let workload = Self {
            loaded: start..start + count,
            record_count,
            operation_count: Some(settings.integer("operationcount", 0, 0..=COUNT_MAX)?).filter(|&n| n > 0),
            value_bytes: value_bytes(&mut settings)?,
            proportions: proportions(&mut settings)?,
            distribution: distribution(&mut settings)?,
            scan_lengths: scan_lengths(&mut settings)?,
            zipfian_scan_lengths: settings.choice("scanlengthdistribution", &uniform_or_zipfian, &[])?,
            hashed_keys: settings.choice("insertorder", &[("hashed", true), ("ordered", false)], &[])?,
            key_digits_min: settings.integer("zeropadding", 1, 0..=digits_max)? as usize,
            time_limit: (seconds > 0).then(|| Duration::from_secs(seconds)),
            target_per_second: (target > 0).then_some(target as f64),
            threads: settings.integer("threadcount", 1, 1..=THREADS_MAX as u64)? as usize,
            warnings: settings.into_warnings(),
        };
        if workload.loaded.is_empty() && workload.proportion(Operation::Insert) < 1.0 {
            return Err(Error::Setting(format!("{name}: there are no records to work on; set recordcount")));
        }
        Ok(workload)
    }

    /// One message for each property or value that is not supported.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// How many records the load inserts.
    pub fn records(&self) -> u64 {
        self.loaded.end - self.loaded.start
    }

    /// The size of each value.
    pub fn value_bytes(&self) -> usize {
        self.value_bytes
    }

    pub(crate) fn proportion(&self, operation: Operation) -> f64 {
        self.proportions[operation as usize]
    }
}

/// Accepts, without a warning, the properties that ask for what the driver always does.
fn accept_defaults(settings: &mut Settings) -> Result<(), Error> {
    settings.accept_if("workload", |class| class.rsplit('.').next() == Some("CoreWorkload"));
    settings.accept_if("measurementtype", |kind| kind == "hdrhistogram");
    for name in ["readallfields", "writeallfields", "dataintegrity"] {
        settings.choice(name, &[("true", ())], &["false"])?;
    }
    settings.choice("fieldlengthdistribution", &[("constant", ())], &["uniform", "zipfian", "histogram"])
}

fn value_bytes(settings: &mut Settings) -> Result<usize, Error> {
    let limit = Limits::default().value_bytes as u64;
    let bytes =
        settings.integer("fieldcount", 10, 1..=limit)? * settings.integer("fieldlength", 100, 1..=limit)?;
    if bytes > limit {
        let (bytes, limit) = (format_size(bytes), format_size(limit));
        return Err(Error::Setting(format!(
            "fieldcount × fieldlength is {bytes}, over the limit of {limit}"
        )));
    }
    Ok(bytes as usize)
}

/// As in YCSB, these are weights and need not add up to 1.
fn proportions(settings: &mut Settings) -> Result<[f64; 5], Error> {
    let mut weights = [0.95, 0.05, 0.0, 0.0, 0.0];
    for (operation, weight) in Operation::ALL.into_iter().zip(&mut weights) {
        let name = format!("{}proportion", operation.name().replace('_', ""));
        *weight = settings.real(&name, *weight, 0.0..=1e6)?;
    }
    let total: f64 = weights.iter().sum();
    if total == 0.0 {
        return Err(Error::Setting("every proportion is 0; set one, such as readproportion=1".into()));
    }
    Ok(weights.map(|weight| weight / total))
}

fn distribution(settings: &mut Settings) -> Result<Distribution, Error> {
    let hotspot = Distribution::Hotspot {
        data_fraction: settings.real("hotspotdatafraction", 0.2, 0.0..=1.0)?,
        operation_fraction: settings.real("hotspotopnfraction", 0.8, 0.0..=1.0)?,
    };
    let choices = [
        ("uniform", Distribution::Uniform),
        ("zipfian", Distribution::Zipfian),
        ("latest", Distribution::Latest),
        ("hotspot", hotspot),
    ];
    settings.choice("requestdistribution", &choices, &["exponential", "sequential"])
}

fn scan_lengths(settings: &mut Settings) -> Result<RangeInclusive<u64>, Error> {
    let longest = settings.integer("maxscanlength", 1000, 1..=u32::MAX.into())?;
    Ok(settings.integer("minscanlength", 1, 1..=longest)?..=longest)
}
