//! What a drill has found, and how much it looked at.

use std::collections::BTreeMap;
use std::fmt;

/// How many violations of each kind are printed.
const EXAMPLES: usize = 4;

/// A way in which a guarantee is broken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Violation {
    Lost,
    Duplicated,
    Reordered,
    Invented,
    Stale,
    /// A replica differs from its primary.
    Diverged,
    /// A slot has no owner or several, or a node has keys that are not its own.
    Misplaced,
    /// The cluster did not heal, or a move did not end.
    Stuck,
    /// A node ended by itself, or gave an error that clients do not retry.
    Failed,
}

#[derive(Default)]
pub struct Verdict {
    violations: BTreeMap<Violation, Vec<String>>,
    pub acknowledged: usize,
    pub confirmed: usize,
    /// The number of acknowledged writes that were lost, whether or not that was allowed.
    pub lost: usize,
    pub reads: usize,
    pub reads_of_copies: usize,
}

impl Verdict {
    pub fn add(&mut self, violation: Violation, text: String) {
        self.violations.entry(violation).or_default().push(text);
    }

    pub fn is_clean(&self) -> bool {
        self.violations.is_empty()
    }

    pub fn has(&self, violation: Violation) -> bool {
        self.violations.contains_key(&violation)
    }

    pub fn add_counts(&mut self, other: &Verdict) {
        self.acknowledged += other.acknowledged;
        self.confirmed += other.confirmed;
        self.lost += other.lost;
        self.reads += other.reads;
        self.reads_of_copies += other.reads_of_copies;
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Verdict { acknowledged, confirmed, lost, reads, reads_of_copies, .. } = self;
        write!(out, "{acknowledged} writes ({confirmed} confirmed, {lost} lost), ")?;
        write!(out, "{reads} reads ({reads_of_copies} of copies)")?;
        for (violation, texts) in &self.violations {
            write!(out, "\n  {violation:?}, {} times:", texts.len())?;
            texts.iter().take(EXAMPLES).try_for_each(|text| write!(out, "\n    {text}"))?;
        }
        Ok(())
    }
}
