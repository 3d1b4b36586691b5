//! The metrics of slot moves.

use std::sync::atomic::Ordering::Relaxed;

use super::Migration;
use crate::cluster::{Stage, Transfer};
use crate::observe::metrics::MetricsPage;

impl Migration {
    /// Writes the metrics of slot moves.
    pub fn write_metrics(&self, page: &mut MetricsPage) {
        let open_slots = self.cluster.open_slots().borrow().count();
        page.single("open_slots", "Slots in a move key by key.", open_slots);
        let cluster = self.cluster.view();
        let mut by_direction = |name, help, amount: fn(&Transfer) -> u64| {
            let sum = |is_export| -> u64 {
                cluster
                    .live_transfers()
                    .iter()
                    .filter(|it| it.is_export == is_export)
                    .map(amount)
                    .sum()
            };
            page.labelled(name, help, "direction", [("out", sum(true)), ("in", sum(false))]);
        };
        by_direction("moves", "Whole-slot moves under way.", |_| 1);
        by_direction("move_slots", "Slots in those moves.", |it| it.slots.len() as u64);
        by_direction("move_size_bytes", "Their size.", |it| it.meter.total_bytes.load(Relaxed));
        by_direction("move_done_bytes", "What they have carried.", |it| {
            it.meter.moved_bytes.load(Relaxed)
        });
        let all = cluster.all_transfers();
        let count = |test: fn(&Stage) -> bool| all.iter().filter(|it| test(&it.stage)).count();
        let outcomes = [
            ("success", count(|it| *it == Stage::Succeeded)),
            ("cancelled", count(|it| *it == Stage::Cancelled)),
            ("failed", count(|it| matches!(it, Stage::Failed(_)))),
        ];
        page.labelled("recent_moves", "How the latest 1,000 moves ended.", "outcome", outcomes);
    }
}
