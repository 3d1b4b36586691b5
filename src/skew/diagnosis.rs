//! Finds the causes of skew. What a big key, a hot key or a heavy tag explains is not also reported
//! as uneven slots.

use serde::Serialize;

use super::plan::{Dimension, Layout};
use super::row::{Measure, Row};
use crate::config::{Goal, Settings};
use crate::slot::hash_tag;

/// The share of a hot key's requests above which its writes would defeat copies and caches.
const HOT_WRITE_SHARE: f64 = 0.25;
/// The size below which a tag matters to no node, however small the cluster.
const MIN_TAG_BYTES: f64 = 1e6;

/// The heaviest keys and tags, gathered from all primaries.
#[derive(Default)]
pub struct TopRows {
    pub big_keys: Vec<Row>,
    pub hot_keys: Vec<Row>,
    pub tags: Vec<Row>,
}

/// One cause of skew on one node.
pub struct Finding {
    pub cause: Cause,
    /// The node's index in [`Layout::members`].
    pub node: usize,
    pub dimension: Dimension,
    /// The key or the tag, or a slot that is too heavy though no one key or tag in it stands out.
    pub row: Option<Row>,
    /// Its size or load, divided by the mean of the nodes.
    pub share: f64,
    /// Whether its slot alone is more than a node's share, so that no move can balance it.
    pub is_beyond_moves: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    UnevenSlots,
    BigKey,
    HeavyTag,
    HotReads,
    HotWrites,
}

/// Returns the causes of skew, the heaviest first. `layout` must have all slots.
pub fn diagnose(layout: &Layout, top_rows: &TopRows, limits: &Settings) -> Vec<Finding> {
    let mut diagnosis = Diagnosis { layout, rest: layout.clone(), findings: Vec::new() };
    let dimensions = layout.dimensions(Goal::Both);
    let percent_of_mean =
        |percent: u32, dimension| f64::from(percent) / 100.0 * layout.mean(dimension);

    for row in &top_rows.big_keys {
        if row[Measure::Bytes] >= limits.skew_big_key_bytes as u64
            || row[Measure::Elements] >= limits.skew_big_key_elements as u64
        {
            diagnosis.add_finding(
                Cause::BigKey,
                Dimension::Memory,
                row,
                amount(row, Dimension::Memory),
            );
        }
    }
    if dimensions.contains(&Dimension::Load) {
        for row in &top_rows.hot_keys {
            let is_written =
                row[Measure::Writes] as f64 > HOT_WRITE_SHARE * row[Measure::Requests] as f64;
            let cause = if is_written { Cause::HotWrites } else { Cause::HotReads };
            let load = amount(row, Dimension::Load);
            if load >= percent_of_mean(limits.skew_hot_key_percent, Dimension::Load) {
                diagnosis.add_finding(cause, Dimension::Load, row, load);
            }
        }
    }
    for &dimension in dimensions.iter().filter(|&&dimension| dimension != Dimension::Slots) {
        let floor = if dimension == Dimension::Memory { MIN_TAG_BYTES } else { 0.0 };
        let least = percent_of_mean(limits.skew_heavy_tag_percent, dimension).max(floor);
        // Heavy tags that are spread evenly do no harm.
        let totals = layout.totals(dimension);
        let shares = layout.shares(dimension);
        let is_harmful = |row: &&Row| {
            let owner = layout.owned_slots[row.slot.index()].owner;
            totals[owner] > shares[owner] * (1.0 + layout.tolerance(dimension))
        };
        for row in top_rows.tags.iter().filter(|row| row[Measure::Keys] != 1).filter(is_harmful) {
            let own = amount(row, dimension) - diagnosis.explained_by_keys(row, dimension);
            // The two are measured a moment apart, so a small remainder means nothing.
            if own >= least.max(amount(row, dimension) / 4.0) {
                diagnosis.add_finding(Cause::HeavyTag, dimension, row, own);
            }
        }
    }
    for &dimension in &dimensions {
        diagnosis.find_uneven_slots(dimension, f64::from(limits.skew_imbalance_percent) / 100.0);
    }
    diagnosis.findings.sort_by(|a, b| b.share.total_cmp(&a.share));
    diagnosis.findings
}

/// The findings so far.
struct Diagnosis<'a> {
    layout: &'a Layout,
    /// The layout without the bytes and the load that the findings explain.
    rest: Layout,
    findings: Vec<Finding>,
}

impl Diagnosis<'_> {
    /// Adds a finding about a key or a tag, which explains this much of its slot.
    fn add_finding(&mut self, cause: Cause, dimension: Dimension, row: &Row, explained: f64) {
        let rest = &mut self.rest.owned_slots[row.slot.index()];
        match dimension {
            Dimension::Memory => rest.bytes = rest.bytes.saturating_sub(explained as u64),
            _ => rest.load = (rest.load - explained).max(0.0),
        }
        let owned = self.layout.owned_slots[row.slot.index()];
        let mean = self.layout.mean(dimension);
        self.findings.push(Finding {
            cause,
            node: owned.owner,
            dimension,
            row: Some(row.clone()),
            share: amount(row, dimension) / mean.max(1.0),
            is_beyond_moves: self.layout.is_too_heavy(&owned, dimension),
        });
    }

    /// Returns how much of a tag the findings about single keys explain already.
    fn explained_by_keys(&self, tag: &Row, dimension: Dimension) -> f64 {
        let keys = self
            .findings
            .iter()
            .filter(|finding| finding.dimension == dimension && finding.cause != Cause::HeavyTag);
        let keys = keys.filter_map(|finding| finding.row.as_ref());
        let tagged = keys.filter(|key| hash_tag(&key.name) == Some(&*tag.name));
        tagged.map(|key| amount(key, dimension)).sum()
    }

    /// Adds a finding for each node that is too full both as it is and without the keys and tags
    /// already found.
    fn find_uneven_slots(&mut self, dimension: Dimension, margin: f64) {
        let layout = self.layout;
        let rest = &self.rest;
        let totals = layout.totals(dimension);
        let shares = layout.shares(dimension);
        let rest_totals = rest.totals(dimension);
        let rest_shares = rest.shares(dimension);
        let margin = margin.max(layout.tolerance(dimension));
        for node in 0..totals.len() {
            let leeway = margin * shares[node];
            if totals[node] > shares[node] + leeway
                && rest_totals[node] > rest_shares[node] + leeway
            {
                let heavy = rest
                    .heaviest(node, dimension)
                    .filter(|owned| layout.is_too_heavy(owned, dimension));
                self.findings.push(Finding {
                    cause: Cause::UnevenSlots,
                    node,
                    dimension,
                    row: heavy.map(|owned| Row::new(b"", owned.slot)),
                    share: totals[node] / layout.mean(dimension),
                    is_beyond_moves: heavy.is_some(),
                });
            }
        }
    }
}

fn amount(row: &Row, dimension: Dimension) -> f64 {
    let measure = if dimension == Dimension::Memory { Measure::Bytes } else { Measure::Load };
    row[measure] as f64
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::skew::plan::tests::even_ranges;
    use crate::slot::Slot;

    fn row(name: &str, amounts: &[(Measure, u64)]) -> Row {
        let mut row = Row::new(name.as_bytes(), Slot::of_key(b"b"));
        for &(measure, amount) in amounts {
            row[measure] = amount;
        }
        row
    }

    /// Returns the causes found when the slot of `{b}` has this much on top of an even 1 KB and 1
    /// request a second in each slot.
    fn causes(bytes: u64, load: f64, top_rows: TopRows) -> Vec<(Cause, bool)> {
        let layout =
            even_ranges(
                3,
                |slot, _| if slot == 3300 { (1000 + bytes, 1.0 + load) } else { (1000, 1.0) },
            );
        diagnose(&layout, &top_rows, &Settings::default())
            .iter()
            .map(|it| (it.cause, it.is_beyond_moves))
            .collect()
    }

    #[test]
    fn each_cause_is_named_alone() {
        use Measure::*;
        let big_keys = vec![
            row("{b}huge", &[(Bytes, 50_000_000)]),
            row("b", &[(Bytes, 9000), (Elements, 9999)]),
        ];
        let tags = vec![row("b", &[(Bytes, 50_009_000), (Keys, 9)])];
        let top_rows = TopRows { big_keys, tags: tags.clone(), ..TopRows::default() };
        assert_eq!(causes(50_009_000, 0.0, top_rows), [(Cause::BigKey, true)]);
        assert_eq!(
            causes(50_009_000, 0.0, TopRows { tags, ..TopRows::default() }),
            [(Cause::HeavyTag, true)]
        );

        for (writes, cause) in [(10, Cause::HotReads), (2000, Cause::HotWrites)] {
            let hot_keys = vec![row("{b}hot", &[(Load, 3000), (Requests, 3000), (Writes, writes)])];
            let tags = vec![row("b", &[(Load, 3300), (Keys, 9)])];
            assert_eq!(
                causes(0, 3300.0, TopRows { hot_keys, tags, ..TopRows::default() }),
                [(cause, false)]
            );
        }
        assert_eq!(causes(4_000_000, 0.0, TopRows::default()), [(Cause::UnevenSlots, false)]);
        assert_eq!(causes(100_000, 100.0, TopRows::default()), []);
        assert_eq!(causes(50_000_000, 0.0, TopRows::default()), [(Cause::UnevenSlots, true)]);
    }

    #[test]
    fn heavy_tags_on_level_nodes_are_no_finding() {
        let layout = even_ranges(3, |slot, _| {
            (if [3300, 7000, 12_000].contains(&slot) { 9_000_000 } else { 0 }, 0.0)
        });
        let tags = vec![row("b", &[(Measure::Bytes, 9_000_000), (Measure::Keys, 9)])];
        assert!(
            diagnose(&layout, &TopRows { tags, ..TopRows::default() }, &Settings::default())
                .is_empty()
        );
    }
}
