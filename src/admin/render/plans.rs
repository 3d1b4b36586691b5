//! Each kind of plan in words.

use indicatif::{HumanBytes, HumanCount};

use super::TextPage;
use crate::admin::change::{
    AutoSwitch, Cancellation, Creation, Failover, FailoverMode, Join, MoveMethod, Moves, Plan,
    Rebalance, Removal, Split,
};
use crate::admin::slots::{describe_slots, format_slots, format_slots_briefly};
use crate::admin::topology::SlotMove;

/// A plan that can be shown to the user for approval.
pub trait DescribePlan: Plan {
    /// The question that asks for approval.
    const QUESTION: &str;
    /// The clause that says what state is left if the change is stopped at once, by a second
    /// signal.
    const STATE_IF_ABORTED: &str = "no key is lost, but slots may be open or still moving: see evenkeel \
                           status, and repeat the command to finish";

    /// Whether the plan is executed under `--dry-run` too, because it then only looks.
    const HAS_OWN_DRY_RUN: bool = false;

    /// Adds what the plan will do to `page`, or that there is nothing to do.
    fn describe(&self, page: &mut TextPage);

    /// Returns the last line to print after a run that went well.
    fn conclusion(&self) -> Option<String>;
}

impl DescribePlan for Creation {
    const QUESTION: &str = "Create it?";

    fn describe(&self, page: &mut TextPage) {
        if self.is_empty() {
            return page.line("These nodes already form a cluster.");
        }
        page.line("The new cluster:");
        let rows = self.assignments().into_iter().map(|it| match it.replica_of {
            Some(primary) => [it.node.to_string(), format!("replica of {primary}")],
            None => [it.node.to_string(), format!("slots {}", format_slots(&it.slots))],
        });
        page.table(["NODE", "SHARE"], rows);
        page.lines(self.warnings());
    }

    fn conclusion(&self) -> Option<String> {
        Some("The cluster is ready.".into())
    }
}

impl DescribePlan for Join {
    const QUESTION: &str = "Add it?";

    fn describe(&self, page: &mut TextPage) {
        let verb = if self.is_empty() { "is already in" } else { "will join" };
        let role = match &self.replica_of {
            Some(primary) => format!("a replica of {primary}"),
            None => "a primary".into(),
        };
        page.line(format!("{} {verb} the cluster as {role}.", self.node));
        if self.shares_host {
            page.line(
                "It is on its primary's host, so it does not guard against losing that host.",
            );
        }
    }

    fn conclusion(&self) -> Option<String> {
        if self.is_empty() {
            return None;
        }
        let state = match self.replica_of {
            Some(_) => "It is in step with its primary.",
            None => "Give it slots with evenkeel move.",
        };
        Some(format!("Added {} as {}. {state}", self.node, self.node.id))
    }
}

impl DescribePlan for Removal {
    const QUESTION: &str = "Remove it?";

    fn describe(&self, page: &mut TextPage) {
        if !self.drain.is_empty() {
            list_transfers(&self.drain, page);
        }
        for it in &self.replicas {
            page.line(format!("{} will become a replica of {}.", it.node, it.replica_of));
        }
        let fate = if self.reachable { "will be reset" } else { "cannot be reached" };
        page.line(format!("{} {fate}, and every node will forget it.", self.node));
    }

    fn conclusion(&self) -> Option<String> {
        let state = if self.reachable {
            "It is empty and still running, with a new id."
        } else {
            "Delete its nodes.conf before you start it again."
        };
        Some(format!("Removed {}. {state}", self.node))
    }
}

impl DescribePlan for Moves {
    const QUESTION: &str = "Move them?";

    fn describe(&self, page: &mut TextPage) {
        if self.is_empty() {
            return page.line("Those slots are there already.");
        }
        list_transfers(self, page);
        for node in &self.emptied {
            page.line(format!("{node} will have no slots left, and may make itself a replica."));
        }
    }

    fn conclusion(&self) -> Option<String> {
        None
    }
}

impl DescribePlan for Failover {
    const QUESTION: &str = "Fail over?";

    fn describe(&self, page: &mut TextPage) {
        let Some(node) = &self.node else {
            return page.line("That primary owns no slots any more, so nothing needs doing.");
        };
        let Some(primary) = &self.replaces else {
            return page.line(format!("{node} is already a primary."));
        };
        page.line(format!("{node} will replace {primary} as the primary of its shard."));
        page.line(match self.mode {
            FailoverMode::Orderly => "Writes to the shard pause briefly, and none is lost.",
            FailoverMode::Force => "Writes that the replica lacks will be lost.",
            FailoverMode::Takeover => {
                "Writes that the replica lacks will be lost, and so will those that the old primary \
                 accepts until it hears of this."
            }
        });
        if self.has_no_keys && self.mode != FailoverMode::Orderly {
            page.line("The replica holds no keys, so every key of the shard will be lost.");
        }
    }

    fn conclusion(&self) -> Option<String> {
        let node = self.node.as_ref()?;
        if self.is_empty() {
            return None;
        }
        Some(format!("{node} is now the primary."))
    }
}

impl DescribePlan for Rebalance {
    const QUESTION: &str = "Move them?";

    fn describe(&self, page: &mut TextPage) {
        let change =
            |old: String, new: String| if old == new { old } else { format!("{old} -> {new}") };
        let rows = self.before.iter().zip(&self.after).map(|(old, new)| {
            [
                old.node.to_string(),
                change(old.slots.to_string(), new.slots.to_string()),
                change(HumanBytes(old.bytes).to_string(), HumanBytes(new.bytes).to_string()),
                change(format!("{:.2}x", old.bytes_ratio), format!("{:.2}x", new.bytes_ratio)),
                change(HumanCount(old.load).to_string(), HumanCount(new.load).to_string()),
                change(format!("{:.2}x", old.load_ratio), format!("{:.2}x", new.load_ratio)),
            ]
        });
        page.table(["NODE", ">SLOTS", ">BYTES", ">OF MEAN", ">LOAD", ">OF MEAN"], rows);
        page.line("");
        page.lines(&self.notes);
        let names: Vec<_> = self.dimensions.iter().map(|it| it.name()).collect();
        if names.is_empty() {
            page.line("Nothing to move: there is too little to level by.");
        } else if self.is_empty() {
            page.line(format!(
                "Nothing to move: by {}, it is as level as moves can make it.",
                names.join(" and ")
            ));
        } else {
            page.line(format!(
                "To level the {}, {} will move:",
                names.join(" and "),
                HumanBytes(self.bytes)
            ));
            list_transfers(&self.moves, page);
        }
    }

    fn conclusion(&self) -> Option<String> {
        None
    }
}

impl DescribePlan for AutoSwitch {
    const QUESTION: &str = "Switch it?";

    fn describe(&self, page: &mut TextPage) {
        let verb = if self.is_empty() { "is already" } else { "will be" };
        page.line(format!("The automatic mode {verb} {} on every node.", self.auto.name()));
    }

    fn conclusion(&self) -> Option<String> {
        if self.is_empty() {
            return None;
        }
        let mode = self.auto.name();
        Some(format!("To keep this after a restart, give each node: rebalance-auto {mode}"))
    }
}

impl DescribePlan for Cancellation {
    const QUESTION: &str = "Cancel them?";

    fn describe(&self, page: &mut TextPage) {
        if self.is_empty() {
            page.line(format!("{} is moving no slots.", self.node));
        }
        for SlotMove { source, target, slots } in &self.moving {
            page.line(format!(
                "The move of {} from {source} to {target} will be cancelled.",
                describe_slots(slots)
            ));
        }
    }

    fn conclusion(&self) -> Option<String> {
        if self.is_empty() {
            return None;
        }
        Some(format!("Cancelled. {} keeps the slots and their keys.", self.node))
    }
}

impl DescribePlan for Split {
    const QUESTION: &str = "Split it?";
    const STATE_IF_ABORTED: &str =
        "the parts and the journal are kept, and repeating the command goes on from them";

    fn describe(&self, page: &mut TextPage) {
        let Split { key, prefix, suffix, first, journal, .. } = self;
        if self.settled {
            return page.line(format!(
                "{key} no longer exists, so nothing is left to carry over. The parts stay as they are, and {journal} will be removed."
            ));
        }
        let noun = self.kind.noun();
        let count = self.parts.len();
        page.line(format!(
            "The {} {noun}s of {key} will be copied into {count} parts:",
            HumanCount(self.elements)
        ));
        let rows =
            self.parts.iter().map(|it| [it.name.clone(), it.slot.to_string(), it.node.to_string()]);
        page.table(["PART", ">SLOT", "NODE"], rows);
        page.line("");
        page.line(format!(
            "A {noun} belongs to {prefix}N{suffix}, where N = {first} + crc32({noun}) % {count}."
        ));
        if self.resumes {
            page.line(format!("This goes on from an earlier run, as recorded in {journal}."));
        }
        for warning in &self.warnings {
            page.line(format!("{warning}, so it will evict other keys."));
        }
    }

    fn conclusion(&self) -> Option<String> {
        if self.settled {
            return Some("The split is finished.".into());
        }
        Some(format!("{} is still there. UNLINK it once no application uses it.", self.key))
    }
}

/// Adds a table of the transfers, and a warning for each that will evict keys.
fn list_transfers(moves: &Moves, page: &mut TextPage) {
    let rows = moves.transfers.iter().map(|it| {
        let method = match it.method {
            MoveMethod::Whole => "whole slots",
            MoveMethod::Classic => "key by key",
            MoveMethod::Close => "hand-over only",
        };
        let how = it.reason.as_ref().map_or(method.into(), |reason| format!("{method}: {reason}"));
        [
            it.source.to_string(),
            it.target.to_string(),
            it.slots.len().to_string(),
            format_slots_briefly(&it.slots),
            how,
        ]
    });
    page.table(["FROM", "TO", ">SLOTS", "RANGES", "HOW"], rows);
    for lack in &moves.warnings {
        page.line(format!("Keys will be evicted: {lack}."));
    }
}
