//! The JSON of the routes that change nothing, made from a snapshot.

use std::cmp::Reverse;
use std::time::Duration;

use serde_json::{Value, json};

use super::names::{named_row, put_name};
use super::picture::Picture;
use super::probe::{PATIENCE, SUBJECTS};
use crate::admin::skew::{Finding, Skew, standings};
use crate::admin::survey::{Node, Problem};
use crate::admin::wording::{self, Remedy, by_shard, finding_json, headline, node_json};
use crate::skew::{Row, Subject};
use crate::slot::{Slot, SlotSet};

/// The age at which a snapshot is stale. It is longer than the last reading of a silent node is
/// kept.
const STALE: Duration = PATIENCE.saturating_add(Duration::from_secs(3));
const SHOWN_ROWS: usize = 50;

/// Returns the reply of `/api/cluster`.
pub fn cluster(picture: &Picture) -> Value {
    let Picture { survey, readings, weighing, .. } = picture;
    let standings = standings(&weighing.layout, &weighing.primaries);
    let describe = |node: &Node| {
        let mut json = node_json(node);
        let standing = json!(standings.iter().find(|it| it.node == node.peer));
        for field in ["bytes", "load", "bytes_ratio", "load_ratio"] {
            json[field] = standing[field].clone();
        }
        json["error"] = json!(node.report().err().map(|it| it.to_string()));
        json["requests"] =
            json!(readings.get(node.id()).and_then(|it| Some(it.pulse.as_ref()?.requests)));
        json
    };
    let mut moving = Vec::new();
    for (node, report) in survey.reports() {
        moving.extend(report.jobs.iter().flatten().map(|job| {
            let moved_bytes = job.progress.map(|progress| progress.moved);
            let total_bytes = job.progress.map(|progress| progress.total);
            json!({
                "source": node.peer, "target": survey.peer(&job.target), "slots": job.slots,
                "state": job.state, "moved_bytes": moved_bytes, "total_bytes": total_bytes,
            })
        }));
    }
    let all = |field| survey.nodes.iter().filter_map(move |it| it.info(field));
    let auto = all("rebalance_auto").reduce(|one, other| if one == other { one } else { "mixed" });
    let problems = survey.problems();
    let error = if readings.is_empty() { Some("no node answers") } else { None };
    json!({
        "age_ms": picture.at.elapsed().as_millis(),
        "stale": picture.at.elapsed() > STALE || error.is_some(),
        "error": error,
        "health": health(picture, &problems),
        "problems": problems,
        "auto": auto,
        "auto_decision": all("rebalance_decision").find(|it| !it.is_empty()),
        "nodes": by_shard(survey).into_iter().map(describe).collect::<Vec<_>>(),
        "moving": moving,
    })
}

fn health(picture: &Picture, problems: &[Problem]) -> &'static str {
    let serving = picture.survey.primaries().filter(|it| it.info("cluster_state") == Some("ok"));
    let served = serving.flat_map(|it| it.slots.iter()).collect::<SlotSet>();
    if served.len() < Slot::COUNT {
        "down"
    } else if problems.is_empty() {
        "ok"
    } else {
        "degraded"
    }
}

/// Returns the reply of `/api/slots`: each slot's owner, bytes and load.
pub fn slots(picture: &Picture) -> Value {
    let primaries: Vec<_> = picture.survey.primaries().collect();
    let mut owner = vec![-1; Slot::COUNT];
    let mut by_claim: Vec<_> = primaries.iter().zip(0..).collect();
    // When a slot has just moved, two readings may claim it, and the greater epoch is the later.
    by_claim.sort_by_key(|(node, _)| node.row.epoch);
    for (node, index) in by_claim {
        for slot in node.slots.iter() {
            owner[slot.index()] = index;
        }
    }
    let (bytes, load): (Vec<_>, Vec<_>) = Slot::all().map(|it| weight(picture, it)).unzip();
    json!({
        "age_ms": picture.at.elapsed().as_millis(),
        "nodes": primaries.iter().map(|it| &it.peer).collect::<Vec<_>>(),
        "owner": owner, "bytes": bytes, "load": load,
    })
}

/// Returns a slot's bytes and its load.
pub fn weight(picture: &Picture, slot: Slot) -> (u64, f64) {
    let holding = picture.weighing.layout.holdings.get(slot.index());
    holding.map_or((0, 0.0), |it| (it.bytes, (it.load * 100.0).round() / 100.0))
}

/// Returns the reply of `/api/skew`.
pub fn skew(picture: &Picture, skew: &Skew) -> Value {
    let lists = || picture.primaries().filter_map(|(node, it)| Some((node, it.lists.as_ref()?)));
    let oldest = lists().map(|(_, it)| it.at).fold(picture.at, Ord::min);
    let mut json = json!({
        "age_ms": oldest.elapsed().as_millis(),
        "findings": skew.findings.iter().map(|it| finding(it, picture)).collect::<Vec<_>>(),
        "outlook": skew.outlook,
        "unreachable": skew.unreachable,
        "notes": skew.notes,
        "summary": wording::summary(skew, &picture.seed, &picture.survey.access),
    });
    for subject in SUBJECTS {
        let now = picture
            .primaries()
            .flat_map(|(node, it)| it.rows(subject).iter().map(move |row| (node, row, None)));
        let past = lists().flat_map(|(node, it)| {
            let peaks = it.history.iter().filter(|peak| peak.subject == subject);
            peaks.map(move |peak| (node, &peak.row, Some(peak.unix_time)))
        });
        json[list_name(subject)] = heaviest(subject, now.collect());
        json["history"][list_name(subject)] = heaviest(subject, past.collect());
    }
    json
}

/// Returns the JSON field that holds a list.
pub fn list_name(subject: Subject) -> &'static str {
    match subject {
        Subject::HotKeys => "hot_keys",
        Subject::BigKeys => "big_keys",
        Subject::Tags => "tags",
        Subject::Slots => "slots",
    }
}

/// Returns the heaviest rows of all nodes. Each comes with its node and, if it is a past peak, its
/// time.
fn heaviest(subject: Subject, mut rows: Vec<(&Node, &Row, Option<u64>)>) -> Value {
    let (_, main_measure) = subject.fields()[0];
    rows.sort_by_key(|(_, row, _)| Reverse(row[main_measure]));
    let describe = |(node, row, time): (&Node, &Row, Option<u64>)| {
        let mut json = named_row(subject, row);
        json["node"] = json!(node.peer);
        if let Some(time) = time {
            json["time"] = json!(time);
        }
        json
    };
    rows.into_iter().take(SHOWN_ROWS).map(describe).collect()
}

fn finding(finding: &Finding, picture: &Picture) -> Value {
    let Picture { seed, survey, .. } = picture;
    let mut json = finding_json(finding, seed, &survey.access);
    json["headline"] = json!(headline(finding));
    json["advice"] = json!(Remedy::of(finding, seed, &survey.access).advice);
    if let Some(row) = &finding.row
        && let Some(field) = finding.subject().name_field()
    {
        put_name(&mut json, field, &row.name);
    }
    json
}
