//! The plan and the result of an import in words.

use indicatif::{HumanBytes, HumanCount};

use super::{DescribePlan, TextPage};
use crate::admin::change::{Findings, Import, ImportReport, Occupancy};

impl DescribePlan for Import {
    const QUESTION: &str = "Import it?";
    const STATE_IF_ABORTED: &str =
        "the cluster may have an unfinished copy, and repeating the command makes a new one";
    const HAS_OWN_DRY_RUN: bool = true;

    fn describe(&self, page: &mut TextPage) {
        let primaries: Vec<_> = self.primaries.iter().map(ToString::to_string).collect();
        page.line(format!("From: {}", self.source));
        page.line(format!("Into: the cluster of {}", primaries.join(", ")));
        match self.deletes {
            Occupancy::Nothing => {}
            Occupancy::EarlierImport => page.line(
                "The cluster has an unfinished import of this source, so all its keys and functions will be deleted first.",
            ),
            Occupancy::OtherData => {
                page.line("All keys and functions that the cluster has now will be deleted first.");
            }
        }
        page.line("Nothing else may write to the cluster until the import has ended.");
        page.lines(&self.warnings);
    }

    fn conclusion(&self) -> Option<String> {
        let text = if self.options.dry_run {
            "Nothing stands in the way of the import."
        } else {
            "The import is done."
        };
        Some(text.into())
    }
}

/// Adds what an import has found.
pub fn describe_import(report: &ImportReport, page: &mut TextPage) {
    let contents = format!(
        "{} key{} and {} function librar{}",
        HumanCount(report.keys),
        if report.keys == 1 { "" } else { "s" },
        HumanCount(report.libraries),
        if report.libraries == 1 { "y" } else { "ies" },
    );
    if report.skipped.count > 0 {
        page.line("These are left out:");
        list(&report.skipped, page);
    }
    if report.obstacles.count > 0 {
        page.line("The cluster cannot hold these:");
        return list(&report.obstacles, page);
    }
    match &report.differences {
        Some(differences) if differences.count > 0 => {
            page.line("The cluster differs from the source in these:");
            list(differences, page);
        }
        Some(_) => page.line(format!("Verified: the cluster is equal to the source's {contents}.")),
        None if report.keys > 0 && !report.has_written => {
            page.line(format!("The source has {contents}, in about {}.", HumanBytes(report.bytes)));
        }
        None => {}
    }
}

fn list(findings: &Findings, page: &mut TextPage) {
    for finding in &findings.listed {
        match (&finding.key, finding.database) {
            (Some(key), Some(database)) => {
                page.line(format!("  key '{key}' in database {database}: {}", finding.reason));
            }
            _ => page.line(format!("  {}", finding.reason)),
        }
    }
    let unlisted = findings.count - findings.listed.len() as u64;
    if unlisted > 0 {
        page.line(format!("  and {} more keys", HumanCount(unlisted)));
    }
}
