//! The value of `cluster-seeds`.

use super::BUS_PORT_OFFSET;
use super::syntax::{Hostname, Ip, Syntax};

/// An address at which to look for members of the cluster whose addresses have changed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Seed {
    pub host: String,
    port: u16,
    pub bus_port: u16,
}

pub struct Seeds;

impl Syntax<Vec<Seed>> for Seeds {
    fn parse(&self, text: &str) -> Result<Vec<Seed>, String> {
        let invalid = |word: &str| format!("{word:?} is not host:port or host:port@bus-port");
        text.split_ascii_whitespace()
            .map(|word| parse_seed(word).ok_or_else(|| invalid(word)))
            .collect()
    }

    fn show(&self, seeds: &Vec<Seed>) -> String {
        let show = |Seed { host, port, bus_port }: &Seed| format!("{host}:{port}@{bus_port}");
        seeds.iter().map(show).collect::<Vec<_>>().join(" ")
    }

    fn is_list(&self) -> bool {
        true
    }
}

/// Parses `host:port` or `host:port@bus-port`. An IPv6 address may be in brackets.
fn parse_seed(word: &str) -> Option<Seed> {
    let parse_port = |text: &str| text.parse().ok().filter(|&port: &u16| port != 0);
    let (host, ports) = word.rsplit_once(':')?;
    let (port, bus_port) = match ports.split_once('@') {
        Some((port, bus_port)) => (parse_port(port)?, parse_port(bus_port)?),
        None => (parse_port(ports)?, parse_port(ports)?.checked_add(BUS_PORT_OFFSET)?),
    };
    let host = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(host);
    let is_valid = !host.is_empty() && (Ip.parse(host).is_ok() || Hostname.parse(host).is_ok());
    is_valid.then(|| Seed { host: host.into(), port, bus_port })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn seeds_are_read_or_refused_by_name() {
        let seeds = Seeds.parse("db-0.local:7000  [::1]:1@2").unwrap();
        assert_eq!(Seeds.show(&seeds), "db-0.local:7000@17000 ::1:1@2");
        assert_eq!(Seeds.parse(&Seeds.show(&seeds)), Ok(seeds));
        for bad in ["db", ":7000", "db:0", "db:60000", "db:1@", "d/b:1"] {
            assert!(Seeds.parse(bad).unwrap_err().contains(bad));
        }
    }
}
