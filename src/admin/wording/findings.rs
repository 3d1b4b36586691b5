//! The causes of skew in words and as JSON.

use indicatif::{HumanBytes, HumanCount};
use serde_json::{Value, json};

use super::Remedy;
use crate::admin::access::Access;
use crate::admin::skew::{Finding, Outlook, Skew};
use crate::skew::diagnosis::Cause;
use crate::skew::{Measure, Row, Subject};

const SHOWN_NAME_BYTES: usize = 100;
/// A ratio to the mean that is worth a word.
const NOTABLE: f64 = 1.1;

pub fn headline(Finding { cause, node, row, .. }: &Finding) -> String {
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

pub fn evidence(Finding { cause, dimension, share, row, beyond_moves, .. }: &Finding) -> String {
    let what = dimension.name();
    let facts = match row {
        None => format!(
            "it has {share:.2} times the mean {what}, and is above its share even without big keys, hot keys and heavy tags."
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

pub fn summary(skew: &Skew, addr: &str, access: &Access) -> Vec<String> {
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
                "{fullest}, and would have {after:.2} times after: evenkeel rebalance {addr} --by {}{}", dimension.name(), access.shell_options()),
            false => format!("{fullest}, and no slot move can help."),
        }
    });
    let mut lines: Vec<_> = missing.chain(outlook).collect();
    if lines.is_empty() && skew.findings.is_empty() {
        lines.push("Nothing is wrong: the nodes are level, and no key or tag stands out.".into());
    }
    lines
}

pub fn finding_json(finding: &Finding, addr: &str, access: &Access) -> Value {
    let (mut json, remedy) = (json!(finding), Remedy::of(finding, addr, access));
    (json["evidence"], json["remedy"]) = (json!(evidence(finding)), json!(remedy.in_one_line()));
    json["command"] = json!(remedy.command);
    if let Some(Value::Object(row)) = finding.row.as_ref().map(|it| row_json(finding.subject(), it))
    {
        row.into_iter().for_each(|(field, value)| json[field] = value);
    }
    json
}

pub fn row_json(subject: Subject, row: &Row) -> Value {
    let mut json = json!({ "slot": row.slot.index() });
    if let Some(field) = subject.name_field() {
        json[field] = json!(String::from_utf8_lossy(&row.name));
        if str::from_utf8(&row.name).is_err() {
            json[format!("{field}_hex")] = json!(hex(&row.name));
        }
        row.type_name.iter().for_each(|kind| json["type"] = json!(kind));
        for &(field, measure) in subject.fields().iter().filter(|(_, it)| row.has(*it)) {
            json[field] = json!(row[measure]);
        }
    }
    json
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|it| format!("{it:02x}")).collect()
}
