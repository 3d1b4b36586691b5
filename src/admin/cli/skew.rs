//! `evenkeel skew`: the bars, and each finding in words.

use std::io::IsTerminal;
use std::time::Duration;

use indicatif::{HumanBytes, HumanCount};
use serde_json::{Value, json};

use super::progress::Progress;
use super::remedy::Remedy;
use super::terminal::{Page, print_json};
use super::{Outcome, complain};
use crate::admin::Result;
use crate::admin::shell::access_options;
use crate::admin::skew::{Finding, Outlook, Skew};
use crate::skew::diagnosis::Cause;

use crate::skew::{Measure, Row, Subject};

const WATCH_INTERVAL: Duration = Duration::from_secs(2);
/// The width of a bar at the mean, and the greatest.
const BAR: (f64, usize) = (8.0, 24);
/// Of each cause.
const SHOWN_FINDINGS: usize = 5;
const SHOWN_NAME_BYTES: usize = 100;
/// A ratio to the mean that is worth a word.
const NOTABLE: f64 = 1.1;

#[derive(clap::Args)]
pub struct Options {
    /// Any node of the cluster, as HOST:PORT
    addr: String,
    /// Print JSON
    #[arg(long)]
    pub(super) json: bool,
    /// Report again every two seconds, until Ctrl-C
    #[arg(long)]
    watch: bool,
}

pub(super) async fn run(options: &Options) -> Result<Outcome> {
    let outcome = report(options).await?;
    while options.watch && !has_lost_its_reader() {
        tokio::time::sleep(WATCH_INTERVAL).await;
        _ = report(options).await.map_err(|error| complain(&error, options.json));
    }
    Ok(outcome)
}

fn has_lost_its_reader() -> bool {
    use rustix::event::{PollFd, PollFlags, Timespec, poll};
    let output = std::io::stdout();
    let mut polled = [PollFd::new(&output, PollFlags::empty())];
    poll(&mut polled, Some(&Timespec::default())).is_ok_and(|ready| ready > 0)
}

async fn report(options: &Options) -> Result<Outcome> {
    let progress = Progress::new();
    let skew = Skew::examine(&options.addr, |step| progress.step(step)).await;
    progress.finish();
    let skew = skew?;
    let outcome = if skew.unreachable.is_empty() { Outcome::Done } else { Outcome::Unreachable };
    if options.json {
        let mut json = json!(skew);
        json["findings"] = skew.findings.iter().map(|it| finding_json(it, &options.addr)).collect();
        (json["outcome"], json["error"]) = (json!(outcome), Value::Null);
        json["summary"] = json!(summary(&skew, &options.addr));
        print_json(&json);
        return Ok(outcome);
    }
    if options.watch && std::io::stdout().is_terminal() {
        print!("\x1b[H\x1b[2J");
    }
    page(&skew, &options.addr).print();
    Ok(outcome)
}

pub(super) fn page(skew: &Skew, addr: &str) -> Page {
    let mut page = Page::default();
    let rows = skew.nodes.iter().map(|it| {
        let (bytes, load) = (HumanBytes(it.bytes).to_string(), HumanCount(it.load).to_string());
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
    let (mut shown, mut more) = (Vec::new(), 0);
    for finding in &skew.findings {
        if shown.iter().filter(|&&cause| cause == finding.cause).count() == SHOWN_FINDINGS {
            more += 1;
            continue;
        }
        shown.push(finding.cause);
        page.line("");
        page.line(headline(finding));
        page.line(format!("  Evidence: {}", evidence(finding)));
        let Remedy { advice, command } = Remedy::of(finding, addr);
        page.line(format!("  Remedy: {advice}{}", if command.is_some() { ':' } else { '.' }));
        command.iter().for_each(|command| page.line(format!("    {command}")));
    }
    page.line("");
    if more > 0 {
        page.line(format!("There are {more} lesser findings of the same kinds: see --json."));
    }
    skew.notes.iter().chain(&summary(skew, addr)).for_each(|line| page.line(line));
    page
}

/// With a mark at the mean.
fn bar(ratio: f64) -> String {
    let (len, mean) = (((ratio * BAR.0).round() as usize).min(BAR.1), BAR.0 as usize);
    let (below, above) = ("#".repeat(len.min(mean)), "#".repeat(len.saturating_sub(mean)));
    format!("{ratio:.2}x {below:.<mean$}|{above}")
}

fn headline(Finding { cause, node, row, .. }: &Finding) -> String {
    let title = match cause {
        Cause::UnevenSlots => "Uneven slots",
        Cause::BigKey => "Big key",
        Cause::HeavyTag => "Heavy hash tag",
        Cause::HotReads => "Hot key, with reads",
        Cause::HotWrites => "Hot key, with writes",
    };
    let Some(Row { name, slot, .. }) = row.as_ref().filter(|_| *cause != Cause::UnevenSlots) else {
        return format!("{title} on {node}");
    };
    let (shown, rest) = name.split_at(name.len().min(SHOWN_NAME_BYTES));
    let dots = if rest.is_empty() { "" } else { "..." };
    format!("{title}: \"{}\"{dots} in slot {slot} on {node}", shown.escape_ascii())
}

fn evidence(Finding { cause, dimension, share, row, beyond_moves, .. }: &Finding) -> String {
    let what = dimension.name();
    let facts = match row {
        None => format!(
            "it has {share:.2} times the mean {what}, which no big key, hot key or heavy tag explains."
        ),
        Some(row) if *cause == Cause::UnevenSlots => {
            format!("it has {share:.2} times the mean {what}, above all in slot {}.", row.slot)
        }
        Some(row) => {
            let (count, size) = (|it| HumanCount(row[it]), |it| HumanBytes(row[it]));
            let figures = match (cause, row.type_name.as_deref()) {
                (Cause::BigKey, Some("string") | None) => {
                    format!("a string of {}", size(Measure::Bytes))
                }
                (Cause::BigKey, Some(kind)) => {
                    format!(
                        "a {kind} of {} with {} elements",
                        size(Measure::Bytes),
                        count(Measure::Elements)
                    )
                }
                (Cause::HeavyTag, _) => format!(
                    "{} keys with {} and {} requests a second",
                    count(Measure::Keys),
                    size(Measure::Bytes),
                    count(Measure::Requests),
                ),
                _ => format!(
                    "{} reads, {} writes, {} and {:.1} ms of CPU a second",
                    count(Measure::Reads),
                    count(Measure::Writes),
                    size(Measure::Traffic),
                    row[Measure::Cpu] as f64 / 1000.0,
                ),
            };
            format!("{figures}, which is {:.0}% of a node's mean {what}.", share * 100.0)
        }
    };
    let limit = " No slot move can level this: one slot alone is more than a node's share.";
    facts + if *beyond_moves { limit } else { "" }
}

fn summary(skew: &Skew, addr: &str) -> Vec<String> {
    let missing = skew
        .unreachable
        .iter()
        .map(|it| format!("{it} is unreachable, so this report is incomplete."));
    let outlook = skew.outlook.iter().filter(|it| !skew.findings.is_empty() && it.before > NOTABLE);
    let outlook = outlook.map(|Outlook { dimension, before, after }| {
        let fullest =
            format!("The fullest node has {before:.2} times its share of the {}", dimension.name());
        match before - after > (NOTABLE - 1.0) / 2.0 {
            true => format!(
                "{fullest}, and would have {after:.2} times after: evenkeel rebalance {addr} --by {}{}", dimension.name(), access_options()),
            false => format!("{fullest}, and no slot move can help."),
        }
    });
    let mut lines: Vec<_> = missing.chain(outlook).collect();
    if lines.is_empty() && skew.findings.is_empty() {
        lines.push("Nothing is wrong: the nodes are level, and no key or tag stands out.".into());
    }
    lines
}

fn finding_json(finding: &Finding, addr: &str) -> Value {
    let (mut json, remedy) = (json!(finding), Remedy::of(finding, addr));
    (json["evidence"], json["remedy"]) = (json!(evidence(finding)), json!(remedy.in_one_line()));
    json["command"] = json!(remedy.command);
    let subject = match finding.cause {
        Cause::BigKey => Subject::BigKeys,
        Cause::HeavyTag => Subject::Tags,
        Cause::HotReads | Cause::HotWrites => Subject::HotKeys,
        Cause::UnevenSlots => Subject::Slots,
    };
    finding.row.iter().for_each(|row| json["slot"] = json!(row.slot.index()));
    if let Some((row, field)) = finding.row.as_ref().zip(subject.name_field()) {
        json[field] = json!(String::from_utf8_lossy(&row.name));
        if str::from_utf8(&row.name).is_err() {
            json[format!("{field}_hex")] =
                json!(row.name.iter().map(|it| format!("{it:02x}")).collect::<String>());
        }
        row.type_name.iter().for_each(|kind| json["type"] = json!(kind));
        for &(field, measure) in subject.fields().iter().filter(|(_, it)| row.has(*it)) {
            json[field] = json!(row[measure]);
        }
    }
    json
}
