//! One line of the report.

use std::fmt::{self, Display};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Level {
    Ok,
    /// Something is missing or in doubt, but may not matter.
    Note,
    Fail,
}

#[derive(Debug)]
pub struct Finding {
    pub level: Level,
    subject: String,
    /// What was found. Unless the level is `Ok`, it ends with the fix.
    text: String,
}

impl Level {
    pub fn about(self, subject: impl Display, text: impl Display) -> Finding {
        Finding { level: self, subject: subject.to_string(), text: text.to_string() }
    }
}

impl Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let level = match self.level {
            Level::Ok => "ok",
            Level::Note => "note",
            Level::Fail => "FAIL",
        };
        write!(f, "{level:<4}  {:<15} {}", self.subject, self.text)
    }
}
