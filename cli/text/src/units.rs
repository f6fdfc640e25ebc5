//! Sizes, durations and counts as people write them. The parsers fit clap's `value_parser`.

use std::time::Duration;

use bytesize::ByteSize;

/// A size or duration that cannot be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not {expected}")]
pub struct UnitError {
    text: String,
    expected: &'static str,
}

/// Parses `4096`, `64MiB` or `1.5G`. `K`, `M`, `G` and `KB`, `MB`, `GB` are powers of 1,000; `KiB`, `MiB`
/// and `GiB` are powers of 1,024.
pub fn parse_size(text: &str) -> Result<u64, UnitError> {
    let error = |expected| UnitError { text: text.to_owned(), expected };
    match text.trim().parse() {
        // `bytesize` gives `u64::MAX` for any size that overflows.
        Ok(ByteSize(u64::MAX)) => Err(error("a size below 16 EiB")),
        Ok(ByteSize(bytes)) => Ok(bytes),
        Err(_) => Err(error("a size, such as 4096, 64MiB or 1.5G")),
    }
}

/// Parses `10ms`, `5s` or `1h 30m`. Any number but 0 needs a unit.
pub fn parse_duration(text: &str) -> Result<Duration, UnitError> {
    let error = |expected| UnitError { text: text.to_owned(), expected };
    // `humantime` panics on some sums near 2⁶⁴ seconds, which take more digits than this to write.
    if text.bytes().filter(u8::is_ascii_digit).count() > 12 {
        return Err(error("a duration of at most 12 digits"));
    }
    match humantime::parse_duration(text.trim()) {
        // A longer one could overflow when added to an `Instant`.
        Ok(duration) if duration.as_secs() > u64::from(u32::MAX) => Err(error("a duration below 136 years")),
        Ok(duration) => Ok(duration),
        Err(_) => Err(error("a duration with a unit, such as 10ms, 5s or 2m")),
    }
}

/// Formats a size as `64.0 MiB`.
pub fn format_size(bytes: u64) -> String {
    ByteSize(bytes).display().iec().to_string()
}

/// Formats a duration to three figures, as `312 ns` or `1.50 ms`, and from a minute up as `2m 5s`.
pub fn format_duration(duration: Duration) -> String {
    if duration.as_secs() >= 60 {
        return humantime::format_duration(Duration::from_secs(duration.as_secs())).to_string();
    }
    let nanos = duration.as_nanos();
    let (amount, unit) = match nanos {
        0..1_000 => return format!("{nanos} ns"),
        1_000..999_500 => (nanos as f64 / 1e3, "µs"),
        999_500..999_500_000 => (nanos as f64 / 1e6, "ms"),
        _ => (nanos as f64 / 1e9, "s"),
    };
    let decimals = usize::from(amount < 99.95) + usize::from(amount < 9.995);
    format!("{amount:.decimals$} {unit}")
}

/// Formats a count as `1,234,567`.
pub fn format_count(count: u64) -> String {
    match count {
        0..1000 => count.to_string(),
        _ => format!("{},{:03}", format_count(count / 1000), count % 1000),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_parsed_and_formatted() {
        for (text, bytes) in [("0", 0), ("64MiB", 64 << 20), (" 1.5 gib ", 3 << 29), ("2G", 2_000_000_000)] {
            assert_eq!(parse_size(text), Ok(bytes));
        }
        for text in ["", "-1", "MiB", "1,5G", "1.5", "12 parsecs", "99999999999999999999", "17EiB", "1é"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
        assert_eq!(format_size(64 << 20), "64.0 MiB");
        assert_eq!(parse_size(&format_size(64 << 20)), Ok(64 << 20));
    }

    #[test]
    fn durations_are_parsed_and_formatted() {
        for (text, millis) in [("0", 0), ("10ms", 10), ("1.5s", 1500), ("1m 5s", 65_000)] {
            assert_eq!(parse_duration(text), Ok(Duration::from_millis(millis)));
        }
        for text in ["", "5", "-1s", "soon", "999999999y", "18446744073709551615s 1000ms"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
        for (nanos, text) in
            [(312, "312 ns"), (12_345, "12.3 µs"), (999_999, "1.00 ms"), (125e9 as u64, "2m 5s")]
        {
            assert_eq!(format_duration(Duration::from_nanos(nanos)), text);
        }
    }

    #[test]
    fn counts_have_thousands_separators() {
        assert_eq!([999, 1000, 12_034_005].map(format_count), ["999", "1,000", "12,034,005"]);
    }
}
