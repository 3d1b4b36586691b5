//! `evenkeel skew`: the bars, and each finding in words.

use std::io::IsTerminal;
use std::time::Duration;

use indicatif::{HumanBytes, HumanCount};
use serde_json::{Value, json};

use super::progress::Progress;
use super::terminal::print_json;
use super::{Outcome, conclude, report_error};
use crate::admin::Result;
use crate::admin::access::Access;
use crate::admin::render::{Remedy, TextPage, evidence, finding_json, headline, summary};
use crate::admin::skew::Skew;

const WATCH_INTERVAL: Duration = Duration::from_secs(2);
/// The width of a bar at the mean, in columns.
const MEAN_BAR_WIDTH: usize = 8;
const MAX_BAR_WIDTH: usize = 24;
/// How many findings of each cause are shown.
const SHOWN_FINDINGS: usize = 5;

#[derive(clap::Args)]
pub struct Options {
    /// Any node of the cluster, as HOST:PORT
    addr: String,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Report again every two seconds, until Ctrl-C
    #[arg(long)]
    watch: bool,
}

pub(super) async fn run(options: Options, access: &Access) -> Outcome {
    conclude(report_or_watch(&options, access).await, options.json)
}

/// Reports once, and with `--watch` again and again. Only an error in the first report ends it.
async fn report_or_watch(options: &Options, access: &Access) -> Result<Outcome> {
    let outcome = report(options, access).await?;
    while options.watch && !is_stdout_closed() {
        tokio::time::sleep(WATCH_INTERVAL).await;
        if let Err(error) = report(options, access).await {
            report_error(&error, options.json);
        }
    }
    Ok(outcome)
}

/// Returns whether standard output is a pipe that its reader has closed.
fn is_stdout_closed() -> bool {
    use rustix::event::{PollFd, PollFlags, Timespec, poll};
    let output = std::io::stdout();
    let mut polled = [PollFd::new(&output, PollFlags::empty())];
    poll(&mut polled, Some(&Timespec::default())).is_ok_and(|ready| ready > 0)
}

async fn report(options: &Options, access: &Access) -> Result<Outcome> {
    let progress = Progress::new();
    let skew = Skew::fetch(access, &options.addr, |step| progress.step(step)).await;
    progress.finish();
    let skew = skew?;
    let outcome = if skew.unreachable.is_empty() { Outcome::Done } else { Outcome::Unreachable };
    if options.json {
        let mut json = json!(skew);
        json["findings"] =
            skew.findings.iter().map(|it| finding_json(it, &options.addr, access)).collect();
        json["outcome"] = json!(outcome);
        json["error"] = Value::Null;
        json["summary"] = json!(summary(&skew, &options.addr, access));
        print_json(&json);
        return Ok(outcome);
    }
    if options.watch && std::io::stdout().is_terminal() {
        // This clears the screen.
        print!("\x1b[H\x1b[2J");
    }
    page(&skew, &options.addr, access).print();
    Ok(outcome)
}

/// Returns the report as text. `addr` is the node that the suggested commands name.
pub(super) fn page(skew: &Skew, addr: &str, access: &Access) -> TextPage {
    let mut page = TextPage::default();
    let rows = skew.nodes.iter().map(|it| {
        let bytes = HumanBytes(it.bytes).to_string();
        let load = HumanCount(it.load).to_string();
        [
            it.node.to_string(),
            it.slots.to_string(),
            bytes,
            bar(it.bytes_ratio),
            load,
            bar(it.load_ratio),
        ]
    });
    page.table(["NODE", ">SLOTS", ">BYTES", "OF MEAN", ">LOAD", "OF MEAN"], rows);
    let mut shown = Vec::new();
    let mut more = 0;
    for finding in &skew.findings {
        if shown.iter().filter(|&&cause| cause == finding.cause).count() == SHOWN_FINDINGS {
            more += 1;
            continue;
        }
        shown.push(finding.cause);
        page.line("");
        page.line(headline(finding));
        page.line(format!("  Evidence: {}", evidence(finding)));
        let Remedy { advice, command } = Remedy::of(finding, addr, access);
        page.line(format!("  Remedy: {advice}{}", if command.is_some() { ':' } else { '.' }));
        if let Some(command) = command {
            page.line(format!("    {command}"));
        }
    }
    page.line("");
    if more > 0 {
        page.line(format!("There are {more} lesser findings of the same kinds: see --json."));
    }
    page.lines(&skew.notes);
    page.lines(summary(skew, addr, access));
    page
}

/// Draws a ratio to the mean as a bar, with a mark at the mean.
fn bar(ratio: f64) -> String {
    let width = ((ratio * MEAN_BAR_WIDTH as f64).round() as usize).min(MAX_BAR_WIDTH);
    let below = "#".repeat(width.min(MEAN_BAR_WIDTH));
    let above = "#".repeat(width.saturating_sub(MEAN_BAR_WIDTH));
    format!("{ratio:.2}x {below:.<MEAN_BAR_WIDTH$}|{above}")
}
