//! Draws a run as SVG: for each workload, keelfs and the best peer as multiples of the host filesystem.

use crate::report::Report;
use crate::statistics::rounded;
use crate::target::Target;

const WIDTH: f64 = 900.0;
const LABELS_WIDTH: f64 = 400.0;
const BARS_WIDTH: f64 = 380.0;
const TOP: f64 = 84.0;
const ROW_HEIGHT: f64 = 34.0;
const BAR_HEIGHT: f64 = 12.0;
/// A longer bar is cut here, so that one large ratio does not flatten all the others. Its label has the true value.
const LARGEST_RATIO: f64 = 6.0;
const KEELFS_COLOUR: &str = "#1769aa";
const PEER_COLOUR: &str = "#b0b7bf";

pub fn draw(report: &Report) -> String {
    let rows: Vec<_> = report
        .rows
        .iter()
        .filter_map(|row| Some((row, row.ratio(Target::Keelfs, Target::Host)?)))
        .collect();
    let largest = rows.iter().map(|(_, ratio)| *ratio).fold(1.5, f64::max).min(LARGEST_RATIO);
    let length = |ratio: f64| ratio.min(largest) / largest * BARS_WIDTH;
    let bottom = TOP + rows.len() as f64 * ROW_HEIGHT;
    let host = LABELS_WIDTH + length(1.0);
    let method = format!("{}; medians of {} round(s)", report.place(), report.rounds);

    let mut parts = vec![
        format!(
            r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {}" font-family="sans-serif" font-size="12" fill="#222">"##,
            bottom + 12.0
        ),
        r#"<rect width="100%" height="100%" fill="white"/>"#.to_owned(),
        text(
            16.0,
            26.0,
            r#"font-size="16""#,
            "Speed as a multiple of the host filesystem's; longer is faster",
        ),
        text(
            16.0,
            46.0,
            r##"fill="#666""##,
            &if report.quick { method + "; quick sizes" } else { method },
        ),
        text(host, TOP - 12.0, r#"text-anchor="middle""#, report.host_filesystem()),
        format!(
            r##"<path d="M{host:.1} {}V{bottom}" stroke="#999" stroke-dasharray="3 3"/>"##,
            TOP - 6.0
        ),
    ];
    for (index, (row, ratio)) in rows.into_iter().enumerate() {
        let top = TOP + index as f64 * ROW_HEIGHT;
        parts.push(text(
            LABELS_WIDTH - 10.0,
            top + BAR_HEIGHT + 4.0,
            r#"text-anchor="end""#,
            &row.title,
        ));
        parts.push(bar(top, length(ratio), KEELFS_COLOUR, &format!("{} keelfs", rounded(ratio))));
        if let Some((peer, ratio)) =
            row.best_peer().and_then(|peer| Some((peer, row.ratio(peer, Target::Host)?)))
        {
            let label = format!("{} {}", rounded(ratio), peer.name());
            parts.push(bar(top + BAR_HEIGHT + 1.0, length(ratio), PEER_COLOUR, &label));
        }
    }
    parts.join("\n") + "\n</svg>\n"
}

fn bar(top: f64, length: f64, colour: &str, label: &str) -> String {
    // The white edge keeps the host's line out of the letters.
    let style = r#"font-size="11" stroke="white" stroke-width="4" paint-order="stroke""#;
    let label = text(LABELS_WIDTH + length + 5.0, top + BAR_HEIGHT - 2.0, style, label);
    format!(
        r#"<rect x="{LABELS_WIDTH}" y="{top}" width="{length:.1}" height="{BAR_HEIGHT}" fill="{colour}"/>{label}"#
    )
}

fn text(x: f64, y: f64, attributes: &str, content: &str) -> String {
    let content = content.replace('&', "&amp;").replace('<', "&lt;");
    format!(r#"<text x="{x:.1}" y="{y:.1}" {attributes}>{content}</text>"#)
}
