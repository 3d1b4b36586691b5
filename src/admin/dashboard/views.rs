//! The JSON of the routes that change nothing, made from a snapshot.

use std::cmp::Reverse;
use std::time::Duration;

use serde_json::{Value, json};

use super::key_names::{named_row, put_name};
use super::probe::{PROBE_TIMEOUT, SUBJECTS};
use super::snapshot::Snapshot;
use crate::admin::render::{self, Remedy, by_shard, finding_json, headline, node_json};
use crate::admin::skew::{Finding, Skew, node_shares};
use crate::admin::topology::{NodeInfo, Problem};
use crate::skew::{Row, Subject};
use crate::slot::{Slot, SlotSet};

/// The age at which a snapshot is stale. It is longer than the last reading of a silent node is
/// kept.
const STALE: Duration = PROBE_TIMEOUT.saturating_add(Duration::from_secs(3));
const SHOWN_ROWS: usize = 50;

/// Returns the reply of `/api/cluster`.
pub fn cluster(snapshot: &Snapshot) -> Value {
    let Snapshot { topology, readings, weights, .. } = snapshot;
    let node_shares = node_shares(&weights.layout, &weights.primaries);
    let describe = |node: &NodeInfo| {
        let mut json = node_json(node);
        let share = json!(node_shares.iter().find(|it| it.node == node.peer));
        for field in ["bytes", "load", "bytes_ratio", "load_ratio"] {
            json[field] = share[field].clone();
        }
        json["error"] = json!(node.report().err().map(|it| it.to_string()));
        json["requests"] =
            json!(readings.get(node.id()).and_then(|it| Some(it.metrics.as_ref()?.requests)));
        json
    };
    let mut moving = Vec::new();
    for (node, report) in topology.reports() {
        moving.extend(report.migrations.iter().flatten().map(|migration| {
            let moved_bytes = migration.progress.map(|progress| progress.moved);
            let total_bytes = migration.progress.map(|progress| progress.total);
            json!({
                "source": node.peer, "target": topology.peer(&migration.target), "slots": migration.slots,
                "state": migration.state, "moved_bytes": moved_bytes, "total_bytes": total_bytes,
            })
        }));
    }
    let all = |field| topology.nodes.iter().filter_map(move |it| it.info(field));
    let auto = all("rebalance_auto").reduce(|one, other| if one == other { one } else { "mixed" });
    let problems = topology.problems();
    let error = if readings.is_empty() { Some("no node answers") } else { None };
    json!({
        "age_ms": snapshot.at.elapsed().as_millis(),
        "stale": snapshot.at.elapsed() > STALE || error.is_some(),
        "error": error,
        "health": health(snapshot, &problems),
        "problems": problems,
        "auto": auto,
        "auto_decision": all("rebalance_decision").find(|it| !it.is_empty()),
        "nodes": by_shard(topology).into_iter().map(describe).collect::<Vec<_>>(),
        "moving": moving,
    })
}

fn health(snapshot: &Snapshot, problems: &[Problem]) -> &'static str {
    let serving = snapshot.topology.primaries().filter(|it| it.info("cluster_state") == Some("ok"));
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
pub fn slots(snapshot: &Snapshot) -> Value {
    let primaries: Vec<_> = snapshot.topology.primaries().collect();
    let mut owner = vec![-1; Slot::COUNT];
    let mut by_claim: Vec<_> = primaries.iter().zip(0..).collect();
    // When a slot has just moved, two readings may claim it, and the greater epoch is the later.
    by_claim.sort_by_key(|(node, _)| node.row.epoch);
    for (node, index) in by_claim {
        for slot in node.slots.iter() {
            owner[slot.index()] = index;
        }
    }
    let (bytes, load): (Vec<_>, Vec<_>) = Slot::all().map(|it| weight(snapshot, it)).unzip();
    json!({
        "age_ms": snapshot.at.elapsed().as_millis(),
        "nodes": primaries.iter().map(|it| &it.peer).collect::<Vec<_>>(),
        "owner": owner, "bytes": bytes, "load": load,
    })
}

/// Returns a slot's bytes and its load.
pub fn weight(snapshot: &Snapshot, slot: Slot) -> (u64, f64) {
    let holding = snapshot.weights.layout.owned_slots.get(slot.index());
    holding.map_or((0, 0.0), |it| (it.bytes, (it.load * 100.0).round() / 100.0))
}

/// Returns the reply of `/api/skew`.
pub fn skew(snapshot: &Snapshot, skew: &Skew) -> Value {
    let lists = || snapshot.primaries().filter_map(|(node, it)| Some((node, it.lists.as_ref()?)));
    let oldest = lists().map(|(_, it)| it.at).fold(snapshot.at, Ord::min);
    let mut json = json!({
        "age_ms": oldest.elapsed().as_millis(),
        "findings": skew.findings.iter().map(|it| finding(it, snapshot)).collect::<Vec<_>>(),
        "outlook": skew.outlook,
        "unreachable": skew.unreachable,
        "notes": skew.notes,
        "summary": render::summary(skew, &snapshot.seed, &snapshot.topology.access),
    });
    for subject in SUBJECTS {
        let now = snapshot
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
fn heaviest(subject: Subject, mut rows: Vec<(&NodeInfo, &Row, Option<u64>)>) -> Value {
    let (_, main_measure) = subject.fields()[0];
    rows.sort_by_key(|(_, row, _)| Reverse(row[main_measure]));
    let describe = |(node, row, time): (&NodeInfo, &Row, Option<u64>)| {
        let mut json = named_row(subject, row);
        json["node"] = json!(node.peer);
        if let Some(time) = time {
            json["time"] = json!(time);
        }
        json
    };
    rows.into_iter().take(SHOWN_ROWS).map(describe).collect()
}

fn finding(finding: &Finding, snapshot: &Snapshot) -> Value {
    let Snapshot { seed, topology, .. } = snapshot;
    let mut json = finding_json(finding, seed, &topology.access);
    json["headline"] = json!(headline(finding));
    json["advice"] = json!(Remedy::of(finding, seed, &topology.access).advice);
    if let Some(row) = &finding.row
        && let Some(field) = finding.subject().name_field()
    {
        put_name(&mut json, field, &row.name);
    }
    json
}
