//! `evenkeel status` and `evenkeel check`, which change nothing.

use indicatif::{HumanBytes, HumanCount};
use serde_json::json;

use super::progress::Progress;
use super::terminal::print_json;
use super::{Outcome, conclude};
use crate::admin::Result;
use crate::admin::access::Access;
use crate::admin::change::ProgressUnit;
use crate::admin::render::{TextPage, by_shard, node_json, role, state};
use crate::admin::slots::{describe_slots, format_slots_briefly};
use crate::admin::topology::{NodeInfo, Problem, SlotMove, Topology};

#[derive(clap::Args)]
pub struct Options {
    /// Any node of the cluster, as HOST:PORT
    addr: String,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(super) async fn run_status(options: Options, access: &Access) -> Outcome {
    conclude(status(&options, access).await, options.json)
}

pub(super) async fn run_check(options: Options, access: &Access) -> Outcome {
    conclude(check(&options, access).await, options.json)
}

async fn status(options: &Options, access: &Access) -> Result<Outcome> {
    let topology = Topology::fetch(access, &options.addr).await?;
    let nodes = by_shard(&topology);
    let moves = topology.running_moves();
    let problems = topology.problems();
    let outcome = outcome_of(&problems);
    if options.json {
        let nodes: Vec<_> = nodes.into_iter().map(node_json).collect();
        print_json(&json!({
            "outcome": outcome, "error": null, "nodes": nodes, "moving": moves, "problems": problems,
        }));
        return Ok(outcome);
    }
    let mut page = TextPage::default();
    let headings =
        ["NODE", "ID", "ROLE", "STATE", "SERVER", ">KEYS", ">MEMORY", ">SLOTS", "RANGES"];
    page.table(headings, nodes.into_iter().map(node_row));
    page.line("");
    for SlotMove { source, target, slots } in &moves {
        page.line(format!("{source} is moving {} to {target}.", describe_slots(slots)));
    }
    for problem in &problems {
        page.line(format!("Problem: {}", problem.message));
    }
    if problems.is_empty() {
        page.line("Every slot has one owner, and all nodes agree.");
    } else {
        page.line(format!("For what to do, run: evenkeel check {}", topology.seed_args));
    }
    page.print();
    Ok(outcome)
}

async fn check(options: &Options, access: &Access) -> Result<Outcome> {
    let topology = Topology::fetch(access, &options.addr).await?;
    let mut problems = topology.problems();
    let progress = Progress::new();
    problems.extend(topology.missing_passwords().await?);
    progress.step("Looking for keys in slots that their node does not own");
    for (node, done) in topology.nodes.iter().zip(1..) {
        match topology.stray_keys(node).await {
            Ok(problem) => problems.extend(problem),
            Err(error) => {
                progress.finish();
                return Err(error);
            }
        }
        progress.advance(done, topology.nodes.len() as u64, ProgressUnit::Nodes);
    }
    progress.finish();
    let outcome = outcome_of(&problems);
    if options.json {
        print_json(&json!({ "outcome": outcome, "error": null, "problems": problems }));
        return Ok(outcome);
    }
    let mut page = TextPage::default();
    for Problem { message, remedy, .. } in &problems {
        page.line(format!("Problem: {message}"));
        page.line(format!("  {remedy}"));
        page.line("");
    }
    page.line(match problems.len() {
        0 => "No problems: every slot has one owner, all nodes agree, and no key is astray.".into(),
        1 => "1 problem.".into(),
        count => format!("{count} problems."),
    });
    page.print();
    Ok(outcome)
}

fn outcome_of(problems: &[Problem]) -> Outcome {
    if problems.is_empty() { Outcome::Healthy } else { Outcome::Unhealthy }
}

fn node_row(node: &NodeInfo) -> [String; 9] {
    let report = node.report.as_ref().ok();
    let is_replica = node.row.is_replica;
    [
        format!("{}{}", if is_replica { "  " } else { "" }, node.peer),
        node.id().chars().take(8).collect(),
        role(node).into(),
        state(node).into(),
        report.map(|it| it.server.to_string()).unwrap_or_default(),
        report.map(|it| HumanCount(it.keys).to_string()).unwrap_or_default(),
        node.number("used_memory").map(|it| HumanBytes(it).to_string()).unwrap_or_default(),
        if is_replica { String::new() } else { node.slots.len().to_string() },
        format_slots_briefly(&node.slots),
    ]
}
