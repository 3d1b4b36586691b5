//! The metrics of slot moves.

use std::sync::atomic::Ordering::Relaxed;

use super::Migration;
use crate::cluster::{MoveStage, SlotMove};
use crate::observe::metrics::MetricsPage;

impl Migration {
    /// Writes the metrics of slot moves.
    pub fn write_metrics(&self, page: &mut MetricsPage) {
        let open_slots = self.cluster.unfinished_moves().borrow().count();
        page.single("open_slots", "Slots in a move key by key.", open_slots);
        let cluster = self.cluster.view();
        let mut by_direction = |name, help, amount: fn(&SlotMove) -> u64| {
            let sum = |is_export| -> u64 {
                cluster
                    .active_slot_moves()
                    .iter()
                    .filter(|slot_move| slot_move.is_export == is_export)
                    .map(amount)
                    .sum()
            };
            page.labelled(name, help, "direction", [("out", sum(true)), ("in", sum(false))]);
        };
        by_direction("moves", "Whole-slot moves under way.", |_| 1);
        by_direction("move_slots", "Slots in those moves.", |slot_move| {
            slot_move.slots.len() as u64
        });
        by_direction("move_size_bytes", "Their size.", |slot_move| {
            slot_move.stats.total_bytes.load(Relaxed)
        });
        by_direction("move_done_bytes", "What they have carried.", |slot_move| {
            slot_move.stats.moved_bytes.load(Relaxed)
        });
        let all = cluster.all_slot_moves();
        let count = |test: fn(&MoveStage) -> bool| {
            all.iter().filter(|slot_move| test(&slot_move.stage)).count()
        };
        let outcomes = [
            ("success", count(|stage| *stage == MoveStage::Succeeded)),
            ("cancelled", count(|stage| *stage == MoveStage::Cancelled)),
            ("failed", count(|stage| matches!(stage, MoveStage::Failed(_)))),
        ];
        page.labelled("recent_moves", "How the latest 1,000 moves ended.", "outcome", outcomes);
    }
}
