//! Collects figures over the rounds, and prints them as a Markdown table.

use std::fmt;

/// One measured value.
pub struct Figure {
    metric: Metric,
    value: f64,
}

/// What a figure measures.
pub struct Metric {
    pub name: String,
    pub is_more_better: bool,
    /// The ratio to the best peer that Evenkeel means to reach.
    pub goal: Option<f64>,
}

impl Figure {
    pub fn more_is_better(name: impl Into<String>, value: f64) -> Figure {
        Figure { metric: Metric { name: name.into(), is_more_better: true, goal: None }, value }
    }

    pub fn less_is_better(name: impl Into<String>, value: f64) -> Figure {
        Figure { metric: Metric { name: name.into(), is_more_better: false, goal: None }, value }
    }

    pub fn with_goal(mut self, ratio: f64) -> Figure {
        self.metric.goal = Some(ratio);
        self
    }
}

pub struct Report {
    /// Evenkeel, and then the peers.
    pub servers: Vec<String>,
    pub rows: Vec<Row>,
}

pub struct Row {
    pub metric: Metric,
    /// Each server's values, in ascending order.
    samples: Vec<Vec<f64>>,
}

impl Report {
    pub fn new(servers: Vec<String>) -> Report {
        Report { servers, rows: Vec::new() }
    }

    pub fn add(&mut self, server: usize, figures: Vec<Figure>) {
        for Figure { metric, value } in figures {
            let known = self.rows.iter().position(|row| row.metric.name == metric.name);
            let index = known.unwrap_or_else(|| {
                self.rows.push(Row { metric, samples: vec![Vec::new(); self.servers.len()] });
                self.rows.len() - 1
            });
            let samples = &mut self.rows[index].samples[server];
            samples.push(value);
            samples.sort_by(f64::total_cmp);
        }
    }
}

impl Row {
    /// Returns Evenkeel's median divided by the best of the peers' medians.
    pub fn ratio(&self) -> Option<f64> {
        let best_of = if self.metric.is_more_better { f64::max } else { f64::min };
        let best = self.samples[1..].iter().filter_map(|sorted| median(sorted)).reduce(best_of);
        Some(median(&self.samples[0])? / best.filter(|&best| best != 0.0)?)
    }

    pub fn falls_short(&self) -> bool {
        let Some((ratio, goal)) = self.ratio().zip(self.metric.goal) else { return false };
        if self.metric.is_more_better { ratio < goal } else { ratio > goal }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out, "| | {} | Ratio to the best peer | Goal |", self.servers.join(" | "))?;
        writeln!(out, "|{}", "---|".repeat(self.servers.len() + 3))?;
        self.rows.iter().try_for_each(|row| writeln!(out, "{row}"))
    }
}

impl fmt::Display for Row {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "| {} |", self.metric.name)?;
        for sorted in &self.samples {
            match (median(sorted), sorted.first(), sorted.last()) {
                (Some(median), Some(lowest), Some(highest)) => {
                    let places = match median.abs() {
                        ..10.0 => 2,
                        ..100.0 => 1,
                        _ => 0,
                    };
                    write!(out, " {median:.places$} ({lowest:.places$} to {highest:.places$}) |")?
                }
                _ => write!(out, " no figure |")?,
            }
        }
        let ratio = self.ratio().map(|ratio| format!(" {ratio:.2}"));
        let bound = if self.metric.is_more_better { '≥' } else { '≤' };
        let goal = self.metric.goal.map(|goal| format!(" {bound} {goal}"));
        let verdict = if self.falls_short() { ": **short**" } else { "" };
        write!(out, "{} |{}{verdict} |", ratio.unwrap_or_default(), goal.unwrap_or_default())
    }
}

fn median(sorted: &[f64]) -> Option<f64> {
    if sorted.is_empty() {
        return None;
    }
    let lower = sorted[(sorted.len() - 1) / 2];
    let upper = sorted[sorted.len() / 2];
    Some(lower.midpoint(upper))
}
