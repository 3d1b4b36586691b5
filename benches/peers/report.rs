//! Collects figures over the rounds, and prints them as a Markdown table.

use std::fmt;

pub struct Figure {
    measure: Measure,
    value: f64,
}

/// What a figure is of.
pub struct Measure {
    pub name: String,
    pub is_more_better: bool,
    /// The ratio to the best peer that Evenkeel means to reach.
    pub goal: Option<f64>,
}

impl Figure {
    pub fn more_is_better(name: impl Into<String>, value: f64) -> Figure {
        Figure { measure: Measure { name: name.into(), is_more_better: true, goal: None }, value }
    }

    pub fn less_is_better(name: impl Into<String>, value: f64) -> Figure {
        Figure { measure: Measure { name: name.into(), is_more_better: false, goal: None }, value }
    }

    pub fn with_goal(mut self, ratio: f64) -> Figure {
        self.measure.goal = Some(ratio);
        self
    }
}

pub struct Report {
    /// Evenkeel, and then the peers.
    pub servers: Vec<String>,
    pub rows: Vec<Row>,
}

pub struct Row {
    pub measure: Measure,
    /// For each server, in ascending order.
    samples: Vec<Vec<f64>>,
}

impl Report {
    pub fn new(servers: Vec<String>) -> Report {
        Report { servers, rows: Vec::new() }
    }

    pub fn add(&mut self, server: usize, figures: Vec<Figure>) {
        for Figure { measure, value } in figures {
            let known = self.rows.iter().position(|row| row.measure.name == measure.name);
            let index = known.unwrap_or_else(|| {
                self.rows.push(Row { measure, samples: vec![Vec::new(); self.servers.len()] });
                self.rows.len() - 1
            });
            let samples = &mut self.rows[index].samples[server];
            samples.push(value);
            samples.sort_by(f64::total_cmp);
        }
    }
}

impl Row {
    /// Evenkeel's median over the best of the peers' medians.
    pub fn ratio(&self) -> Option<f64> {
        let best_of = if self.measure.is_more_better { f64::max } else { f64::min };
        let best = self.samples[1..].iter().filter_map(|sorted| median(sorted)).reduce(best_of);
        Some(median(&self.samples[0])? / best.filter(|&best| best != 0.0)?)
    }

    pub fn falls_short(&self) -> bool {
        let Some((ratio, goal)) = self.ratio().zip(self.measure.goal) else { return false };
        if self.measure.is_more_better { ratio < goal } else { ratio > goal }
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
        write!(out, "| {} |", self.measure.name)?;
        for sorted in &self.samples {
            match (median(sorted), sorted.first(), sorted.last()) {
                (Some(median), Some(lowest), Some(highest)) => {
                    let places = [100.0, 10.0].iter().filter(|&&it| median.abs() < it).count();
                    write!(out, " {median:.places$} ({lowest:.places$} to {highest:.places$}) |")?
                }
                _ => write!(out, " no figure |")?,
            }
        }
        let ratio = self.ratio().map(|ratio| format!(" {ratio:.2}"));
        let bound = if self.measure.is_more_better { '≥' } else { '≤' };
        let goal = self.measure.goal.map(|goal| format!(" {bound} {goal}"));
        let verdict = if self.falls_short() { ": **short**" } else { "" };
        write!(out, "{} |{}{verdict} |", ratio.unwrap_or_default(), goal.unwrap_or_default())
    }
}

fn median(sorted: &[f64]) -> Option<f64> {
    Some(sorted[sorted.len().checked_sub(1)? / 2].midpoint(sorted[sorted.len() / 2]))
}
