//! Draws each ratio that has a goal as a bar, in SVG.

use std::fmt::Write;

use crate::report::{Report, Row};

const WIDTH: f64 = 900.0;
const LABEL_WIDTH: f64 = 400.0;
const MAX_BAR_WIDTH: f64 = 440.0;
const TOP: f64 = 64.0;
const ROW_HEIGHT: f64 = 19.0;
/// The ratio at which bars are cut off, since one far-out row would flatten the rest.
const MAX_RATIO: f64 = 6.0;

pub fn draw(report: &Report) -> String {
    let has_bar = |row: &&Row| row.metric.goal.is_some() && row.ratio().is_some();
    let rows: Vec<_> = report.rows.iter().filter(has_bar).collect();
    let bottom = TOP + ROW_HEIGHT * rows.len() as f64;
    let peers = report.servers[1..].join(" and ");
    let mut svg = format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {}" font-family="sans-serif" font-size="12">
<rect width="100%" height="100%" fill="#fff"/>
<text x="10" y="20" font-size="15" font-weight="bold">How many times as good Evenkeel is as the best of {}</text>
<text x="10" y="38">Longer is better, so times and bytes are inverted. A black mark is the goal, and a red bar falls short of it.</text>
"##,
        bottom + 10.0,
        escape(&peers),
    );
    for times in 0..=MAX_RATIO as u32 {
        let x = x_of(times.into());
        let y = TOP - 6.0;
        _ = writeln!(svg, r##"<path d="M{x:.0} {TOP}V{bottom}" stroke="#ccc"/>"##);
        _ = writeln!(svg, r#"<text x="{x:.0}" y="{y}" text-anchor="middle">{times}×</text>"#);
    }
    for (number, row) in rows.into_iter().enumerate() {
        draw_bar(&mut svg, row, TOP + ROW_HEIGHT * number as f64);
    }
    svg + "</svg>\n"
}

fn draw_bar(svg: &mut String, row: &Row, top: f64) {
    let times = |ratio: f64| if row.metric.is_more_better { ratio } else { ratio.recip() };
    let reached = times(row.ratio().unwrap());
    let goal = x_of(times(row.metric.goal.unwrap()));
    let colour = if row.falls_short() { "#c0392b" } else { "#2878b5" };
    // What follows the colon is the unit, which a ratio has not.
    let label = escape(row.metric.name.split(':').next().unwrap());
    let end = x_of(reached);
    let bar_top = top + 3.0;
    let baseline = top + 14.0;
    _ = writeln!(
        svg,
        r##"<text x="{}" y="{baseline}" text-anchor="end">{label}</text><path d="M{LABEL_WIDTH} {bar_top}H{end:.0}v13H{LABEL_WIDTH}z" fill="{colour}"/><path d="M{goal:.0} {top}v{ROW_HEIGHT}" stroke="#000" stroke-width="2"/><text x="{:.0}" y="{baseline}">{reached:.2}</text>"##,
        LABEL_WIDTH - 8.0,
        end.max(goal) + 6.0,
    );
}

fn x_of(times: f64) -> f64 {
    LABEL_WIDTH + MAX_BAR_WIDTH * times.min(MAX_RATIO) / MAX_RATIO
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;")
}
