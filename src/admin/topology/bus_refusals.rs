//! The nodes that an Evenkeel node does not let onto its bus, as its INFO lists them.

use std::net::IpAddr;

use super::Peer;

/// A caller that a node refuses on the cluster bus.
pub struct BusRefusal {
    /// The id that the refused node gives.
    pub id: String,
    /// The address that it calls from.
    ip: IpAddr,
    port: u16,
    bus_port: u16,
    /// Whether it has a `cluster-announce-ip`.
    announces_ip: bool,
    reason: String,
}

impl BusRefusal {
    /// Reads the refusals from the text of INFO.
    pub fn all_in(info: &str) -> Vec<BusRefusal> {
        let lines = info.lines().filter(|line| line.starts_with("bus_refused_node"));
        lines.filter_map(BusRefusal::parse).collect()
    }

    fn parse(line: &str) -> Option<BusRefusal> {
        let (_, pairs) = line.split_once(':')?;
        let value = |name| pairs.split(',').find_map(|it| it.strip_prefix(name)?.strip_prefix('='));
        Some(BusRefusal {
            id: value("id")?.into(),
            ip: value("ip")?.parse().ok()?,
            port: value("port")?.parse().ok()?,
            bus_port: value("bus_port")?.parse().ok()?,
            announces_ip: value("announces_ip")? == "1",
            reason: value("reason")?.into(),
        })
    }

    pub fn is_of_same_caller(&self, other: &BusRefusal) -> bool {
        self.id == other.id && self.ip == other.ip && self.bus_port == other.bus_port
    }

    /// Says what is wrong. `refusers` names the nodes that refuse `node`.
    pub fn message(&self, node: &Peer, refusers: &str) -> String {
        let ip = self.ip;
        let cause = match &*self.reason {
            "stopped_proving" => "it used to prove the secret, and now does not".into(),
            "other_address" => format!("it calls from {ip}, which is not its address"),
            _ => format!("it calls from {ip}, and has not been introduced"),
        };
        format!("{node} is refused on the bus by {refusers}: {cause}")
    }

    /// Says what to do. `answers` is whether `node` can be reached at the address that the cluster
    /// has for it.
    pub fn remedy(&self, node: &Peer, answers: bool, refusers: &str) -> String {
        let BusRefusal { ip, port, bus_port, .. } = self;
        // Otherwise the others would look for it where it calls from, and it may not listen there.
        let announce = match node.host() {
            Some(host) if answers && host != *ip && !self.announces_ip => {
                format!(
                    "send it CONFIG SET cluster-announce-ip {host}, keep that in its settings, and "
                )
            }
            _ => String::new(),
        };
        format!(
            "See first that it has the cluster's password. If it is still refused, and {ip} is its \
             machine, {announce}send {refusers}: CLUSTER MEET {ip} {port} {bus_port}"
        )
    }
}
