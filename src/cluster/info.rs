//! The bus's section of INFO.

use super::admission::BusRefusal;
use super::shared::SharedCluster;
use crate::resp::Info;

impl SharedCluster {
    /// Writes the section Bus of INFO.
    pub fn write_info(&self, info: &mut Info) {
        info.field("bus_dropped_outgoing_messages", self.view().dropped_publications());
        info.field("bus_dropped_incoming_messages", self.pubsub_queue.dropped());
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
}
