//! Redis's patterns: `*`, `?`, `[a-z]`, `[^a]` and `\`. Matching takes at most (subject × pattern) steps.

use super::{CommandError, Outcome};

/// Four times the longest key, which leaves room to escape every byte of one.
const PATTERN_BYTES_MAX: usize = 4096;

pub struct Glob {
    tokens: Vec<Token>,
    /// In Redis, only the empty pattern and a single `*` match the empty string.
    matches_empty: bool,
}

enum Token {
    Star,
    Byte(u8),
    OneOf(Box<[bool; 256]>),
}

impl Glob {
    pub fn new(mut pattern: &[u8]) -> Outcome<Self> {
        if pattern.len() > PATTERN_BYTES_MAX {
            return Err(CommandError::new(format!("ERR a pattern can have {PATTERN_BYTES_MAX} bytes")));
        }
        let mut glob = Self { tokens: Vec::new(), matches_empty: matches!(pattern, b"" | b"*") };
        while let Some(&first) = pattern.split_off_first() {
            glob.tokens.push(match first {
                b'*' => Token::Star,
                b'?' => Token::OneOf(Box::new([true; 256])),
                b'[' => Token::OneOf(class(&mut pattern)),
                b'\\' => Token::Byte(*pattern.split_off_first().unwrap_or(&first)),
                _ => Token::Byte(first),
            });
        }
        Ok(glob)
    }

    /// The memory that it has allocated.
    pub fn memory_bytes(&self) -> usize {
        let sets = self.tokens.iter().filter(|token| matches!(token, Token::OneOf(_))).count();
        size_of_val(&*self.tokens) + sets * size_of::<[bool; 256]>()
    }

    /// What every match starts with.
    pub fn prefix(&self) -> Vec<u8> {
        self.tokens
            .iter()
            .map_while(|token| if let Token::Byte(byte) = token { Some(*byte) } else { None })
            .collect()
    }

    pub fn matches(&self, subject: &[u8]) -> bool {
        if subject.is_empty() {
            return self.matches_empty;
        }
        // After a mismatch it is enough to let the latest star match one more byte, and go on from there.
        let (mut token, mut at, mut last_star) = (0, 0, None);
        while let Some(&byte) = subject.get(at) {
            let is_match = match self.tokens.get(token) {
                Some(Token::Star) if token + 1 == self.tokens.len() => return true,
                Some(Token::Star) => {
                    token += 1;
                    last_star = Some((token, at));
                    continue;
                }
                Some(Token::Byte(wanted)) => *wanted == byte,
                Some(Token::OneOf(set)) => set[usize::from(byte)],
                None => false,
            };
            (token, at) = match &mut last_star {
                _ if is_match => (token + 1, at + 1),
                Some((after, taken)) => {
                    *taken += 1;
                    (*after, *taken)
                }
                None => return false,
            };
        }
        self.tokens[token..].iter().all(|token| matches!(token, Token::Star))
    }
}

/// Parses the class that follows a `[` into the set of bytes that it matches.
fn class(pattern: &mut &[u8]) -> Box<[bool; 256]> {
    let is_negated = pattern.starts_with(b"^");
    let (mut set, mut rest) = (Box::new([is_negated; 256]), &pattern[usize::from(is_negated)..]);
    *pattern = loop {
        let (from, to);
        (from, to, rest) = match rest {
            [] => break rest,
            [b'\\', byte, rest @ ..] => (byte, byte, rest),
            [b']', rest @ ..] => break rest,
            [from, b'-', to, rest @ ..] => (from.min(to), from.max(to), rest),
            [byte, rest @ ..] => (byte, byte, rest),
        };
        set[usize::from(*from)..=usize::from(*to)].fill(!is_negated);
    };
    set
}
