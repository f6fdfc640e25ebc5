//! Typed access to a workload's properties. Each remembers its file and line, for messages. Reading a
//! property removes it, so those that are left at the end are exactly the unsupported ones.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;

use farleaf_text::Property;

use crate::Error;

/// How much of a name or value a message repeats.
const SHOWN_CHARACTERS_MAX: usize = 60;

struct Setting {
    origin: String,
    value: String,
}

pub struct Settings {
    by_name: BTreeMap<String, Setting>,
    warnings: Vec<String>,
}

impl Settings {
    /// A later setting replaces an earlier one, and overrides come last.
    pub fn new(file: &str, properties: Vec<Property>, overrides: &[&str]) -> Result<Self, Error> {
        let mut by_name = BTreeMap::new();
        for Property { line, name, value } in properties {
            by_name.insert(name, Setting { origin: format!("{file}: line {line}"), value });
        }
        for text in overrides {
            let Some((name, value)) = text.split_once('=').filter(|(name, _)| !name.trim().is_empty()) else {
                return Err(Error::Setting(format!("-p takes name=value, not {}", shown(text))));
            };
            by_name.insert(name.trim().into(), Setting { origin: "-p".into(), value: value.trim().into() });
        }
        Ok(Self { by_name, warnings: Vec::new() })
    }

    pub fn integer(&mut self, name: &str, default: u64, range: RangeInclusive<u64>) -> Result<u64, Error> {
        self.parse(name, default, range, "a whole number")
    }

    pub fn real(&mut self, name: &str, default: f64, range: RangeInclusive<f64>) -> Result<f64, Error> {
        self.parse(name, default, range, "a number")
    }

    fn parse<T>(&mut self, name: &str, default: T, range: RangeInclusive<T>, kind: &str) -> Result<T, Error>
    where
        T: FromStr + PartialOrd + Display,
    {
        let Some(setting) = self.by_name.remove(name) else { return Ok(default) };
        let number = setting.value.parse().ok().filter(|number| range.contains(number));
        number
            .ok_or_else(|| setting.refuse(name, &format!("{kind} from {} to {}", range.start(), range.end())))
    }

    /// One of `choices`, whose first is the default. A value that only YCSB has gets the default and a warning.
    pub fn choice<T: Copy>(
        &mut self,
        name: &str,
        choices: &[(&str, T)],
        unsupported: &[&str],
    ) -> Result<T, Error> {
        let (default_word, default) = choices[0];
        let Some(setting) = self.by_name.remove(name) else { return Ok(default) };
        let is_given = |word: &str| word.eq_ignore_ascii_case(&setting.value);
        if let Some(&(_, choice)) = choices.iter().find(|(word, _)| is_given(word)) {
            return Ok(choice);
        }
        if !unsupported.iter().any(|word| is_given(word)) {
            let words: Vec<_> = choices.iter().map(|&(word, _)| word).collect();
            return Err(setting.refuse(name, &words.join(" or ")));
        }
        let Setting { origin, value } = setting;
        self.warnings.push(format!("{origin}: {name}={value} is not supported; using {default_word}"));
        Ok(default)
    }

    /// Removes a property, and so avoids the warning about it, if `is_default` accepts its value.
    pub fn accept_if(&mut self, name: &str, is_default: impl Fn(&str) -> bool) {
        if self.by_name.get(name).is_some_and(|setting| is_default(&setting.value)) {
            self.by_name.remove(name);
        }
    }

    pub fn into_warnings(mut self) -> Vec<String> {
        for (name, Setting { origin, value }) in self.by_name {
            let setting = shown(&format!("{name}={value}"));
            self.warnings.push(format!("{origin}: {setting} is not supported and is ignored"));
        }
        self.warnings
    }
}

impl Setting {
    fn refuse(&self, name: &str, expected: &str) -> Error {
        Error::Setting(format!("{}: {name} must be {expected}, not {}", self.origin, shown(&self.value)))
    }
}

/// Quotes `text` for a message, and shortens it if it is long.
fn shown(text: &str) -> String {
    match text.char_indices().nth(SHOWN_CHARACTERS_MAX) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}
