//! The metrics of slot moves.

use std::sync::atomic::Ordering::Relaxed;

use super::Migration;
use crate::cluster::{MoveStage, SlotMove};
use crate::observe::metrics::MetricsPage;

impl Migration {
    /// Writes the metrics of slot moves.
    pub fn write_metrics(&self, page: &mut MetricsPage) {
        let open_slots = self.cluster.open_slots().borrow().count();
        page.single("open_slots", "Slots in a move key by key.", open_slots);
        let cluster = self.cluster.view();
        let mut by_direction = |name, help, amount: fn(&SlotMove) -> u64| {
            let sum = |is_export| -> u64 {
                cluster
                    .active_slot_moves()
                    .iter()
                    .filter(|it| it.is_export == is_export)
                    .map(amount)
                    .sum()
            };
            page.labelled(name, help, "direction", [("out", sum(true)), ("in", sum(false))]);
        };
        by_direction("moves", "Whole-slot moves under way.", |_| 1);
        by_direction("move_slots", "Slots in those moves.", |it| it.slots.len() as u64);
        by_direction("move_size_bytes", "Their size.", |it| it.stats.total_bytes.load(Relaxed));
        by_direction("move_done_bytes", "What they have carried.", |it| {
            it.stats.moved_bytes.load(Relaxed)
        });
        let all = cluster.all_slot_moves();
        let count = |test: fn(&MoveStage) -> bool| all.iter().filter(|it| test(&it.stage)).count();
        let outcomes = [
            ("success", count(|it| *it == MoveStage::Succeeded)),
            ("cancelled", count(|it| *it == MoveStage::Cancelled)),
            ("failed", count(|it| matches!(it, MoveStage::Failed(_)))),
        ];
        page.labelled("recent_moves", "How the latest 1,000 moves ended.", "outcome", outcomes);
    }
}
