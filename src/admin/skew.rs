//! A whole cluster's skew: each primary's weight, the causes, and what a rebalance could do.

use bytes::Bytes;
use serde::Serialize;

use super::client::Reply;
use super::survey::{Node, Peer, Survey};
use super::weighing::Weighing;
use super::{Error, Result, fail};
use crate::config::{Goal, Settings};
use crate::skew::diagnosis::{self, Cause, Suspects, diagnose};
use crate::skew::plan::{Dimension, Layout, plan};
use crate::skew::{Measure, Row, Subject};
use crate::slot::Slot;

/// From each node, by each measure.
const SUSPECTS: &str = "200";
/// That `evenkeel split` makes.
const MOST_PARTS: u64 = 1024;

#[derive(Serialize)]
pub struct Skew {
    pub nodes: Vec<Standing>,
    pub unreachable: Vec<Peer>,
    pub findings: Vec<Finding>,
    /// None while a node is unreachable.
    pub outlook: Vec<Outlook>,
    pub notes: Vec<String>,
}

/// A ratio is to the mean of the primaries, and 0 if that is.
#[derive(Serialize)]
pub struct Standing {
    pub node: Peer,
    pub slots: usize,
    pub bytes: u64,
    pub load: u64,
    pub bytes_ratio: f64,
    pub load_ratio: f64,
}

#[derive(Serialize)]
pub struct Finding {
    pub cause: Cause,
    pub node: Peer,
    pub dimension: Dimension,
    /// What it weighs, over the mean of the primaries.
    pub share: f64,
    pub beyond_moves: bool,
    #[serde(skip)]
    pub row: Option<Row>,
    /// How many to split it into, if it is a big key.
    #[serde(skip)]
    pub parts: u64,
}

/// The fullest node's ratio to its share, now and after a rebalance by that dimension.
#[derive(Serialize)]
pub struct Outlook {
    pub dimension: Dimension,
    pub before: f64,
    pub after: f64,
}

impl Skew {
    pub async fn examine(seed: &str, step: impl Fn(&str)) -> Result<Skew> {
        let survey = Survey::take(seed).await?;
        let Weighing { layout, primaries, mut notes } =
            Weighing::take(&survey, Goal::Both, 0, step).await?;
        let (mut suspects, mut limits) = (Suspects::default(), None);
        let is_ours = |node: &&Node| node.report().is_ok_and(|it| it.server.is_evenkeel());
        for node in survey.primaries().filter(is_ours) {
            let settings = interrogate(node, &mut suspects).await?;
            limits.get_or_insert(settings);
            if let Some(decision) = node.info("rebalance_decision").filter(|it| !it.is_empty()) {
                notes.push(format!("{} coordinates the automatic mode: {decision}.", node.peer));
            }
        }

        let unreachable: Vec<_> =
            survey.nodes.iter().filter(|it| !it.is_reachable()).map(|it| it.peer.clone()).collect();
        let limits = limits.unwrap_or_default();
        let mut findings = diagnose(&layout, &suspects, &limits);
        // The slots of a node that is missing are counted as another's.
        findings.retain(|it| unreachable.is_empty() || it.dimension != Dimension::Slots);
        let describe = |it: diagnosis::Finding| Finding {
            cause: it.cause,
            node: primaries[it.node].clone(),
            dimension: it.dimension,
            share: it.share,
            beyond_moves: it.is_beyond_moves,
            parts: it.row.as_ref().map_or(0, |row| parts_for(row, &limits, primaries.len())),
            row: it.row,
        };
        let mut nodes = standings(&layout, &primaries);
        nodes
            .iter_mut()
            .for_each(|it| it.slots = survey.node(&it.node.id).map_or(0, |node| node.slots.len()));
        Ok(Skew {
            nodes,
            findings: findings.into_iter().map(describe).collect(),
            outlook: if unreachable.is_empty() { outlook(&layout) } else { Vec::new() },
            unreachable,
            notes,
        })
    }
}

/// Enough that each is half as big as a big key, and as many for each primary.
fn parts_for(key: &Row, limits: &Settings, primaries: usize) -> u64 {
    let by = |measure, limit: usize| key[measure].div_ceil((limit as u64 / 2).max(1));
    let least = by(Measure::Bytes, limits.skew_big_key_bytes)
        .max(by(Measure::Elements, limits.skew_big_key_elements));
    least.next_multiple_of(primaries.max(1) as u64).clamp(2, MOST_PARTS)
}

pub fn standings(layout: &Layout, primaries: &[Peer]) -> Vec<Standing> {
    let [slots, bytes, load] =
        [Dimension::Slots, Dimension::Memory, Dimension::Load].map(|it| layout.totals(it));
    let [mean_bytes, mean_load] =
        [Dimension::Memory, Dimension::Load].map(|it| layout.mean(it).max(f64::MIN_POSITIVE));
    let standing = |(at, node): (usize, &Peer)| Standing {
        node: node.clone(),
        slots: slots[at] as usize,
        bytes: bytes[at] as u64,
        load: load[at].round() as u64,
        bytes_ratio: bytes[at] / mean_bytes,
        load_ratio: load[at] / mean_load,
    };
    primaries.iter().enumerate().map(standing).collect()
}

fn outlook(layout: &Layout) -> Vec<Outlook> {
    let compare = |dimension| Outlook {
        dimension,
        before: layout.peak(dimension),
        after: best_peak(layout, dimension),
    };
    layout.dimensions(Goal::Both).into_iter().map(compare).collect()
}

/// After a rebalance by that alone.
pub fn best_peak(layout: &Layout, dimension: Dimension) -> f64 {
    let goal = match dimension {
        Dimension::Load => Goal::Load,
        Dimension::Memory => Goal::Memory,
        Dimension::Slots => Goal::Slots,
    };
    layout.after(&plan(layout, goal, u64::MAX)).peak(dimension)
}

/// Adds a node's suspects, and returns its thresholds.
async fn interrogate(node: &Node, suspects: &mut Suspects) -> Result<Settings> {
    let mut client = node.peer.connect().await?;
    let words: Vec<_> =
        client.call(&["CONFIG", "GET", "skew-*"]).await?.items().iter().map(Reply::bytes).collect();
    let known = |[name, _]: &&[Bytes; 2]| Settings::knows(name);
    let pairs: Vec<_> = words
        .as_chunks()
        .0
        .iter()
        .filter(known)
        .map(|[name, value]| (&name[..], &value[..]))
        .collect();
    let settings = Settings::default()
        .with_changes(&pairs, false)
        .map_err(|it| Error::Failed(it.to_string()))?;
    if !settings.skew_tracking {
        return Ok(settings);
    }
    for (subject, orders, rows) in [
        (Subject::BigKeys, &["bytes", "elements"][..], &mut suspects.big_keys),
        (Subject::HotKeys, &["load"], &mut suspects.hot_keys),
        (Subject::Tags, &["bytes", "load"], &mut suspects.tags),
    ] {
        let mut own: Vec<Row> = Vec::new();
        for by in orders {
            for map in client
                .call(&["SKEW", subject.command(), "BY", by, "COUNT", SUSPECTS])
                .await?
                .items()
            {
                let Some(row) = read_row(subject, &map) else {
                    fail!("cannot read SKEW of {}", node.peer)
                };
                if !own.iter().any(|other| other.is_about_the_same(&row)) {
                    own.push(row);
                }
            }
        }
        rows.extend(own);
    }
    Ok(settings)
}

fn read_row(subject: Subject, map: &Reply) -> Option<Row> {
    let mut row =
        Row::new(&map.get(subject.name_field()?).bytes(), Slot::new(map.get("slot").number()?)?);
    row.type_name = (subject == Subject::BigKeys).then(|| map.get("type").text().into());
    for &(field, measure) in subject.fields() {
        row[measure] = map.get(field).number().or((measure == Measure::Elements).then_some(0))?;
    }
    Some(row)
}
