//! Writes `nodes.conf` and `CLUSTER NODES`.

use std::fmt::{self, Write};

use super::FLAG_NAMES;
use crate::cluster::endpoints::{ClientAddress, ClientConnection};
use crate::cluster::node::Trust;
use crate::cluster::open_slots::UnfinishedMoves;
use crate::cluster::ownership::OpenSlot;
use crate::cluster::{Cluster, ClusterNode, Host};
use crate::slot::{Slot, SlotSet};

impl Cluster {
    /// Returns the text of `CLUSTER NODES`.
    pub fn describe_nodes(&self, client: &ClientConnection) -> String {
        self.nodes.values().map(|node| self.describe(node, client) + "\n").collect()
    }

    /// Returns one line of `CLUSTER NODES`, without its newline.
    pub fn describe(&self, node: &ClusterNode, client: &ClientConnection) -> String {
        let port = self.port_of(node, client.transport.is_secure);
        let bus_port = if self.has_unknown_address(node) { 0 } else { node.address.bus_port };
        let mut line = format!("{} {}:{port}@{bus_port}", node.id, self.ip_of(node, client));
        if let Some(hostname) = &node.hostname {
            line.extend([",", hostname.as_str()]);
        }
        self.write_status(&mut line, node).expect("writing to a string cannot fail");
        line
    }

    /// Returns the text of `nodes.conf`.
    pub(in crate::cluster) fn render_file(&self) -> String {
        let mut text = String::new();
        self.write_file(&mut text).expect("writing to a string cannot fail");
        text
    }

    fn write_file(&self, out: &mut String) -> fmt::Result {
        for node in self.nodes.values().filter(|node| node.is_member()) {
            let hostname = node.hostname.as_ref().map_or("", Host::as_str);
            let port = self.internal_port_of(node, false);
            let tls_port = self.internal_port_of(node, true);
            let ip = node.address.ip_text();
            let bus_port = node.address.bus_port;
            write!(out, "{} {ip}:{port}@{bus_port},{hostname},tls-port={tls_port}", node.id)?;
            write_client_address(out, &node.client_address)?;
            if let Some(name) = &node.name {
                write!(out, ",nodename={}", name.as_str())?;
            }
            write!(out, ",shard-id={}", self.primary_of(node).shard)?;
            self.write_status(out, node)?;
            writeln!(out)?;
        }
        write!(
            out,
            "vars currentEpoch {} lastVoteEpoch {}",
            self.current_epoch, self.last_vote_epoch
        )?;
        write_runs(out, " unconfirmedSlots ", &self.unconfirmed, ",")?;
        if self.uses_leases() {
            write!(out, " leases yes")?;
        }
        if self.primary_open_slots != UnfinishedMoves::default() {
            write!(out, " inherited {}", self.primary_open_slots)?;
        }
        for record in self.move_records() {
            write!(out, " transfer {record}")?;
        }
        for node in self.peers() {
            match node.trust {
                Trust::Address => {}
                Trust::SecretKey(key) => write!(out, " busKey {}:{}", node.id, key.to_hex())?,
                Trust::Readmitted => write!(out, " readmitted {}", node.id)?,
            }
            if let Some(ip) = node.calls_from {
                write!(out, " callsFrom {}:{ip}", node.id)?;
            }
            if node.promises.voted_for_at.is_some() {
                write!(out, " votedFor {}", node.id)?;
            }
            if let Some(defended) = &node.defended {
                write_runs(out, &format!(" handover {}:", node.id), defended.slots(), ",")?;
            }
        }
        writeln!(out)
    }

    /// Writes everything that follows the address.
    fn write_status(&self, out: &mut String, node: &ClusterNode) -> fmt::Result {
        let flags = self.flags_of(node);
        let names = FLAG_NAMES.iter().filter(|(flag, _)| flags.contains(*flag));
        write!(out, " {}", names.map(|(_, name)| *name).collect::<Vec<_>>().join(","))?;
        match node.primary() {
            Some(primary) => write!(out, " {primary}")?,
            None => write!(out, " -")?,
        }
        let ping = node.pong_awaited_since.unwrap_or_default().0;
        let pong = node.pong_at.0;
        let is_myself = node.id == self.my_id;
        let has_answered = node.outbound.is_some_and(|link| self.links[&link].has_answered);
        let link = if is_myself || has_answered { "connected" } else { "disconnected" };
        write!(out, " {ping} {pong} {} {link}", self.primary_of(node).epoch)?;
        write_runs(out, " ", &node.slots, " ")?;
        if is_myself {
            for (&slot, &open) in &self.open_slots {
                write_open_slot(out, " ", slot, open)?;
            }
        }
        Ok(())
    }
}

impl fmt::Display for UnfinishedMoves {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut word = String::new();
        write_runs(&mut word, ",", &self.defended, ",")?;
        for (&slot, &open) in &self.open {
            write_open_slot(&mut word, ",", slot, open)?;
        }
        for record in &self.slot_moves {
            write!(word, ",{record}")?;
        }
        f.write_str(word.trim_start_matches(','))
    }
}

fn write_client_address(
    out: &mut String,
    ClientAddress { ipv4, ipv6, port, tls_port }: &ClientAddress,
) -> fmt::Result {
    for (name, ip) in [("ipv4", ipv4), ("ipv6", ipv6)] {
        if let Some(ip) = ip {
            write!(out, ",client-{name}={}", ip.as_str())?;
        }
    }
    for (name, port) in [("tcp", port), ("tls", tls_port)] {
        if let Some(port) = port {
            write!(out, ",client-{name}-port={port}")?;
        }
    }
    Ok(())
}

fn write_open_slot(out: &mut String, prefix: &str, slot: Slot, open: OpenSlot) -> fmt::Result {
    match open {
        OpenSlot::MigratingTo(target) => write!(out, "{prefix}[{slot}->-{target}]"),
        OpenSlot::ImportingFrom(source) => write!(out, "{prefix}[{slot}-<-{source}]"),
    }
}

/// Writes `prefix` and then the slots as ranges. Writes nothing at all for an empty set.
fn write_runs(out: &mut String, prefix: &str, slots: &SlotSet, separator: &str) -> fmt::Result {
    for (at, run) in slots.ranges().enumerate() {
        write!(out, "{}{}", if at == 0 { prefix } else { separator }, run.start())?;
        if run.end() != run.start() {
            write!(out, "-{}", run.end())?;
        }
    }
    Ok(())
}
