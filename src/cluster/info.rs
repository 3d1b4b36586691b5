//! The cluster's parts of INFO and of the metrics.

use std::sync::atomic::Ordering::Relaxed;

use super::admission::BusRefusal;
use super::shared::SharedCluster;
use super::{Stage, Transfer};
use crate::observe::metrics::MetricsPage;
use crate::resp::Info;

impl SharedCluster {
    /// Writes the section Bus.
    pub fn write_info(&self, info: &mut Info) {
        info.field("bus_dropped_outgoing_messages", self.view().dropped_publications());
        info.field("bus_dropped_incoming_messages", self.arrivals.dropped());
        let refusals = self.view().refusals();
        info.field("bus_refused_nodes", refusals.len());
        for (index, refusal) in refusals.into_iter().enumerate() {
            let BusRefusal { id, ip, port, bus_port, announces_ip, reason } = refusal;
            let value = format!(
                "id={id},ip={ip},port={port},bus_port={bus_port},announces_ip={},reason={}",
                u8::from(announces_ip),
                reason.name()
            );
            info.field(&format!("bus_refused_node{index}"), value);
        }
    }

    /// Writes the metrics of slot moves.
    pub fn write_metrics(&self, page: &mut MetricsPage) {
        let open_slots = self.open_slots().borrow().count();
        page.single("open_slots", "Slots in a move key by key.", open_slots);
        let cluster = self.view();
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
