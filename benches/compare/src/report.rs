//! The results, as JSON and as a Markdown table.

use std::fmt;

use serde::{Deserialize, Serialize};

/// One store's operations per second, round by round.
#[derive(Clone, Debug, Default)]
pub struct Rates(pub Vec<f64>);

impl Rates {
    pub fn median(&self) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        (sorted[(sorted.len() - 1) / 2] + sorted[sorted.len() / 2]) / 2.0
    }

    fn range(&self) -> [f64; 2] {
        self.0.iter().fold([f64::MAX, 0.0], |[low, high], &rate| [low.min(rate), high.max(rate)])
    }
}

/// All figures are rates, so that more is better; a latency is given as its inverse.
#[derive(Debug, Serialize, Deserialize)]
pub struct Row {
    pub name: String,
    pub peer_name: String,
    pub ours: f64,
    pub peer: f64,
    pub ratio: f64,
    /// The least ratio that is aimed for.
    pub goal: f64,
    pub ours_range: [f64; 2],
    pub peer_range: [f64; 2],
}

impl Row {
    pub fn new(name: &str, goal: f64, ours: &Rates, peer_name: &str, peer: &Rates) -> Self {
        let row = Self {
            name: name.to_owned(),
            peer_name: peer_name.to_owned(),
            ours: ours.median(),
            peer: peer.median(),
            ratio: ours.median() / peer.median(),
            goal,
            ours_range: ours.range(),
            peer_range: peer.range(),
        };
        eprintln!("{row}");
        row
    }
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Report {
    pub rows: Vec<Row>,
}

fn figure(median: f64, [low, high]: [f64; 2]) -> String {
    let (scale, unit, digits) =
        if median >= 1e6 { (1e6, "M", 2) } else { (1e3, "k", usize::from(median < 1e5)) };
    format!("{:.digits$} {unit} ({:.digits$}–{:.digits$})", median / scale, low / scale, high / scale)
}

impl fmt::Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (ours, peer) = (figure(self.ours, self.ours_range), figure(self.peer, self.peer_range));
        let verdict = if self.ratio >= self.goal { "met" } else { "**missed**" };
        write!(
            f,
            "| {} | {ours} | {} | {peer} | {:.2} | {:.2}, {verdict} |",
            self.name, self.peer_name, self.ratio, self.goal
        )
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "| Row | Farleaf, per second | Peer | Peer, per second | Ratio | Goal |\n|---|---|---|---|---|---|"
        )?;
        self.rows.iter().try_for_each(|row| write!(f, "\n{row}"))
    }
}
