//! Collects figures over the rounds, and prints them as a Markdown table.

use std::fmt;

pub struct Figure {
    name: String,
    value: f64,
    best_of: fn(f64, f64) -> f64,
}

impl Figure {
    pub fn more_is_better(name: impl Into<String>, value: f64) -> Figure {
        Figure { name: name.into(), value, best_of: f64::max }
    }

    pub fn less_is_better(name: impl Into<String>, value: f64) -> Figure {
        Figure { name: name.into(), value, best_of: f64::min }
    }
}

pub struct Report {
    /// Evenkeel, and then the peers.
    servers: Vec<String>,
    rows: Vec<Row>,
}

struct Row {
    name: String,
    best_of: fn(f64, f64) -> f64,
    /// For each server, in ascending order.
    samples: Vec<Vec<f64>>,
}

impl Report {
    pub fn new(servers: Vec<String>) -> Report {
        Report { servers, rows: Vec::new() }
    }

    pub fn add(&mut self, server: usize, figures: Vec<Figure>) {
        for Figure { name, value, best_of } in figures {
            let index = self.rows.iter().position(|row| row.name == name).unwrap_or_else(|| {
                self.rows.push(Row {
                    name,
                    best_of,
                    samples: vec![Vec::new(); self.servers.len()],
                });
                self.rows.len() - 1
            });
            let samples = &mut self.rows[index].samples[server];
            samples.push(value);
            samples.sort_by(f64::total_cmp);
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out, "| | {} | Ratio to the best peer |", self.servers.join(" | "))?;
        writeln!(out, "|{}", "---|".repeat(self.servers.len() + 2))?;
        for Row { name, best_of, samples } in &self.rows {
            write!(out, "| {name} |")?;
            for sorted in samples {
                match (median(sorted), sorted.first(), sorted.last()) {
                    (Some(median), Some(lowest), Some(highest)) => {
                        write!(out, " {median:.1} ({lowest:.1} to {highest:.1}) |")?
                    }
                    _ => write!(out, " no figure |")?,
                }
            }
            let best = samples[1..].iter().filter_map(|sorted| median(sorted)).reduce(best_of);
            match median(&samples[0]).zip(best.filter(|&best| best != 0.0)) {
                Some((own, best)) => writeln!(out, " {:.2} |", own / best)?,
                None => writeln!(out, " |")?,
            }
        }
        Ok(())
    }
}

fn median(sorted: &[f64]) -> Option<f64> {
    Some(sorted[sorted.len().checked_sub(1)? / 2].midpoint(sorted[sorted.len() / 2]))
}
