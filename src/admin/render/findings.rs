//! The causes of skew in words and as JSON.

use indicatif::{HumanBytes, HumanCount};
use serde_json::{Value, json};

use super::Remedy;
use crate::admin::access::Access;
use crate::admin::skew::{Finding, Outlook, Skew};
use crate::skew::diagnosis::Cause;
use crate::skew::{Measure, Row, Subject};
use crate::slot::Database;

const SHOWN_NAME_BYTES: usize = 100;
/// The ratio to the mean above which the summary mentions the fullest node.
const NOTABLE: f64 = 1.1;

/// Returns the line that names a finding's cause, key and node.
pub fn headline(Finding { cause, node, row, .. }: &Finding) -> String {
    let title = match cause {
        Cause::UnevenSlots => "Uneven slots",
        Cause::BigKey => "Big key",
        Cause::HeavyTag => "Heavy hash tag",
        Cause::HotReads => "Hot key, with reads",
        Cause::HotWrites => "Hot key, with writes",
    };
    let Row { name, slot, database, .. } = match row {
        Some(row) if *cause != Cause::UnevenSlots => row,
        _ => return format!("{title} on {node}"),
    };
    let (shown, rest) = name.split_at(name.len().min(SHOWN_NAME_BYTES));
    let dots = if rest.is_empty() { "" } else { "..." };
    let mut place = format!("slot {slot}");
    if *database != Database::ZERO {
        place += &format!(" of database {database}");
    }
    format!("{title}: \"{}\"{dots} in {place} on {node}", shown.escape_ascii())
}

/// Returns the figures behind a finding, as a sentence.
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
            let count = |measure| HumanCount(row[measure]);
            let size = |measure| HumanBytes(row[measure]);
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

/// Returns the report's closing lines: what is missing from it, and what a rebalance would achieve.
pub fn summary(skew: &Skew, addr: &str, access: &Access) -> Vec<String> {
    let mut lines = Vec::new();
    for node in &skew.unreachable {
        lines.push(format!("{node} is unreachable, so this report is incomplete."));
    }
    for &Outlook { dimension, before, after } in &skew.outlook {
        let is_notable = !skew.findings.is_empty() && before > NOTABLE;
        if !is_notable {
            continue;
        }
        let name = dimension.name();
        let fullest = format!("The fullest node has {before:.2} times its share of the {name}");
        if before - after > (NOTABLE - 1.0) / 2.0 {
            let command =
                format!("evenkeel rebalance {addr} --by {name}{}", access.shell_options());
            lines.push(format!("{fullest}, and would have {after:.2} times after: {command}"));
        } else {
            lines.push(format!("{fullest}, and no slot move can help."));
        }
    }
    if lines.is_empty() && skew.findings.is_empty() {
        lines.push("Nothing is wrong: the nodes are level, and no key or tag stands out.".into());
    }
    lines
}

pub fn finding_json(finding: &Finding, addr: &str, access: &Access) -> Value {
    let remedy = Remedy::of(finding, addr, access);
    let mut json = json!(finding);
    json["evidence"] = json!(evidence(finding));
    json["remedy"] = json!(remedy.in_one_line());
    json["command"] = json!(remedy.command);
    if let Some(row) = &finding.row
        && let Value::Object(fields) = row_json(finding.subject(), row)
    {
        for (field, value) in fields {
            json[field] = value;
        }
    }
    json
}

/// Returns a key, tag or slot with its figures. A name that is not UTF-8 is also given in hex.
pub fn row_json(subject: Subject, row: &Row) -> Value {
    let mut json = json!({ "slot": row.slot.index() });
    if let Some(field) = subject.name_field() {
        json[field] = json!(String::from_utf8_lossy(&row.name));
        if str::from_utf8(&row.name).is_err() {
            json[format!("{field}_hex")] = json!(hex(&row.name));
        }
        if row.database != Database::ZERO {
            json["db"] = json!(row.database.index());
        }
        if let Some(type_name) = &row.type_name {
            json["type"] = json!(type_name);
        }
        for &(field, measure) in subject.fields().iter().filter(|(_, it)| row.has(*it)) {
            json[field] = json!(row[measure]);
        }
    }
    json
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|it| format!("{it:02x}")).collect()
}
