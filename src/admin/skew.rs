//! A whole cluster's skew: each primary's weight, the causes, and what a rebalance could do.

use bytes::Bytes;
use serde::Serialize;

use super::access::Access;
use super::connection::Connection;
use super::topology::{NodeInfo, Peer, Topology};
use super::weights::ClusterWeights;
use super::{Error, Result, fail};
use crate::config::{Goal, Settings};
use crate::net::RespValue;
use crate::skew::diagnosis::{self, Cause, TopRows, diagnose};
use crate::skew::plan::{Dimension, Layout, plan};
use crate::skew::{Measure, Row, Subject};
use crate::slot::{Database, Slot};

/// How many keys and tags are fetched from each node, by each measure.
const ROWS_PER_NODE: usize = 200;
/// The most parts that `evenkeel split` makes.
const MAX_PARTS: u64 = 1024;

/// The report of `evenkeel skew`.
#[derive(Serialize)]
pub struct Skew {
    pub nodes: Vec<NodeShare>,
    pub unreachable: Vec<Peer>,
    pub findings: Vec<Finding>,
    /// What a rebalance would achieve. It is empty while a node is unreachable.
    pub outlook: Vec<Outlook>,
    pub notes: Vec<String>,
}

/// One primary's slots, bytes and load. Each ratio is to the mean of the primaries, or 0 if that
/// mean is 0.
#[derive(Serialize)]
pub struct NodeShare {
    pub node: Peer,
    pub slots: usize,
    pub bytes: u64,
    pub load: u64,
    pub bytes_ratio: f64,
    pub load_ratio: f64,
}

/// One cause of skew on one node.
#[derive(Serialize)]
pub struct Finding {
    pub cause: Cause,
    pub node: Peer,
    pub dimension: Dimension,
    /// Its bytes or load, divided by the mean of the primaries.
    pub share: f64,
    /// Whether its slot alone is more than a node's share, so that no slot move can level it.
    pub beyond_moves: bool,
    /// The key, tag or slot that it is about, if any.
    #[serde(skip)]
    pub row: Option<Row>,
    /// How many parts to split it into, if it is a big key.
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
    /// Reads the cluster and diagnoses it. `step` is told of each step that takes a while.
    pub async fn fetch(access: &Access, seed: &str, step: impl Fn(&str)) -> Result<Skew> {
        let topology = Topology::fetch(access, seed).await?;
        let weights = ClusterWeights::fetch(&topology, Goal::Both, 0, step).await?;
        let mut suspects = TopRows::default();
        let mut limits = None;
        for node in topology.primaries().filter(|node| node.is_evenkeel()) {
            let settings = collect_suspects(access, node, &mut suspects).await?;
            limits.get_or_insert(settings);
        }
        Ok(Skew::from_readings(&topology, &weights, &suspects, &limits.unwrap_or_default()))
    }

    /// Diagnoses a cluster from what has been read. `limits` has the `skew-*` thresholds.
    pub fn from_readings(
        topology: &Topology,
        weights: &ClusterWeights,
        suspects: &TopRows,
        limits: &Settings,
    ) -> Skew {
        let ClusterWeights { layout, primaries, .. } = weights;
        let mut notes = weights.notes.clone();
        for node in topology.primaries() {
            if let Some(decision) = node.info("rebalance_decision").filter(|it| !it.is_empty()) {
                notes.push(format!("{} coordinates the automatic mode: {decision}.", node.peer));
            }
        }

        let unreachable: Vec<_> = topology
            .nodes
            .iter()
            .filter(|it| !it.is_reachable())
            .map(|it| it.peer.clone())
            .collect();
        let is_whole = unreachable.is_empty() && primaries.len() == topology.primaries().count();
        let mut findings =
            if primaries.is_empty() { Vec::new() } else { diagnose(layout, suspects, limits) };
        // The slots of a node that is missing are counted as another's.
        findings.retain(|it| is_whole || it.dimension != Dimension::Slots);
        let describe = |it: diagnosis::Finding| Finding {
            cause: it.cause,
            node: primaries[it.node].clone(),
            dimension: it.dimension,
            share: it.share,
            beyond_moves: it.is_beyond_moves,
            parts: it.row.as_ref().map_or(0, |row| parts_for(row, limits, primaries.len())),
            row: it.row,
        };
        let mut nodes = node_shares(layout, primaries);
        for share in &mut nodes {
            share.slots = topology.node(&share.node.id).map_or(0, |node| node.slots.len());
        }
        Skew {
            nodes,
            findings: findings.into_iter().map(describe).collect(),
            outlook: if is_whole && !primaries.is_empty() { outlook(layout) } else { Vec::new() },
            unreachable,
            notes,
        }
    }
}

impl Finding {
    /// Returns the kind of list that its row is from.
    pub fn subject(&self) -> Subject {
        match self.cause {
            Cause::BigKey => Subject::BigKeys,
            Cause::HeavyTag => Subject::Tags,
            Cause::HotReads | Cause::HotWrites => Subject::HotKeys,
            Cause::UnevenSlots => Subject::Slots,
        }
    }
}

/// Returns how many parts a big key needs for each to be half the size that counts as big. The
/// number is rounded up so that every primary gets as many.
fn parts_for(key: &Row, limits: &Settings, primaries: usize) -> u64 {
    let by = |measure, limit: usize| key[measure].div_ceil((limit as u64 / 2).max(1));
    let least = by(Measure::Bytes, limits.skew_big_key_bytes)
        .max(by(Measure::Elements, limits.skew_big_key_elements));
    least.next_multiple_of(primaries.max(1) as u64).clamp(2, MAX_PARTS)
}

/// Returns each primary's share of a layout.
pub fn node_shares(layout: &Layout, primaries: &[Peer]) -> Vec<NodeShare> {
    let slots = layout.totals(Dimension::Slots);
    let bytes = layout.totals(Dimension::Memory);
    let load = layout.totals(Dimension::Load);
    let mean_bytes = layout.mean(Dimension::Memory).max(f64::MIN_POSITIVE);
    let mean_load = layout.mean(Dimension::Load).max(f64::MIN_POSITIVE);
    let share = |(at, node): (usize, &Peer)| NodeShare {
        node: node.clone(),
        slots: slots[at] as usize,
        bytes: bytes[at] as u64,
        load: load[at].round() as u64,
        bytes_ratio: bytes[at] / mean_bytes,
        load_ratio: load[at] / mean_load,
    };
    primaries.iter().enumerate().map(share).collect()
}

fn outlook(layout: &Layout) -> Vec<Outlook> {
    let compare = |dimension| Outlook {
        dimension,
        before: layout.peak(dimension),
        after: best_peak(layout, dimension),
    };
    layout.dimensions(Goal::Both).into_iter().map(compare).collect()
}

/// Returns the fullest node's ratio to its share after a rebalance by this dimension alone.
pub fn best_peak(layout: &Layout, dimension: Dimension) -> f64 {
    let goal = match dimension {
        Dimension::Load => Goal::Load,
        Dimension::Memory => Goal::Memory,
        Dimension::Slots => Goal::Slots,
    };
    layout.after(&plan(layout, goal, u64::MAX)).peak(dimension)
}

/// Adds a node's big keys, hot keys and heavy tags to `suspects`, and returns its thresholds.
async fn collect_suspects(
    access: &Access,
    node: &NodeInfo,
    suspects: &mut TopRows,
) -> Result<Settings> {
    let mut connection = node.peer.connect(access).await?;
    let settings = thresholds(&mut connection).await?;
    if settings.skew_tracking {
        suspects
            .big_keys
            .extend(list(&mut connection, Subject::BigKeys, ROWS_PER_NODE, None).await?);
        suspects
            .hot_keys
            .extend(list(&mut connection, Subject::HotKeys, ROWS_PER_NODE, None).await?);
        suspects.tags.extend(list(&mut connection, Subject::Tags, ROWS_PER_NODE, None).await?);
    }
    Ok(settings)
}

/// Returns the default settings with the node's own `skew-*` values.
pub async fn thresholds(connection: &mut Connection) -> Result<Settings> {
    let request = ["CONFIG", "GET", "skew-*"];
    let reply = match connection.try_call(&request).await? {
        // Many config files disable CONFIG with `rename-command`.
        RespValue::Error(text) if text.starts_with("ERR unknown command") => {
            return Ok(Settings::default());
        }
        RespValue::Error(_) => connection.call(&request).await?,
        reply => reply,
    };
    let words: Vec<Bytes> = reply.items().iter().map(RespValue::bytes).collect();
    let mut pairs = Vec::new();
    for [name, value] in words.as_chunks().0 {
        if Settings::knows(name) {
            pairs.push((&name[..], &value[..]));
        }
    }
    Settings::default().with_changes(&pairs, false).map_err(|it| Error::Failed(it.to_string()))
}

/// Returns the `count` heaviest keys or tags by each measure that a diagnosis uses, on a whole node
/// or in one of its slots.
pub async fn list(
    connection: &mut Connection,
    subject: Subject,
    count: usize,
    slot: Option<Slot>,
) -> Result<Vec<Row>> {
    let orders: &[_] = match subject {
        Subject::BigKeys => &["bytes", "elements"],
        Subject::HotKeys => &["load"],
        Subject::Tags | Subject::Slots => &["bytes", "load"],
    };
    let count = count.to_string();
    let slot = slot.map(|slot| slot.to_string());
    let mut rows: Vec<Row> = Vec::new();
    for by in orders {
        let mut args = vec!["SKEW", subject.command(), "BY", by, "COUNT", &count];
        if let Some(slot) = &slot {
            args.extend(["SLOT", slot]);
        }
        for map in connection.call(&args).await?.items() {
            let Some(row) = parse_row(subject, map) else {
                fail!("cannot read SKEW of {}", connection.address)
            };
            if !rows.iter().any(|other| other.has_same_subject(&row)) {
                rows.push(row);
            }
        }
    }
    Ok(rows)
}

/// Parses one entry of the reply to SKEW BIGKEYS, HOTKEYS or TAGS.
pub fn parse_row(subject: Subject, map: &RespValue) -> Option<Row> {
    let name = map.get(subject.name_field()?).bytes();
    let slot = Slot::new(map.get("slot").number()?)?;
    let mut row = Row::new(&name, slot);
    row.database = Database::new(map.get("db").number().unwrap_or(0))?;
    if subject == Subject::BigKeys {
        row.type_name = Some(map.get("type").text().into());
    }
    for &(field, measure) in subject.fields() {
        row[measure] = match map.get(field).number() {
            Some(amount) => amount,
            // A string has no elements.
            None if measure == Measure::Elements => 0,
            None => return None,
        };
    }
    Some(row)
}
