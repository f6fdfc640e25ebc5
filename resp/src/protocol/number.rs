//! Numbers as Redis reads and prints them.

use rustc_apfloat::ieee::{Double, X87DoubleExtended};
use rustc_apfloat::{Float, Round};

use super::{CommandError, Outcome};

pub const NOT_AN_INTEGER: CommandError = CommandError::fixed("ERR value is not an integer or out of range");
pub const NOT_A_FLOAT: CommandError = CommandError::fixed("ERR value is not a valid float");

/// Longer texts are not floats.
const FLOAT_BYTES_MAX: usize = 5 * 1024 - 1;

/// Like Redis, this accepts only the canonical form of an integer: no `+`, spaces or leading zeros.
#[inline]
pub fn parse_integer(text: &[u8]) -> Option<i64> {
    let (sign, digits) = match text {
        b"0" => return Some(0),
        [b'-', b'1'..=b'9', ..] => (-1, &text[1..]),
        [b'1'..=b'9', ..] => (1, text),
        _ => return None,
    };
    digits.iter().try_fold(0i64, |sum, digit| {
        digit.is_ascii_digit().then_some(())?;
        sum.checked_mul(10)?.checked_add(sign * i64::from(digit - b'0'))
    })
}

pub fn integer(text: &[u8]) -> Outcome<i64> {
    parse_integer(text).ok_or(NOT_AN_INTEGER)
}

pub fn add_integers(value: i64, step: i64) -> Outcome<i64> {
    value.checked_add(step).ok_or(CommandError::fixed("ERR increment or decrement would overflow"))
}

/// A float in the syntax of C's `strtod`, apart from NaN.
struct Literal<'a> {
    text: &'a str,
    is_hex: bool,
    is_infinity: bool,
    is_zero: bool,
    has_exponent: bool,
}

impl<'a> Literal<'a> {
    fn parse(text: &'a [u8]) -> Option<Self> {
        let text = str::from_utf8(text).ok().filter(|text| text.len() <= FLOAT_BYTES_MAX)?;
        let unsigned = |text: &'a str| text.strip_prefix(['+', '-']).unwrap_or(text);
        let body = unsigned(text);
        if body.eq_ignore_ascii_case("inf") || body.eq_ignore_ascii_case("infinity") {
            return Some(Self {
                text,
                is_hex: false,
                is_infinity: true,
                is_zero: false,
                has_exponent: false,
            });
        }
        let hex = body.strip_prefix("0x").or(body.strip_prefix("0X"));
        let (body, radix, marks) = hex.map_or((body, 10, ['e', 'E']), |hex| (hex, 16, ['p', 'P']));
        let (mantissa, exponent) =
            body.split_once(marks).map_or((body, None), |(left, right)| (left, Some(right)));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let digits = || whole.chars().chain(fraction.chars());
        let is_number = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
        let is_valid = digits().next().is_some()
            && digits().all(|digit| digit.is_digit(radix))
            && exponent.map(unsigned).is_none_or(is_number);
        is_valid.then(|| Self {
            text,
            is_hex: hex.is_some(),
            is_infinity: false,
            is_zero: digits().all(|digit| digit == '0'),
            has_exponent: exponent.is_some(),
        })
    }

    fn value<F: Float>(&self) -> Option<F> {
        if self.is_infinity {
            return Some(if self.text.starts_with('-') { -F::INFINITY } else { F::INFINITY });
        }
        let exponent = if self.is_hex && !self.has_exponent { "p0" } else { "" };
        Some(F::from_str_r(&format!("{}{exponent}", self.text), Round::NearestTiesToEven).ok()?.value)
    }

    fn double(&self) -> Option<f64> {
        if self.is_hex {
            Some(f64::from_bits(self.value::<Double>()?.to_bits() as u64))
        } else {
            self.text.parse().ok()
        }
    }

    /// Whether converting the text has neither overflowed to infinity nor underflowed to zero.
    fn fits(&self, is_infinite: bool, is_zero: bool) -> bool {
        (is_infinite, is_zero) == (self.is_infinity, self.is_zero)
    }
}

pub fn score(text: &[u8]) -> Outcome<f64> {
    let parse = |literal: Literal<'_>| {
        literal.double().filter(|&value| literal.fits(value.is_infinite(), value == 0.0))
    };
    Literal::parse(text).and_then(parse).ok_or(NOT_A_FLOAT)
}

/// An end of a range of scores. Unlike a score, it may be empty, start with spaces or overflow, as in Redis.
pub fn parse_score_bound(text: &[u8]) -> Option<f64> {
    if text.is_empty() { Some(0.0) } else { Literal::parse(text.trim_ascii_start())?.double() }
}

/// Prints a score as Redis does, which is C's `%.17g`.
pub fn format_score(score: f64) -> String {
    if score.is_infinite() || score.fract() == 0.0 && score.abs() < 1e15 {
        return score.to_string();
    }
    let scientific = format!("{score:.16e}");
    let (mantissa, exponent) = scientific.split_once('e').expect("the format has an exponent");
    match exponent.parse::<i32>().expect("an exponent is a number") {
        exponent @ -4..17 => trim_zeros(&format!("{score:.*}", (16 - exponent) as usize)).to_owned(),
        exponent => format!("{}e{exponent:+03}", trim_zeros(mantissa)),
    }
}

fn trim_zeros(decimal: &str) -> &str {
    if decimal.contains('.') { decimal.trim_end_matches('0').trim_end_matches('.') } else { decimal }
}

/// The sum for `INCRBYFLOAT`. Redis adds in x86's 80 bits and prints 17 decimals, so that 0.1 + 0.2 is 0.3.
pub fn add_floats(value: &[u8], step: &[u8]) -> Outcome<String> {
    let parse = |text| {
        let literal = Literal::parse(text)?;
        literal
            .value::<X87DoubleExtended>()
            .filter(|value| literal.fits(value.is_infinite(), value.is_zero()))
    };
    let (value, step) = parse(value).zip(parse(step)).ok_or(NOT_A_FLOAT)?;
    let sum = (value + step).value;
    if !sum.is_finite() {
        return Err(CommandError::fixed("ERR increment would produce NaN or Infinity"));
    }
    let bits = sum.to_bits();
    let digits = fixed_point(bits as u64, ((bits >> 64) as i32 & 0x7fff).max(1) - 16383 - 63);
    Ok(if sum.is_negative() && digits != "0" { format!("-{digits}") } else { digits })
}

/// `significand * 2^exponent`, rounded to 17 decimals.
fn fixed_point(significand: u64, exponent: i32) -> String {
    const UNIT: u128 = 10u128.pow(17);
    if exponent < 0 {
        // The product has under 122 bits, so any longer shift gives zero as well.
        let (scaled, shift) = (u128::from(significand) * UNIT, exponent.unsigned_abs().min(127));
        let (floor, rest, half) = (scaled >> shift, scaled & ((1 << shift) - 1), 1 << (shift - 1));
        let rounded = floor + u128::from(rest > half || rest == half && floor % 2 == 1);
        return trim_zeros(&format!("{}.{:017}", rounded / UNIT, rounded % UNIT)).to_owned();
    }
    let mut limbs = vec![u128::from(significand) % UNIT, u128::from(significand) / UNIT];
    for done in (0..exponent).step_by(48) {
        let mut carry = 0;
        for limb in &mut limbs {
            let shifted = (*limb << (exponent - done).min(48)) + carry;
            (*limb, carry) = (shifted % UNIT, shifted / UNIT);
        }
        limbs.extend((carry > 0).then_some(carry));
    }
    let padded: String = limbs.iter().rev().map(|limb| format!("{limb:017}")).collect();
    padded.trim_start_matches('0').to_owned()
}
