//! Draws the ratios as an SVG bar chart. The axis is logarithmic, so that half the peer's rate and twice its
//! rate give bars of equal length.

use crate::report::Report;

const LABEL_WIDTH: f64 = 430.0;
const ROW_HEIGHT: f64 = 24.0;
const DOUBLING_WIDTH: f64 = 70.0;
const TICKS: [f64; 6] = [0.25, 0.5, 1.0, 2.0, 4.0, 8.0];

fn x(ratio: f64) -> f64 {
    LABEL_WIDTH + (ratio.clamp(TICKS[0], TICKS[5]) / TICKS[0]).log2() * DOUBLING_WIDTH
}

pub fn draw(report: &Report) -> String {
    let (width, bottom) = (x(f64::MAX) + 60.0, ROW_HEIGHT * (report.rows.len() as f64 + 1.5));
    let mut svg = vec![
        format!(r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{}" font-family="sans-serif" font-size="12">"#, bottom + 24.0),
        r#"<rect width="100%" height="100%" fill="white"/>"#.to_owned(),
        r#"<text x="8" y="18" font-weight="bold">Farleaf's rate over its peer's. The black mark is the goal; red misses it.</text>"#.to_owned(),
    ];
    for tick in TICKS {
        let (at, colour) = (x(tick), if tick == 1.0 { "#555" } else { "#ddd" });
        svg.push(format!(r#"<path d="M{at} 30V{bottom}" stroke="{colour}"/><text x="{at}" y="{}" text-anchor="middle">{tick}×</text>"#, bottom + 16.0));
    }
    for (row, index) in report.rows.iter().zip(0..) {
        let top = ROW_HEIGHT * (f64::from(index) + 1.5);
        let label =
            format!("{}, against {}", row.name, row.peer_name).replace('&', "&amp;").replace('<', "&lt;");
        let (left, right) = (x(row.ratio.min(1.0)), x(row.ratio.max(1.0)));
        let colour = if row.ratio >= row.goal { "#2b7bba" } else { "#d1493f" };
        svg.push(format!(
            r#"<text x="{}" y="{}" text-anchor="end">{label}</text>"#,
            LABEL_WIDTH - 10.0,
            top + 13.0
        ));
        svg.push(format!(
            r#"<rect x="{left:.1}" y="{top}" width="{:.1}" height="17" fill="{colour}"/>"#,
            right - left
        ));
        svg.push(format!(
            r#"<path d="M{:.1} {}v21" stroke="black" stroke-width="2"/>"#,
            x(row.goal),
            top - 2.0
        ));
        svg.push(format!(
            r#"<text x="{:.1}" y="{}">{:.2}×</text>"#,
            right.max(x(row.goal)) + 6.0,
            top + 13.0,
            row.ratio
        ));
    }
    svg.join("\n") + "\n</svg>\n"
}
